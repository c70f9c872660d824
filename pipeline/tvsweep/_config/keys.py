"""The keys of a config, and the checking of their values."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tvsolve
from tvsolve._pipeline_api import operators
from tvsweep._config.files import exists, find_path
from tvsweep._config.groups import GROUPS
from tvsweep._config.matrices import MATRIX_KEYS, MatrixValue, load_matrix
from tvsweep._config.schema import Limits, key_types
from tvsweep._core.errors import InputError, nearest, one_line, suggestion, too_many_values
from tvsweep._core.metadata import CONSTRAINTS
from tvsweep._core.values import (
    Alternatives,
    Interval,
    Pattern,
    check_commas,
    coerce,
    parse_number,
    shown,
    takes_reals,
)

WHOLE_PLAN = ("cluster", "tracking", "store", "limits", "tune")  # one value for the whole plan
# What a model may have of its own, beside its parameters.
PER_MODEL = ("lam", "solver", "select", *CONSTRAINTS)
AUTO = "auto"  # as model.blur: the kernel of the degradation
_PATH_KEYS = re.compile(r"cluster\.(scheduler_file|tls_.*)")
_MAY_INTERPOLATE = ("model", "degrade", "seed", "lam", "solver", "select")
# One key, and no resolver. With several in a value, a short file could expand without bound.
_INTERPOLATION = re.compile(r"[^$]*\$\{[\w.]+\}[^$]*")
_LIST_KEYS = ("image.crop", "image.spacing", "bounds", "model.angle")
_NO_BOUND = (r"-\.?inf(inity)?|none", r"\+?\.?inf(inity)?|none")  # below, and above
_LAMBDA = re.compile(r"(\w+\.)?(lambdas?|λ|lamb?da|lambd|lmbda|lams|weight)(\..*)?")
_SPELLINGS = {"gray": "grey", "grayscale": "grey", "greyscale": "grey"}


@dataclass(frozen=True)
class Context:
    """The folder, limits and plug-ins against which a config's values are checked."""

    folder: Path = field(default_factory=Path.cwd)  # of relative paths
    limits: Limits = field(default_factory=Limits)
    warnings: list[str] = field(default_factory=list)
    plugins: tuple[str, ...] = ()  # the names of the files that were loaded
    metrics: dict[str, str] = field(default_factory=dict)  # the user's, each "lower" or "higher"
    # Whether the sweep's store has a reference for the image of this name and digest.
    has_stored_reference: Callable[[str, str], bool] = lambda name, digest: False


def normal_key(key: object) -> str:
    """A key in its usual spelling."""
    parts = str(key).strip().lower().replace("-", "_").split(".")
    return ".".join(_SPELLINGS.get(part, part) for part in parts)


def _declared_parameters() -> Iterator[tuple[str, object]]:
    """The key and the default of each parameter of each model, method and operator."""
    for operator in operators().values():
        yield from ((f"degrade.{name}", default) for name, default in operator.params.items())
    for info in tvsolve.models().values():
        yield from ((f"model.{name}", default) for name, default in info.params.items())
        for params in info.method_params.values():
            yield from ((f"solver.{name}", default) for name, default in params.items())


def parameter_key(key: str) -> str | None:
    """The registry's spelling of the key of a parameter that some model, method or operator has."""
    return next((known for known, _ in _declared_parameters() if known.lower() == key), None)


def is_parameter(key: str) -> bool:
    """Whether a known key is one of the registry's, and not of the schema."""
    return key.startswith(("model.", "solver.", "degrade.")) and key not in key_types()


def unknown_key(key: str) -> InputError:
    """The error for a key that does not exist, with the one that was probably meant."""
    if "_target_" in key or key.startswith("hydra"):
        advice = (
            "\nTo run in parallel, use cluster=local or cluster=slurm." if "launcher" in key else ""
        )
        return InputError(
            f"{one_line(key, 60)} is refused: a config can name no code to run.{advice}"
        )
    if _LAMBDA.fullmatch(key):
        return InputError(
            f"Unknown key {key}: λ is called lam.\n"
            "Write lam.values=[0.05,0.1], or lam.start=0.01 lam.stop=0.5 lam.num=20."
        )
    if flag := re.fullmatch(r"(out)put|(out|config|plugin|reference)s?", key):
        return InputError(f"{key} is not a key.\nUse --{flag[1] or flag[2]}.")
    params = dict(_declared_parameters())
    known = sorted({*key_types(), *params, *GROUPS, "images", "references", "runs"})
    section, _, last = key.rpartition(".")
    siblings = [k.partition(".")[2] for k in known if k.startswith(f"{section}.")]
    elsewhere = [k for k in known if k.endswith(f".{last}")]
    if match := nearest(last, siblings, 0.7):
        advice = f"Did you mean {section}.{match}?"
    elif elsewhere:
        advice = f"Did you mean {' or '.join(elsewhere)}?"
    elif siblings:
        advice = f"The keys of {section} are: {', '.join(siblings)}."
    else:
        sections = {k.partition(".")[0] for k in known}
        match = nearest(key, {*known, *sections})
        advice = f"Did you mean {match}?" if match else f"Known: {', '.join(sorted(sections))}."
    return InputError(f"Unknown key {one_line(key, 60)}. {advice}")


def alternatives(key: str, value: object, context: Context) -> tuple[object, ...]:
    """The distinct, checked values that `key` takes."""
    if isinstance(value, Pattern):
        raise InputError(f"{key} cannot take glob(), which is for groups such as model.")
    items = _items(key, value)
    if not items:
        raise InputError(f"{key} has no values.")
    if len(items) > context.limits.values:
        raise too_many_values(key, context.limits.values)
    if key in ("image.crop", "image.spacing", "bounds"):
        _check_brackets(key, value)
    elif key not in MATRIX_KEYS and _takes_reals(key) and (warning := check_commas(key, value)):
        context.warnings.append(warning)
    if len(items) > 1 and key.partition(".")[0] in WHOLE_PLAN:
        raise InputError(f"{key} cannot be swept.\nGive one value; quote it if it holds a comma.")
    defaults = _defaults(key)
    checked = [_checked(key, item, context, defaults) for item in items]
    return tuple({repr(item): item for item in checked}.values())


def _check_brackets(key: str, value: object) -> None:
    """Refuse the items of one value, written as a sweep. A crop may also be one number."""
    items = value if isinstance(value, Alternatives) else []
    numbers = [item for item in items if isinstance(item, int | float)]
    if numbers and (key != "image.crop" or len(numbers) == len(items) == 4):
        listed = ",".join(map(shown, items))
        raise InputError(f"One value of {key} needs brackets.\nWrite {key}=[{listed}], in quotes.")


def _takes_reals(key: str) -> bool:
    return any(type(d) is not int for d in _defaults(key)) or takes_reals(key_types().get(key))


def _items(key: str, value: object) -> list[object]:
    """The alternatives in a value. A list is a sweep, except where one value is a list."""
    if not isinstance(value, list):
        return [value]
    if key == "tune.test":
        return [value]
    if key == "lam.values":
        return [lam for item in value for lam in (item if isinstance(item, list) else [item])]
    if isinstance(value, Alternatives):
        return value
    if key in MATRIX_KEYS:
        return value if any(map(_is_matrix, value)) else [value]
    takes_list = key in _LIST_KEYS or any(isinstance(d, list | tuple) for d in _defaults(key))
    return [value] if takes_list and not any(isinstance(x, list) for x in value) else value


def _is_matrix(item: object) -> bool:
    if isinstance(item, str):
        return parse_number(item) is None
    return isinstance(item, os.PathLike) or (
        isinstance(item, list) and any(isinstance(row, list) for row in item)
    )


def _defaults(key: str) -> list[object]:
    """The defaults of a parameter, in the models or methods that have it."""
    declared = _declared_parameters() if is_parameter(key) else ()
    return [default for known, default in declared if known == key]


def _checked(key: str, value: Any, context: Context, defaults: list[object]) -> object:
    if isinstance(value, MatrixValue):
        return value
    if isinstance(value, Interval):
        is_tunable = is_parameter(key) and not key.startswith("degrade.")
        if key == "solver.step" or (is_tunable and key not in MATRIX_KEYS):
            return value
        reason = "each trial walks a path of λ" if key.startswith("lam") else "it is no parameter"
        raise InputError(
            f"{key} cannot take interval(), since {reason}.\nUse range(start,stop,step)."
        )
    if key in MATRIX_KEYS:
        if key.startswith("model.") and value in (None, "none", "None", False):
            return None
        if key == "model.blur" and value == AUTO:
            return AUTO
        matrix = load_matrix(key, value, context.folder, context.limits)
        context.warnings.extend([matrix.note] if matrix.note else [])
        return matrix
    if key == "tv_weight" and value is not None:
        named = isinstance(value, str | os.PathLike)
        if not named or not exists(path := find_path(os.fsdecode(value), context.folder)):
            raise InputError(
                f"tv_weight={shown(value)} is no file.\nName an image with a weight for each pixel."
            )
        return path
    if key == "bounds" and isinstance(value, list) and len(value) == 2:
        paired = zip(_NO_BOUND, value, strict=True)
        ends = [None if re.fullmatch(word, str(end).lower()) else end for word, end in paired]
        return None if ends == [None, None] else typed(key, ends)
    if _PATH_KEYS.fullmatch(key) and isinstance(value, str | os.PathLike):
        return str(find_path(os.fsdecode(value), context.folder))
    if is_interpolation(value) and not key.startswith("tracking."):  # which is free text
        if key.partition(".")[0] in _MAY_INTERPOLATE and _INTERPOLATION.fullmatch(value):
            return value  # checked in each job
        raise InputError(
            f"{key}: {one_line(value, 60)} is not interpolated.\n"
            "Keys of model, degrade, lam, solver, select and seed may name one other key, "
            "as in ${degrade.sigma}."
        )
    return typed(key, value, defaults)


def is_interpolation(value: object) -> bool:
    return isinstance(value, str) and "${" in value


def typed(key: str, value: object, defaults: list[object] | None = None) -> object:
    """Convert one plain value to its key's type. A parameter's `defaults` save looking them up."""
    if is_parameter(key):
        return _parameter(key, value, defaults or _defaults(key))
    value = coerce(key, value, key_types()[key])
    return _method(value) if key == "solver.method" else value


def _method(word: str) -> str:
    """A method that some model has."""
    known = {"auto"} | {method for info in tvsolve.models().values() for method in info.methods}
    name = word if word in known else normal_key(word)
    if name not in known:
        raise InputError(f"Unknown method {one_line(word, 60)}. {suggestion(name, known)}")
    return name


def _parameter(key: str, value: object, defaults: list[object]) -> object:
    """A model's parameter as a JSON value. The model itself checks its range."""
    if isinstance(value, list):
        return [_parameter(key, item, defaults) for item in value]
    if all(isinstance(default, bool) for default in defaults):
        return coerce(key, value, bool)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str) and not re.fullmatch(r"[-+\u2212.,/\deE]*\d|\.?(nan|inf)", value):
        return None if value == "None" else value
    number = coerce(key, value, float)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number

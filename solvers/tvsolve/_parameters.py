"""The parameters that a filter or a method declares by their defaults."""

from __future__ import annotations

import keyword
from collections.abc import Mapping

from tvsolve._errors import flag, number

Defaults = Mapping[str, object]

# Parameters share their namespace with the keywords of a solve and with the keys of a sweep.
_RESERVED = frozenset(
    (
        *("f", "model", "lam", "lams", "method", "tol", "max_iter", "start", "step", "threads"),
        *("channel_axis", "axes", "spacing", "tv_weight", "bounds", "callback", "operator"),
        *("shape", "rule", "clean", "cartoon", "refine", "missing", "least", "name", "solver"),
        *("select", "blur", "border", "kernel", "spectrum", "tile", "trace", "self"),
    )
)


def checked_defaults(owner: str, params: Defaults | None, taken: set[str]) -> dict[str, object]:
    """Validate a declaration of parameters. None of them may have one of the `taken` names."""
    if not isinstance(params, Mapping | None):
        raise ValueError(f'params must give each default by name, as in {{"size": 5}}: {params!r}')
    defaults = {}
    for name, default in (params or {}).items():
        if not str(name).isidentifier() or name.startswith("_") or keyword.iskeyword(name):
            raise ValueError(f"a parameter of {owner} needs a name like patch_size, not {name!r}")
        if name in _RESERVED or name in taken:
            raise ValueError(f"{name!r} has a meaning already: rename that parameter of {owner}")
        defaults[name] = _plain(name, default)
    return defaults


def _plain(name: str, value: object) -> object:
    """A value that a config and a store can hold, with tuples for sequences."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(_plain(name, item) for item in value)
    if not isinstance(value, bool | int | float | str | None):
        raise ValueError(f"{name} must be a number, text, None or a list of them, not {value!r}")
    return value


def checked_value(name: str, value: object, default: object) -> object:
    """Validate a value against the type of its default. A default of None allows any type."""
    if isinstance(default, bool):
        return flag(name, value)
    if isinstance(default, float):
        return number(name, value)
    if isinstance(default, int):
        if not (real := number(name, value)).is_integer():
            raise ValueError(
                f"{name} must be a whole number, not {value!r}: "
                f"to allow fractions, declare its default as {float(default)}"
            )
        return int(real)
    value = _plain(name, value)
    if default is not None and not isinstance(value, type(default)):
        raise ValueError(f"{name} must be of the kind of its default, {default!r}, not {value!r}")
    return value

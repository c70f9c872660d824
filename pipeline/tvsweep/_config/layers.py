"""One source of settings, parsed and checked: a file, a run in it, or the command line."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from tvsweep._config import groups, keys
from tvsweep._config.files import check_guesses, read_text
from tvsweep._config.keys import PER_MODEL, Context, normal_key
from tvsweep._config.overrides import parse_value, split_override
from tvsweep._config.schema import key_types
from tvsweep._config.sources import Input, parse_sources
from tvsweep._config.yaml_file import parse_yaml
from tvsweep._core.errors import InputError, choices, one_line, prefix_errors
from tvsweep._core.text import printable
from tvsweep._core.values import Alternatives, Pattern, plain, shown

_SHORT_FORMS = {"lam": "lam.values", "solver": "solver.method"}
_NOT_IN_RUNS = (*keys.WHOLE_PLAN, "runs", "experiment", "references")
_RANGE_KEYS = {"lam.start", "lam.stop", "lam.num"}
_SEARCH_FUNCTION = re.compile(r"((tag|int)\(.*)?(interval|choice)\(.*\)")  # as text, in a file


@dataclass(eq=False)
class Layer:
    """Settings that override those of the layers below."""

    settings: dict[str, tuple[object, ...]] = field(default_factory=dict)  # the values of each key
    # For each group, the options chosen here, each with the settings that are its alone.
    choices: dict[str, list[tuple[str, Layer]]] = field(default_factory=dict)
    scoped: dict[str, Layer] = field(default_factory=dict)  # from model.<name>.<key>
    files: dict[str, list[Input]] = field(default_factory=dict)  # images and references
    runs: list[Layer] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)  # keys and sections, from ~KEY

    def is_empty(self) -> bool:
        return not (self.settings or self.choices)

    def displaces(self, key: str) -> bool:
        """Whether this layer cancels a lower one's `key`, as a list of λ cancels a range."""
        if key in _RANGE_KEYS and "lam.values" in self.settings:
            return True
        if key == "lam.values" and _RANGE_KEYS & self.settings.keys():
            return True
        return any(_is_under(key, gone) for gone in self.deleted)


def from_overrides(overrides: Iterable[str], context: Context) -> Layer:
    """The layer of a command line. Of two overrides of one key, the later holds."""
    layer = Layer()
    for override in overrides:
        written, text = split_override(override)
        key = normal_key(written)
        if key in ("image", "images"):
            raise InputError("Images are not overrides.\nGive their paths as ordinary arguments.")
        if key.startswith("~"):
            _delete(layer, key[1:], text, context)
        else:
            _set(layer, key, parse_value(key, text, context.limits.values), context)
    return layer


def _delete(layer: Layer, key: str, text: str, context: Context) -> None:
    """Apply Hydra's `~KEY`: a group gets its option `none`, and any other key its default."""
    if text:
        raise InputError(f"~{key} takes no value.\nWrite ~{key} alone.")
    if key in ("model", "cluster"):
        raise InputError(f"A sweep cannot do without a {key}.\nChoose one with {key}=NAME.")
    if key == "experiment":
        layer.choices[key] = []
    elif key in groups.GROUPS:
        _set_group(layer, key, "none", context)
    else:
        gone = key if key == "references" or _is_section(key) else _known(key)
        layer.deleted.append(gone)
        layer.settings = {k: v for k, v in layer.settings.items() if not _is_under(k, gone)}


def _is_under(key: str, section: str) -> bool:
    return f"{key}.".startswith(f"{section}.")


def from_file(path: Path, context: Context) -> Layer:
    """The layer of a YAML file, whose paths are relative to it."""
    with prefix_errors(os.fsdecode(path)):
        text, guesses = read_text(path.expanduser(), context.limits.config_bytes)
        if warning := check_guesses(text, guesses):
            context.warnings.append(f"{printable(path.name)}: {warning}")
        data = parse_yaml(text, context.limits.config_nodes)
        folder = path.expanduser().absolute().parent
        return from_mapping({} if data is None else data, replace(context, folder=folder))


def from_mapping(data: object, context: Context, is_run: bool = False) -> Layer:
    """The layer of a whole config, or of one of its runs."""
    if not isinstance(data, Mapping):
        raise InputError(f"expected lines of `key: value`, not {shown(data)}.")
    layer = Layer()
    for written, value in data.items():
        key = normal_key(written)
        if is_run and key.partition(".")[0] in _NOT_IN_RUNS:
            raise InputError(f"{key} holds for the whole sweep.\nMove it out of runs.")
        if key in ("images", "references") or (key == "image" and isinstance(value, str | list)):
            layer.files[key.removesuffix("s") + "s"] = parse_sources(value, context)
        elif key == "plugins":
            _check_plugins(value, context)
        elif key == "runs":
            if not isinstance(value, list | tuple) or not value:
                raise InputError("runs must be a list, each item a set of keys.")
            layer.runs = [from_mapping(run, context, is_run=True) for run in value]
        elif key == "defaults":
            _set_hydra_defaults(layer, value, context)
        elif key == "hydra":
            _set_hydra_sweeps(layer, value, context)
        elif key != "description":
            _set(layer, key, value, context)
    return layer


def _check_plugins(names: object, context: Context) -> None:
    """Check that the plug-in files which a config lists were given. It never loads one."""
    if names is None:
        return
    for name in map(str, names if isinstance(names, list) else [names]):
        if Path(name).name not in context.plugins:
            name = one_line(printable(name), 100)
            raise InputError(
                f"it needs the plug-in {name}, and a config never loads code.\n"
                f"Add --plugin {name}, or remove it from `plugins`."
            )


def _set(layer: Layer, key: str, value: object, context: Context) -> None:
    value = plain(value)
    if isinstance(value, str) and _SEARCH_FUNCTION.fullmatch(value) and "tracking" not in key:
        value = parse_value(key, value, context.limits.values)
    if isinstance(value, Mapping) and list(value) == ["sweep"]:
        listed = plain(value["sweep"])
        value = Alternatives(listed if isinstance(listed, list) else [listed])
        value.text = getattr(listed, "text", "")
    section, _, rest = key.partition(".")
    head, _, tail = rest.partition(".")
    if key in groups.GROUPS:
        _set_group(layer, key, value, context)
    elif section in groups.GROUPS and rest == "name" and key not in key_types():
        _set_group(layer, section, value, context)
    elif section == "model" and head in PER_MODEL:
        _set(layer, rest, value, context)
    elif section == "model" and tail and (model := groups.find_option("model", head)):
        _set_in_entry(layer.scoped.setdefault(model, Layer()), "model", tail, value, context)
    elif isinstance(value, Mapping) and key not in key_types():
        for inner, item in value.items():
            _set(layer, f"{key}.{normal_key(inner)}", item, context)
    elif value is not None or key == "lam" or not _is_section(key):  # else it is left empty
        key = _known(_SHORT_FORMS.get(key, key))
        layer.settings[key] = keys.alternatives(key, value, context)


def _is_section(key: str) -> bool:
    return any(known.startswith(f"{key}.") for known in key_types())


def _known(key: str) -> str:
    """The key as the schema or the registry spells it."""
    if (known := key if key in key_types() else keys.parameter_key(key)) is None:
        raise keys.unknown_key(key)
    return known


def _set_in_entry(entry: Layer, group: str, key: str, value: object, context: Context) -> None:
    if group == "model" and key == "method":
        key = "solver.method"
    shared = group == "model" and key.partition(".")[0] in PER_MODEL
    _set(entry, key if shared else f"{group}.{key}", value, context)


def _set_group(layer: Layer, group: str, value: object, context: Context) -> None:
    if isinstance(value, Mapping) and not _names_options(group, value):
        for key, item in value.items():
            _set(layer, f"{group}.{normal_key(key)}", item, context)
        return
    chosen = []
    for item in value if isinstance(value, list) else [value]:
        chosen += _choices(group, item, context)
    if group == "experiment" and value is None:
        return
    if not chosen:
        raise InputError(f"{group} matches nothing. {choices(groups.options(group))}")
    if len(chosen) > 1 and group in keys.WHOLE_PLAN:
        raise InputError(f"{group} cannot be swept.\nGive one value.")
    layer.choices[group] = chosen


def _names_options(group: str, mapping: Mapping[str, object]) -> bool:
    """Whether this is {name: rof, ...} or {rof: {...}}, rather than settings alone."""
    if "name" in mapping and f"{group}.name" not in key_types():
        return True
    return any(
        groups.find_option(group, key)
        or (isinstance(value, Mapping) and key not in PER_MODEL and list(value) != ["sweep"])
        for key, value in mapping.items()
    )


def _choices(group: str, item: object, context: Context) -> list[tuple[str, Layer]]:
    if isinstance(item, Pattern):
        return [
            (name, Layer())
            for name in groups.options(group)
            if any(fnmatchcase(name, pattern) for pattern in item.include)
            and not any(fnmatchcase(name, pattern) for pattern in item.exclude)
        ]
    if not isinstance(item, Mapping):
        if group == "experiment" and item is None:
            return []
        words = item.split(",") if isinstance(item, str) else [item]
        return [(groups.option_name(group, word), Layer()) for word in words]
    if "name" in item:
        names = item["name"] if isinstance(item["name"], list) else [item["name"]]
        entries = [(name, {k: v for k, v in item.items() if k != "name"}) for name in names]
    else:
        entries = list(item.items())
    chosen = []
    for word, settings in entries:
        name, entry = groups.option_name(group, word), Layer()
        if not isinstance(settings, Mapping | None):
            raise InputError(f"{group} {name} takes `key: value` lines, not {shown(settings)}.")
        for key, value in (settings or {}).items():
            _set_in_entry(entry, group, normal_key(key), value, context)
        chosen.append((name, entry))
    return chosen


def _set_hydra_defaults(layer: Layer, entries: object, context: Context) -> None:
    """Choose options from Hydra's list `defaults: [{override /model: osv}]`."""
    for entry in entries if isinstance(entries, list) else [entries]:
        if entry in ("_self_", "config", "/config"):
            continue
        if not isinstance(entry, Mapping):
            raise InputError(f"defaults cannot include {shown(entry)}.\nWrite `- group: option`.")
        for written, value in entry.items():
            group = normal_key(written).removeprefix("override ").strip("/ ")
            if group not in groups.GROUPS:
                raise keys.unknown_key(group.replace("/", "."))
            _set_group(layer, group, value, context)


def _set_hydra_sweeps(layer: Layer, node: Any, context: Context) -> None:
    """Take the sweeps in Hydra's `sweeper.params`. The rest of that node can name code."""
    if isinstance(node, Mapping):
        node = {key: value for key, value in node.items() if key != "mode"}
    path = "hydra"
    for step in ("sweeper", "params"):
        others = [key for key in node if key != step] if isinstance(node, Mapping) else [""]
        if others:
            raise keys.unknown_key(f"{path}.{others[0]}")
        node, path = node.get(step) or {}, f"{path}.{step}"
    if not isinstance(node, Mapping):
        raise InputError("hydra.sweeper.params takes `key: a,b` lines.")
    for written, value in node.items():
        key = normal_key(written).lstrip("+")
        parsed = parse_value(key, value, context.limits.values) if isinstance(value, str) else value
        _set(layer, key, parsed, context)

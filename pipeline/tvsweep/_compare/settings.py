"""What differs between the sweeps' resolved configs and versions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import yaml

from tvsweep._compare.sweeps import ComparedSweep
from tvsweep._results.labels import show

ABSENT = "–"
_MOST_VALUES = 8


def differing_settings(sweeps: Sequence[ComparedSweep]) -> dict[str, list[str]]:
    """By dotted key, each sweep's values. Their order in a config is no difference."""
    configs = [_values_by_key(sweep) for sweep in sweeps]
    differing = {}
    for key in dict.fromkeys(key for config in configs for key in config):
        values = [config.get(key, []) for config in configs]
        common = set(values[0]).intersection(*values)
        if any(set(own) - common - {"null"} for own in values):
            differing[key] = [_listing(own, common) for own in values]
    return differing


def _values_by_key(sweep: ComparedSweep) -> dict[str, list[str]]:
    attrs = sweep.store.attrs
    config = yaml.safe_load(attrs.get("config", "")) or {}
    runs = config.pop("runs", [])
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for section in [*runs, config, {"version": attrs.get("versions", {})}]:
        for key, value in _leaves("", section):
            found[key][value] = None
    # An image is its pixels, wherever its file lay and whichever run added it.
    found["images"] = {f"{name} ({digest[:6]})": None for name, digest in attrs["images"].items()}
    return {key: list(values) for key, values in found.items() if not key.startswith("images.")}


def _leaves(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            if name in ("name", "sweep") and key != "tracking":
                yield from _leaves(key, item)
            elif key == "model" and name in ("lam", "solver", "select"):
                yield from ((k, f"{v} for {value['name']}") for k, v in _leaves(name, item))
            else:
                yield from _leaves(f"{key}.{name}".lstrip("."), item)
    elif isinstance(value, list) and not _is_one_value(key, value):
        for item in value:
            yield from _leaves(key, item)
    else:
        yield key, f"{value:.12g}" if isinstance(value, float) else show(value)


def _is_one_value(key: str, items: list[Any]) -> bool:
    """Whether a list is a crop, some angles or a matrix, rather than alternatives."""
    is_matrix = key.endswith((".blur", ".kernel", ".spectrum"))
    is_flat = all(isinstance(item, int | float) for item in items)
    is_rows = all(isinstance(row, list) and not isinstance(row[0], list) for row in items if row)
    return is_rows if is_matrix else is_flat and key.endswith((".crop", ".angle"))


def _listing(values: list[str], common: set[str]) -> str:
    """Of a long list, those values that not all the sweeps have."""
    if len(values) <= _MOST_VALUES:
        return ", ".join(values) or ABSENT
    own = [value for value in values if value not in common]
    more = [f"{len(own) - _MOST_VALUES:,} more"] if len(own) > _MOST_VALUES else []
    shared = [f"{len(common):,} in common"] if common else []
    return ", ".join([*own[:_MOST_VALUES], *more, *shared])

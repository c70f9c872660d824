"""Resolved settings as a config file that gives the same plan again, from any folder."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from tvsweep._config.keys import PER_MODEL
from tvsweep._config.matrices import MatrixValue
from tvsweep._config.resolve import Run, Settings
from tvsweep._config.schema import Limits
from tvsweep._config.sources import Source, name_sources, source_key
from tvsweep._core.settings import ClusterConfig, TuneConfig
from tvsweep._core.values import Interval, Ratio, parse_scalar, plain
from tvsweep._io import samples

_HEADER = (
    "# The latest run, resolved by tvsweep. `tvsweep run --config` with this file runs it again.\n"
    "# `tvsweep replay` makes the results of all the runs in this folder again.\n"
)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = None if parse_scalar(text) == text else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def represent_items(self, items: list[object]) -> yaml.SequenceNode:
        numeric = all(isinstance(item, int | float) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=numeric)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(list, _Dumper.represent_items)


def resolved_yaml(settings: Settings) -> str:
    names = name_sources(source for run in settings.runs for source in run.sources)
    runs = [_run(run, names) for run in settings.runs]
    config: dict[str, object] = {"plugins": list(settings.plugins)} if settings.plugins else {}
    config |= runs[0] if len(runs) == 1 else {"runs": runs}
    if settings.references:
        names = name_sources(settings.references)
        config["references"] = [_source(source, names) for source in settings.references]
    # Only what was set, so that `cluster=` alone moves this config to another cluster.
    cluster = _changed(settings.cluster, ClusterConfig(settings.cluster["kind"]))
    config |= {
        "store": {key: value for key, value in settings.store.items() if value},
        "cluster": {"name": settings.cluster["kind"]} | cluster,
        "tracking": settings.tracking,
    }
    if tune := _changed(asdict(settings.tune), TuneConfig()):
        config["tune"] = {key: plain(value) for key, value in tune.items()}
    if limits := _changed(asdict(settings.limits), Limits()):
        config["limits"] = limits
    return _HEADER + yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _changed(values: dict[str, object], defaults: object) -> dict[str, object]:
    return {key: value for key, value in values.items() if value != getattr(defaults, key)}


def _run(run: Run, names: dict[object, str]) -> dict[str, object]:
    models = run.tree["model"]
    # What all the models share is stated once, so that it also holds for a model added later.
    shared = {k: v for k, v in models[0].items() if k in PER_MODEL}
    shared = {k: v for k, v in shared.items() if all(m.get(k) == v for m in models)}
    own = tuple({k: v for k, v in model.items() if k not in shared} for model in models)
    images = [_source(source, names) for source in run.sources]
    tree = {"image": run.image, **run.tree, "model": own, **shared}
    return {"images": images} | {key: _written(node) for key, node in tree.items()}


def _source(source: Source, names: dict[object, str]) -> object:
    origin = source.origin
    if not isinstance(origin, Path | str):
        return {"path": None, "name": names[source_key(source)]}
    path = str(origin) if isinstance(origin, Path) else samples.PREFIX + origin
    entry = ({"name": source.name} if source.name else {}) | _written(source.settings)
    return {"path": path} | entry if entry else path


def _written(node: Any, key: str = "") -> Any:
    """A branch of a tree of settings, as a config file has it."""
    if isinstance(node, dict):
        return {k: _written(v, k) for k, v in node.items()}
    if isinstance(node, str):
        return node
    items = [_written(item) if isinstance(item, dict) else _typed(item) for item in node]
    if len(items) == 1 and key != "values":
        return items[0]
    # A bare list of these could be read as one value.
    is_ambiguous = key in ("angle", "crop") or not all(
        isinstance(x, int | float | dict) for x in items
    )
    return {"sweep": items} if is_ambiguous and key != "values" else items


def _typed(value: object) -> object:
    if isinstance(value, Ratio | Path | Interval):
        return value.text if isinstance(value, Ratio) else str(value)
    return plain(value.spec if isinstance(value, MatrixValue) else value)

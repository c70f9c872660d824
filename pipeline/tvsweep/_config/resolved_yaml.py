"""Resolved settings as a config file that gives the same plan again, from any folder."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

import tvsolve
from tvsweep import _samples
from tvsweep._cluster.schema import ClusterConfig
from tvsweep._config.catalogue import name_sources, source_key
from tvsweep._config.keys import AUTO
from tvsweep._config.matrices import MatrixValue
from tvsweep._config.resolve import ModelSweep, Option, Run, Settings, Values
from tvsweep._config.schema import Limits
from tvsweep._config.sources import Source
from tvsweep._values import parse_scalar, plain

_HEADER = "# Resolved by tvsweep. `tvsweep run --config` with this file runs it again.\n"


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = None if parse_scalar(text) == text else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def represent_items(self, items: list[Any]) -> yaml.SequenceNode:
        numeric = all(isinstance(item, int | float) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=numeric)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(list, _Dumper.represent_items)


def resolved_yaml(settings: Settings) -> str:
    names = name_sources(source for run in settings.runs for source in run.sources)
    runs = [_run(run, names) for run in settings.runs]
    cluster = {key: value for key, value in settings.cluster.items() if key != "kind"}
    limits = asdict(settings.limits).items() - asdict(Limits()).items()
    config = runs[0] if len(runs) == 1 else {"runs": runs}
    config |= {
        "store": {"arrays": settings.arrays},
        # Only what was set, so that `cluster=` alone moves this config to another cluster.
        "cluster": {"name": settings.cluster["kind"]} | _changed(cluster),
        "tracking": settings.tracking,
    }
    config |= {"limits": dict(sorted(limits))} if limits else {}
    return _HEADER + yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _changed(cluster: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in cluster.items() if value != getattr(ClusterConfig, key)}


def _run(run: Run, names: dict[object, str]) -> dict[str, Any]:
    models = [_model(model) for model in run.models]
    # What all the models share is stated once, so that it also holds for a model added later.
    shared = {
        key: models[0][key]
        for key in ("lam", "solver", "select")
        if all(model[key] == models[0][key] for model in models)
    }
    return {
        "images": [_source(source, names[source_key(source)]) for source in run.sources],
        "image": _section(run.image),
        "degrade": _one_or_list([_option(option) for option in run.degradations]),
        "seed": _one_or_list(list(run.seeds)),
        "model": _one_or_list([{k: m[k] for k in m if k not in shared} for m in models]),
    } | shared


def _source(source: Source, name: str) -> Any:
    origin = source.origin
    if isinstance(origin, Path | str):
        path = str(origin) if isinstance(origin, Path) else _samples.PREFIX + origin
        if not source.name and not source.settings:
            return path
        named = {"name": source.name} if source.name else {}
        return {"path": path} | named | _section(dict(source.settings))
    return {"path": None, "name": name}


def _model(model: ModelSweep) -> dict[str, Any]:
    defaults = {
        key: AUTO if key == "blur" else plain(value)
        for key, value in tvsolve.model_info(model.name).params.items()
    }
    lam = _section(model.lam) | (
        {"values": list(model.lam["values"])} if "values" in model.lam else {}
    )
    return (
        {"name": model.name}
        | defaults
        | _section(model.params)
        | {
            "lam": lam,
            "solver": _section(model.solver),
            "select": _one_or_list([_option(rule) for rule in model.rules]),
        }
    )


def _option(option: Option) -> dict[str, Any]:
    return {"name": option.name} | _section(option.values)


def _section(values: Values) -> dict[str, Any]:
    section = {}
    for key, alternatives in values.items():
        items = [plain(v.spec if isinstance(v, MatrixValue) else v) for v in alternatives]
        # A bare list of these could be read as one value.
        in_doubt = key in ("angle", "crop") or not all(isinstance(x, int | float) for x in items)
        section[key] = {"sweep": items} if in_doubt and len(items) > 1 else _one_or_list(items)
    return section


def _one_or_list(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else items

"""The packaged Hydra groups in `conf/`."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from pathlib import Path

import tvsolve
from tvsolve._pipeline_api import operators
from tvsweep._config.schema import Limits, SelectConfig, structured_config
from tvsweep._config.yaml_file import parse_yaml
from tvsweep._core.errors import InputError, UnknownNameError, one_line, suggestion
from tvsweep._core.values import shown

GROUPS = ("model", "degrade", "select", "cluster", "tracking", "experiment")
_NOUNS = {"degrade": "degradation", "select": "selection rule"}
_ALIASES = {"saltandpepper": "saltpepper", "quantise": "quantize", "blurnoise": "blurgaussian"}


@cache
def conf_folder() -> Path:
    """The checkout's own `conf/` if this is one, since an editable install's copy goes stale."""
    package = Path(__file__).resolve().parents[1]
    checkout = package.parents[1] / "conf"
    in_checkout = package.parent.name == "pipeline" and (checkout / "config.yaml").is_file()
    return checkout if in_checkout else package / "conf"


def options(group: str) -> list[str]:
    """The names that `group=` takes. A registered model or operator needs no file."""
    if group == "degrade":
        return sorted({*_files(group), *operators()})
    return list(tvsolve.models()) if group == "model" else _files(group)


def find_option(group: str, word: object) -> str | None:
    """The option that `word` spells, whatever its case and punctuation."""
    wanted = _letters("none" if word is None else str(word))
    wanted = _ALIASES.get(wanted, wanted)
    names = options(group)
    return word if word in names else next((n for n in names if _letters(n) == wanted), None)


def option_name(group: str, word: object) -> str:
    """The name of a group's option. An unknown word is an error that names the nearest."""
    if name := find_option(group, word):
        return name
    if group == "model" and isinstance(word, str):
        try:
            return tvsolve.model_info(word).name
        except ValueError as error:  # the registry also knows of plug-ins that failed to load
            raise UnknownNameError(one_line(error, 400), "models", word) from None
    noun = _NOUNS.get(group, group)
    message = f"Unknown {noun} {shown(word)}. {suggestion(str(word), options(group))}"
    if group == "degrade":
        raise UnknownNameError(message, "operators", str(word))
    raise InputError(message)


def option_file(group: str, name: str) -> Path:
    return conf_folder() / group / f"{name}.yaml"


def option_defaults(group: str, name: str) -> Mapping[str, object]:
    """The settings in one option's file or registration; none for a model that has no file."""
    info = operators().get(name) if group == "degrade" else None
    return info.params if info else _file_defaults(group, name)


@cache
def _file_defaults(group: str, name: str) -> Mapping[str, object]:
    if name not in _files(group):
        return {}
    settings = parse_yaml(option_file(group, name).read_text("utf-8"), Limits.config_nodes)
    if group == "select":
        return {key: getattr(SelectConfig, key) for key in settings["takes"]}
    if "defaults" not in settings:  # nothing to compose, and Hydra takes 50 ms a call
        return dict(settings)
    from tvsweep._config.hydra_api import composed

    return dict(composed(conf_folder(), f"{group}/{name}")[0][group])


@cache
def root_config() -> dict[str, object]:
    """The composed `config.yaml`, with each group as the name of its option. Do not change it."""
    from tvsweep._config.hydra_api import composed

    config, chosen = composed(conf_folder(), "config")
    config["lam"] = {key: value for key, value in config["lam"].items() if value != "???"}
    return config | {group: chosen[group] for group in GROUPS if group in chosen}


def plain_root_config() -> dict[str, object]:
    """The same without Hydra, whose import would take longer than many a single solve."""
    listed = parse_yaml((conf_folder() / "config.yaml").read_text("utf-8"), Limits.config_nodes)
    chosen = ChainMap(*(entry for entry in listed["defaults"] if isinstance(entry, dict)))
    return {
        section: {f.name: f.default for f in fields(node) if f.default is not MISSING}
        if is_dataclass(node)
        else node
        for section, node in structured_config().items()
    } | dict(chosen)


@cache
def _files(group: str) -> list[str]:
    folder = conf_folder() / group
    paths = folder.rglob("*.yaml")
    return sorted(path.relative_to(folder).with_suffix("").as_posix() for path in paths)


def _letters(word: str) -> str:
    return re.sub(r"[\s_+&\u2010-\u2015-]", "", word.lower()).translate(str.maketrans("¹²", "12"))

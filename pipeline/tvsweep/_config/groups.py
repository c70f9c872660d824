"""The packaged Hydra groups in `conf/`. Only these files pass through Hydra's composition."""

from __future__ import annotations

import re
import threading
from functools import cache
from pathlib import Path
from typing import Any

import tvsolve
from tvsweep._errors import InputError, suggestion
from tvsweep._values import shown

GROUPS = ("model", "degrade", "select", "cluster", "tracking", "experiment")
_HYDRA_LOCK = threading.Lock()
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
    """The names that `group=` takes. A registered model needs no file."""
    return list(tvsolve.models()) if group == "model" else _files(group)


def find_option(group: str, word: Any) -> str | None:
    """The option that `word` spells, whatever its case and punctuation."""
    wanted = _letters("none" if word is None else str(word))
    wanted = _ALIASES.get(wanted, wanted)
    names = options(group)
    return word if word in names else next((n for n in names if _letters(n) == wanted), None)


def option_name(group: str, word: Any) -> str:
    """Like find_option, but an unknown word is an error that names the nearest."""
    if name := find_option(group, word):
        return name
    if group == "model" and isinstance(word, str):
        try:
            return tvsolve.model_info(word).name
        except ValueError as error:  # the registry also knows of plug-ins that failed to load
            raise InputError(str(error)) from None
    noun = _NOUNS.get(group, group)
    raise InputError(f"Unknown {noun} {shown(word)}. {suggestion(str(word), options(group))}")


def option_defaults(group: str, name: str) -> dict[str, Any]:
    """The composed file of one option; empty for a model that has none. Do not change it."""
    if name not in _files(group):
        return {}
    root, chosen = root_config()
    return root[group] if chosen[group] == name else _compose(f"{group}/{name}")[0][group]


def root_config() -> tuple[dict[str, Any], dict[str, str]]:
    """The composed `config.yaml`, and the option that it chooses in each group."""
    return _compose("config")


@cache
def _files(group: str) -> list[str]:
    folder = conf_folder() / group
    paths = folder.rglob("*.yaml")
    return sorted(path.relative_to(folder).with_suffix("").as_posix() for path in paths)


def _letters(word: str) -> str:
    return re.sub(r"[\s_+&\u2010-\u2015-]", "", word.lower()).translate(str.maketrans("¹²", "12"))


@cache
def _compose(config_name: str) -> tuple[dict[str, Any], dict[str, str]]:
    from hydra import compose, initialize_config_dir, version
    from hydra.core.global_hydra import GlobalHydra
    from omegaconf import OmegaConf

    # The caller may be a Hydra application itself: its global state is put back afterwards.
    with _HYDRA_LOCK:
        theirs, their_version = GlobalHydra.instance().hydra, version.getbase()
        GlobalHydra.instance().clear()
        try:
            with initialize_config_dir(str(conf_folder()), version_base="1.3"):
                config: Any = OmegaConf.to_container(compose(config_name, return_hydra_config=True))
        finally:
            GlobalHydra.instance().hydra = theirs
            version.VersionBase.instance().version_base = their_version
    return config, config.pop("hydra")["runtime"]["choices"]

"""Chains' settings, as the user gave them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tvsweep._store import StoredChain

Typed = Mapping[tuple[str, str], str]  # how a value was typed, by its key and its repr
_AUTO = "auto"  # the text of a default that followed the image's units


def settings(chains: Sequence[StoredChain]) -> list[dict[str, Any]]:
    """What each chain does to its f, other than its model and method.

    A default that follows the units is one setting, "auto", though each image has its own value.
    """
    following = {(c.model, key) for c in chains for key, text in c.typed.items() if text == _AUTO}
    defaults = {(model, key): _default(model, key) for model, key in following}

    def of(chain: StoredChain) -> dict[str, Any]:
        own = {
            k: v for k, v in chain.labels.items() if k.startswith(("model.", "solver.", "select"))
        }
        for (model, key), default in defaults.items():
            if model == chain.model and (chain.typed.get(key) == _AUTO or own.get(key) == default):
                own[key] = _AUTO
        # `tvsweep select` changes the rule, and leaves the labels.
        asked = chain.attrs.get("rule_asked") or {}
        return own | ({"select": asked["name"]} if "name" in asked else {})

    return list(map(of, chains))


def as_typed(chains: Iterable[StoredChain]) -> Typed:
    """One value has one name, though one run typed it as 1/4 and another as 0.25."""
    return {(k, repr(c.labels.get(k))): text for c in chains for k, text in c.typed.items()}


def assignment(key: str, value: Any, typed: Typed) -> str:
    return f"{key.rpartition('.')[2]}={typed.get((key, repr(value))) or show(value)}"


def show(value: Any) -> str:
    """A setting as it would be typed."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:g}" if isinstance(value, float) else str(value)


def _default(model: str, key: str) -> Any:
    """The value for an image of ordinary contrast."""
    import tvsolve

    try:
        return tvsolve.model_info(model).params[key.removeprefix("model.")]
    except (ValueError, KeyError):  # the model's plug-in is gone
        return _AUTO

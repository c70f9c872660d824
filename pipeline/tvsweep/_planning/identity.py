"""The identity of a chain. Stores depend on it: what is hashed here must never change."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from tvsweep._plan import Chain


def fingerprint(value: Any) -> str:
    """A hash of a JSON value, the same for 2 and 2.0 and for any order of keys."""
    text = json.dumps(_canonical(value), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if isinstance(value, float):  # a kernel's last bits vary between machines
        value = float(f"{value:.12g}")
        return int(value) if value.is_integer() else value
    return value


def distinct(chains: Iterable[Chain]) -> tuple[Chain, ...]:
    """Merge chains that differ only in λ, and give the rest identities of their own.

    The tolerance, iteration limit, tile and rule are no part of an identity, so that changing them
    reuses what is stored. They enter only where one plan sets them side by side, as the name
    does where two images have the same pixels.
    """
    families: dict[str, list[Chain]] = defaultdict(list)
    for chain in chains:
        families[chain.identity].append(chain)
    return tuple(chain for family in families.values() for chain in _told_apart(family))


def _told_apart(family: list[Chain]) -> list[Chain]:
    if len(family) == 1:
        return family
    traits = [
        {
            "tol": c.tol,
            "max_iter": c.max_iter,
            "tile": c.tile,
            "select": [c.rule.settings(), c.stop_early, c.refine],
        }
        for c in family
    ]
    differing = [key for key in traits[0] if any(t[key] != traits[0][key] for t in traits)]
    first_name = min(chain.image.name for chain in family)
    merged: dict[str, Chain] = {}
    for chain, trait in zip(family, traits, strict=True):
        extra: dict[str, Any] = {key: trait[key] for key in differing}
        if chain.image.name != first_name:
            extra["image"] = chain.image.name
        identity = fingerprint([chain.identity, extra]) if extra else chain.identity
        earlier = merged.get(identity, chain)
        lams = tuple(sorted({*earlier.lams, *chain.lams}))
        merged[identity] = replace(earlier, identity=identity, lams=lams)
    return list(merged.values())

"""The sweeps under comparison."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

from tvsweep._errors import InputError
from tvsweep._names import printable
from tvsweep._results.entries import Entry, describe
from tvsweep._store import Store, open_store


@dataclass(frozen=True)
class ComparedSweep:
    name: str
    store: Store
    entries: list[Entry]


def open_sweeps(outs: Sequence[str | os.PathLike[str]]) -> list[ComparedSweep]:
    if len(outs) < 2:
        raise InputError("A comparison takes two sweeps or more. Name their folders.")
    stores = [open_store(out) for out in outs]
    locations = [store.folder.location for store in stores]
    if repeated := [location for location in locations if locations.count(location) > 1]:
        raise InputError(
            f"{repeated[0]} is named twice. Its report.html compares the models within it."
        )
    return [
        ComparedSweep(name, store, describe(store.chains()))
        for name, store in zip(_short_names(locations), stores, strict=True)
    ]


def _short_names(locations: Sequence[str]) -> list[str]:
    """As few of the paths' last parts as tell them apart."""
    paths = [printable(location).replace(os.sep, "/").split("/") for location in locations]
    for depth in range(1, max(map(len, paths)) + 1):
        names = ["/".join(path[-depth:]) for path in paths]
        if len(set(names)) == len(names):
            break
    return names

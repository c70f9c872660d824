"""A sweep's metrics as one dense cube."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from tvsweep._errors import InputError
from tvsweep._results.entries import Entry, describe, table_columns
from tvsweep._results.grids import rounded
from tvsweep._results.labels import show
from tvsweep._store import open_store

_MOST_BYTES = 2 * 10**9
_NOT_METRICS = ("lam", "device")
_PICKS_A_FAMILY = ("degrade", "method", "seed")


def dataset(out: str | os.PathLike[str]) -> xr.Dataset:
    """Read a sweep's metrics as one dense dataset.

    Parameters
    ----------
    out : str or path
        The sweep's folder or its URL.

    Returns
    -------
    xarray.Dataset
        The dimensions are ``image``, ``model``, each other setting that varies, under its name in
        `table`, and ``lam``, which holds every λ of the sweep. Each metric is a variable, which is
        NaN where nothing was solved; ``selected`` is true at each chain's selected λ. A chain to
        which a setting does not apply lies at that dimension's last coordinate, NaN or ``"null"``.

    Examples
    --------
    >>> tvsweep.dataset("results")["psnr"].mean("image").idxmax("lam")  # doctest: +SKIP
    """
    entries = [entry for entry in describe(open_store(out).chains()) if len(entry.chain)]
    if not entries:
        raise InputError("No solve has finished yet. Run the sweep first.")
    axes = {key: _axis(values) for key, values in _dimensions(entries).items()}
    every_lam = np.concatenate([entry.chain.curves["lam"] for entry in entries])
    keys, first = np.unique(rounded(every_lam), return_index=True)
    coords = {key: labels for key, (labels, _) in axes.items()} | {"lam": every_lam[first]}
    shape = tuple(map(len, coords.values()))
    names = dict.fromkeys(n for e in entries for n in e.chain.curves if n not in _NOT_METRICS)
    if (size := 8 * len(names) * math.prod(shape)) > _MOST_BYTES:
        sides = " × ".join(f"{len(labels):,} {key}" for key, labels in coords.items())
        raise InputError(
            f"A dense dataset of {sides} would take {size / 1e9:,.0f} GB. "
            "tvsweep.table gives the same numbers, without the gaps."
        )
    cubes = {name: np.full(shape, np.nan) for name in names} | {"selected": np.zeros(shape, bool)}
    for number, entry in enumerate(entries):
        chain = entry.chain
        cell = tuple(places[number] for _, places in axes.values())
        along = np.searchsorted(keys, rounded(chain.curves["lam"]))
        for name in names.keys() & chain.curves.keys():
            cubes[name][cell][along] = chain.curves[name]
        cubes["selected"][cell][along] = np.arange(len(chain)) == entry.selected
    return xr.Dataset({name: (tuple(coords), cube) for name, cube in cubes.items()}, coords)


def _dimensions(entries: Sequence[Entry]) -> dict[str, list[Any]]:
    """Each chain's value on each dimension."""
    described = [{**table_columns(entry.chain), **entry.settings} for entry in entries]
    # A parameter does not vary merely because another model or degradation lacks it.
    seen: dict[tuple[str, ...], set[str]] = {}
    for entry, own in zip(entries, described, strict=True):
        for key in own.keys() - {"image", "model", "chain", *entry.chain.position}:
            family = () if key in _PICKS_A_FAMILY else (own["model"], own["degrade"])
            seen.setdefault((key, *family), set()).add(repr(own[key]))
    varying = sorted({key for (key, *_), values in seen.items() if len(values) > 1})
    dimensions = {key: [own.get(key) for own in described] for key in ("image", "model", *varying)}
    # Chains can differ in what has no column, such as the contents of a kernel's file.
    earlier: Counter[str] = Counter()
    repeats = []
    for cell in map(repr, zip(*dimensions.values(), strict=True)):
        repeats.append(earlier[cell])
        earlier[cell] += 1
    return dimensions | ({"repeat": repeats} if any(repeats) else {})


def _axis(values: Sequence[Any]) -> tuple[np.ndarray, list[int]]:
    """The coordinate, and each value's place on it. Numbers ascend, and names keep their order."""
    given = [value for value in values if value is not None]
    is_numeric = all(isinstance(value, int | float) for value in given)
    if not is_numeric:
        values = [None if value is None else show(value) for value in values]
    labels = list(dict.fromkeys(value for value in values if value is not None))
    labels = (sorted(labels) if is_numeric else labels) + [None] * (len(given) < len(values))
    places = {label: place for place, label in enumerate(labels)}
    absent = np.nan if is_numeric else show(None)
    return np.array([absent if x is None else x for x in labels]), [places[v] for v in values]

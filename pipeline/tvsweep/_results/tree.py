"""A store as xarray objects: a lazy tree of its chains, or one dense cube of their metrics."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tvsweep._core.errors import InputError
from tvsweep._core.image import Geometry
from tvsweep._core.metadata import CHECKS, HISTORY, InputMetadata
from tvsweep._core.regions import Lazy, Region
from tvsweep._core.xarray_internals import lazy_variable
from tvsweep._results.entries import Entry, describe, show, table_columns
from tvsweep._results.summary import rounded
from tvsweep._store import ChainReader, Store

ReadLayer = Callable[[int, Region], np.ndarray | None]  # of one λ's array, if it is stored
Key = tuple[int | slice | np.ndarray, ...]  # an index for each axis, which applies to it alone

_MOST_BYTES = 2 * 10**9
_NOT_METRICS = ("lam", "device")
_PICKS_A_FAMILY = ("degrade", "method", "seed")


def open(out: str | os.PathLike[str]) -> xr.DataTree:
    """Open a sweep's results as a lazy tree.

    It may be called while the sweep is running, and shows the solves that had finished by then.

    Parameters
    ----------
    out : str or path
        The sweep's folder or its URL.

    Returns
    -------
    xarray.DataTree
        Each node under ``/chains`` has the ascending coordinate ``lam``, a variable for each
        metric, the convergence histories, and the pictures ``f``, ``u`` and ``v``. Pictures are
        read when used. They are NaN where ``store.arrays`` left them out, and reading a damaged
        one raises OSError. A volume has the coordinates ``z``, ``y`` and ``x``, in the unit of its
        spacing, and ``v`` is NaN at missing pixels. ``/inputs`` holds the images.

    Examples
    --------
    >>> chain = next(iter(tvsweep.open("results")["chains"].values()))  # doctest: +SKIP
    >>> chain["v"].sel(lam=0.1, method="nearest").plot()  # doctest: +SKIP
    """
    store = Store.open(out)
    nodes = {
        "/": xr.Dataset(attrs=store.metadata.to_attrs()),
        "/chains": xr.Dataset(),
        "/inputs": xr.Dataset(),
    }
    nodes |= {f"/chains/{chain.name}": _chain_dataset(chain) for chain in store.chains()}
    for name in store.input_names():
        if (metadata := store.input_metadata(name)) is not None:
            nodes[f"/inputs/{name}"] = _input_dataset(store.read_input(name), metadata)
    tree = xr.DataTree.from_dict(nodes)
    tree.encoding["source"] = store.location
    return tree


def _chain_dataset(chain: ChainReader) -> xr.Dataset:
    metadata, geometry, count = chain.metadata, chain.metadata.geometry, len(chain)
    variables = {"f": _whole(geometry, partial(_read_picture, chain, "f", 0))}
    for name in sorted({"v", *metadata.pictures}) if metadata.pictures else ():
        dims, read = ("lam", *geometry.dims), partial(_read_picture, chain, name)
        variables[name] = _stack(dims, (count, *geometry.shape), read, metadata.dtype)
    variables |= {name: xr.Variable("lam", values) for name, values in chain.curves.items()}
    variables["selected"] = xr.Variable("lam", np.arange(count) == chain.selected)
    for name in HISTORY:
        row = partial(_history_row, chain, name)
        variables[f"history_{name}"] = _stack(("lam", "check"), (count, CHECKS), row, "float64")
    attrs = metadata.to_attrs() | {"image": chain.image}
    return xr.Dataset(variables, geometry.coordinates(), attrs=attrs)


def _read_picture(chain: ChainReader, name: str, index: int, region: Region) -> np.ndarray | None:
    return picture[region] if (picture := chain.lazy_picture(name, index)) else None


def _history_row(chain: ChainReader, name: str, index: int, region: Region) -> np.ndarray:
    return chain.histories[name][index][region]


def _input_dataset(pictures: Mapping[str, Lazy], metadata: InputMetadata) -> xr.Dataset:
    variables = {name: _whole(metadata.geometry, lazy.read) for name, lazy in pictures.items()}
    return xr.Dataset(variables, attrs=metadata.to_attrs())


def _whole(geometry: Geometry, read: Callable[[Region], np.ndarray | None]) -> xr.Variable:
    fetch = partial(_fetch_whole, read, geometry.shape)
    return lazy_variable(geometry.dims, geometry.shape, "float32", fetch, outer=True)


def _stack(dims: Sequence[str], shape: Sequence[int], read: ReadLayer, dtype: str) -> xr.Variable:
    fetch = partial(_fetch_layers, read, shape, dtype)
    return lazy_variable(dims, shape, dtype, fetch, outer=True)


def _fetch_whole(
    read: Callable[[Region], np.ndarray | None], shape: Sequence[int], key: Key
) -> np.ndarray:
    region, within = _enclosing(key, shape)
    return _outer(np.asarray(read(region)), within)


def _fetch_layers(read: ReadLayer, shape: Sequence[int], dtype: str, key: Key) -> np.ndarray:
    absent = np.broadcast_to(np.array(np.nan, dtype), shape[1:])
    wanted = np.arange(shape[0])[key[0]]
    layers = np.empty((wanted.size, *_outer(absent, key[1:]).shape), dtype)
    region, within = _enclosing(key[1:], shape[1:])
    for position, index in enumerate(wanted.flat):
        layer = read(int(index), region)
        layers[position] = _outer(absent[region] if layer is None else layer, within)
    return layers.reshape(wanted.shape + layers.shape[1:])


def _enclosing(key: Key, shape: Sequence[int]) -> tuple[Region, Key]:
    """The least region that holds what an outer index selects, and that index within it."""
    region, within = [], []
    for part, size in zip(key, shape, strict=True):
        wanted = np.arange(size)[part]
        start, stop = (int(wanted.min()), int(wanted.max()) + 1) if wanted.size else (0, 0)
        region.append(slice(start, stop))
        within.append(slice(None, None, part.step) if isinstance(part, slice) else wanted - start)
    return tuple(region), tuple(within)


def _outer(array: np.ndarray, key: Key) -> np.ndarray:
    """Index each axis on its own; from the last, since an integer removes its axis."""
    for axis in reversed(range(len(key))):
        array = array[(slice(None),) * axis + (key[axis],)]
    return np.asarray(array)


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
    entries = [entry for entry in describe(Store.open(out).chains()) if len(entry.chain)]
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
    """The value of each chain on each dimension."""
    described = [{**table_columns(entry.chain), **entry.settings} for entry in entries]
    # A parameter does not vary merely because another model or degradation lacks it.
    seen: dict[tuple[str, ...], set[str]] = {}
    for entry, own in zip(entries, described, strict=True):
        for key in own.keys() - {"image", "model", "chain", *entry.metadata.position}:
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

"""A store as a lazy xarray tree."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tvsweep._lazy import lazy_variable
from tvsweep._store import inputs
from tvsweep._store.chain import StoredChain
from tvsweep._store.layout import CHECKS, HISTORY, coordinates
from tvsweep._store.pixels import ChunkGrid, Region
from tvsweep._store.root import Store, open_store

ReadLayer = Callable[[int, Region], np.ndarray | None]  # of one λ's array, if it is stored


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
    store = open_store(out)
    nodes = {"/": xr.Dataset(attrs=store.attrs), "/chains": xr.Dataset(), "/inputs": xr.Dataset()}
    nodes |= {f"/chains/{chain.name}": _chain_dataset(chain) for chain in store.chains()}
    for name in store.input_names():
        if (attrs := inputs.input_attributes(store.folder, name)) is not None:
            nodes[f"/inputs/{name}"] = _input_dataset(store, name, attrs)
    tree = xr.DataTree.from_dict(nodes)
    tree.encoding["source"] = store.folder.location
    return tree


def _chain_dataset(chain: StoredChain) -> xr.Dataset:
    dims, count = ("lam", *ChunkGrid(chain.shape, chain.axes).dims), len(chain)
    variables = {"f": _whole(dims[1:], chain.shape, chain.f)}
    if chain.attrs["pictures"]:
        for name in sorted({"v", *chain.attrs["pictures"]}):
            variables[name] = _stack(
                dims, (count, *chain.shape), getattr(chain, name), chain.attrs["dtype"]
            )
    variables |= {name: xr.Variable("lam", values) for name, values in chain.curves.items()}
    variables["selected"] = xr.Variable("lam", np.arange(count) == chain.selected)
    for name in HISTORY:
        row = partial(_history_row, chain, name)
        variables[f"history_{name}"] = _stack(("lam", "check"), (count, CHECKS), row, "float64")
    return xr.Dataset(
        variables, coordinates(chain.attrs), attrs={**chain.attrs, "image": chain.image}
    )


def _history_row(chain: StoredChain, name: str, index: int, region: Region) -> np.ndarray:
    return chain.histories[name][index][region]


def _input_dataset(store: Store, name: str, attrs: dict[str, Any]) -> xr.Dataset:
    pixels = ChunkGrid.of(attrs)
    variables = {
        variable: _whole(
            pixels.dims, pixels.shape, inputs.stored(store.folder, name, variable).read
        )
        for variable in attrs["variables"]
    }
    return xr.Dataset(variables, attrs=attrs)


def _whole(
    dims: Sequence[str], shape: Sequence[int], read: Callable[[Region], np.ndarray]
) -> xr.Variable:
    return lazy_variable(dims, shape, "float32", partial(_fetch_whole, read, shape), outer=True)


def _stack(dims: Sequence[str], shape: Sequence[int], read: ReadLayer, dtype: str) -> xr.Variable:
    fetch = partial(_fetch_layers, read, shape, dtype)
    return lazy_variable(dims, shape, dtype, fetch, outer=True)


def _fetch_whole(
    read: Callable[[Region], np.ndarray], shape: Sequence[int], key: tuple[Any, ...]
) -> np.ndarray:
    region, within = _enclosing(key, shape)
    return _outer(read(region), within)


def _fetch_layers(
    read: ReadLayer, shape: Sequence[int], dtype: str, key: tuple[Any, ...]
) -> np.ndarray:
    absent = np.broadcast_to(np.array(np.nan, dtype), shape[1:])
    wanted = np.arange(shape[0])[key[0]]
    layers = np.empty((wanted.size, *_outer(absent, key[1:]).shape), dtype)
    region, within = _enclosing(key[1:], shape[1:])
    for position, index in enumerate(wanted.flat):
        layer = read(int(index), region)
        layers[position] = _outer(absent[region] if layer is None else layer, within)
    return layers.reshape(wanted.shape + layers.shape[1:])


def _enclosing(key: tuple[Any, ...], shape: Sequence[int]) -> tuple[Region, tuple[Any, ...]]:
    """The least region that holds what an outer index selects, and that index within it."""
    region, within = [], []
    for part, size in zip(key, shape, strict=True):
        wanted = np.arange(size)[part]
        start, stop = (int(wanted.min()), int(wanted.max()) + 1) if wanted.size else (0, 0)
        region.append(slice(start, stop))
        is_slice = isinstance(part, slice)
        within.append(slice(None, None, part.step) if is_slice else wanted - start)
    return tuple(region), tuple(within)


def _outer(array: np.ndarray, key: tuple[Any, ...]) -> np.ndarray:
    """Index each axis on its own; from the last, since an integer removes its axis."""
    for axis in reversed(range(len(key))):
        array = array[(slice(None),) * axis + (key[axis],)]
    return np.asarray(array)

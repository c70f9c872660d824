"""A store as a lazy xarray tree."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from tvsweep._store import inputs
from tvsweep._store.chain import StoredChain
from tvsweep._store.layout import CHECKS, HISTORY, Pixels
from tvsweep._store.root import Store, open_store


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
        one raises OSError. ``/inputs`` holds the images.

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
    dims, count = ("lam", *Pixels(chain.shape).dims), len(chain)
    variables = {"f": _lazy(dims[1:], chain.shape, chain.f, stacked=False)}
    if chain.attrs["pictures"]:
        for name in sorted({"v", *chain.attrs["pictures"]}):
            variables[name] = _lazy(
                dims, (count, *chain.shape), getattr(chain, name), chain.attrs["dtype"]
            )
    variables |= {name: xr.Variable("lam", values) for name, values in chain.curves.items()}
    variables["selected"] = xr.Variable("lam", np.arange(count) == chain.selected)
    for name in HISTORY:
        row = partial(_history_row, chain, name)
        variables[f"history_{name}"] = _lazy(("lam", "check"), (count, CHECKS), row, "float64")
    return xr.Dataset(variables, attrs={**chain.attrs, "image": chain.image})


def _history_row(chain: StoredChain, name: str, index: int) -> np.ndarray:
    return chain.histories[name][index]


def _input_dataset(store: Store, name: str, attrs: dict[str, Any]) -> xr.Dataset:
    shape = attrs["shape"]
    read = partial(inputs.read_input, store.folder, name, shape=shape)
    variables = {
        variable: _lazy(Pixels(shape).dims, shape, partial(read, variable), stacked=False)
        for variable in attrs["variables"]
    }
    return xr.Dataset(variables, attrs=attrs)


def _lazy(
    dims: Sequence[str],
    shape: Sequence[int],
    read: Callable[..., np.ndarray | None],
    dtype: str = "float32",
    *,
    stacked: bool = True,
) -> xr.Variable:
    array = _OnDemand(tuple(shape), np.dtype(dtype), read, stacked)
    return xr.Variable(dims, indexing.LazilyIndexedArray(array))


class _OnDemand(BackendArray):
    """An array that `read()` gives whole or, when stacked, `read(i)` gives a layer at a time."""

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        read: Callable[..., Any],
        stacked: bool,
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self._read, self._stacked = read, stacked

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._fetch)

    def _fetch(self, key: tuple[Any, ...]) -> np.ndarray:
        if not self._stacked:
            return _outer(self._read(), key)
        absent = np.broadcast_to(self.dtype.type(np.nan), self.shape[1:])
        wanted = np.arange(self.shape[0])[key[0]]
        layers = np.empty((wanted.size, *_outer(absent, key[1:]).shape), self.dtype)
        for position, index in enumerate(wanted.flat):
            layer = self._read(int(index))
            layers[position] = _outer(absent if layer is None else layer, key[1:])
        return layers.reshape(wanted.shape + layers.shape[1:])


def _outer(array: np.ndarray, key: tuple[Any, ...]) -> np.ndarray:
    """Index each axis on its own; from the last, since an integer removes its axis."""
    for axis in reversed(range(len(key))):
        array = array[(slice(None),) * axis + (key[axis],)]
    return np.asarray(array)

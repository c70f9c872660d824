"""Arrays that are read on use. This is the only module that uses xarray's private indexing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

Fetch = Callable[[tuple[Any, ...]], np.ndarray]


def lazy_variable(
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: npt.DTypeLike,
    fetch: Fetch,
    *,
    outer: bool = False,
) -> xr.Variable:
    """A variable read by `fetch(key)`, from integers and slices; with `outer`, arrays too."""
    support = indexing.IndexingSupport.OUTER if outer else indexing.IndexingSupport.BASIC
    array = _OnDemand(tuple(shape), np.dtype(dtype), fetch, support)
    return xr.Variable(dims, indexing.LazilyIndexedArray(array))


class _OnDemand(BackendArray):
    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        fetch: Fetch,
        support: indexing.IndexingSupport,
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self._fetch, self._support = fetch, support

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, self._support, self._fetch)

"""Arrays in memory as stacks: bare ones, masked ones, and xarray's, whose axes have names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tvsolve._pipeline_api import letters_of
from tvsweep._core.errors import InputError, one_line
from tvsweep._io.raw import Layout, NoImageError
from tvsweep._io.stack import Index, Stack, is_guess, name_axes, valid_spacing

IN_MEMORY = "array"
_NOT_GREY_OR_RGB = ("P", "PA", "CMYK", "YCbCr", "HSV", "LAB")  # Pillow's modes


def is_array(item: object) -> bool:
    return any(hasattr(item, name) for name in ("__array__", "__array_interface__", "__dlpack__"))


def is_labelled(item: object) -> bool:
    """Whether this is an xarray.DataArray, without the cost of importing xarray."""
    return all(hasattr(type(item), name) for name in ("dims", "attrs", "coords"))


def _chunks_of(item: Any) -> tuple[int, ...] | None:
    """The largest chunk of an array that is read on use, such as Dask's, Zarr's or h5py's."""
    if not isinstance(getattr(item, "dtype", None), np.dtype) or not hasattr(item, "chunks"):
        return None
    if not all(isinstance(size, int) for size in item.shape):  # Dask may not know it yet
        return None
    return tuple(int(np.max(sides)) for sides in item.chunks or ())


def _is_loaded(item: Any) -> bool:
    return is_labelled(item) and {"format", "volume"} <= set(item.attrs)


def loaded_name(item: Any) -> str | None:
    """The name of the file, for an array that `tvsweep.load` made."""
    return str(item.name) if _is_loaded(item) and item.name else None


def to_host(item: Any) -> object:
    """Convert any library's array to NumPy's. A mask is kept, and a lazy array stays unread."""
    if is_labelled(item) or np.ma.isMaskedArray(item) or _chunks_of(item) is not None:
        return item
    if getattr(item, "mode", None) in _NOT_GREY_OR_RGB:
        item = item.convert("RGB")
    if getattr(item, "requires_grad", False):
        item = item.detach()
    try:
        return np.asarray(item)
    except (TypeError, RuntimeError):  # on another device
        try:
            return np.from_dlpack(item, device="cpu")
        except (AttributeError, BufferError, TypeError, RuntimeError) as error:
            raise InputError(
                f"NumPy cannot read this {type(item).__name__} ({one_line(error, 100)}).\n"
                "Convert it to a float32 array on the CPU."
            ) from None


def array_stack(array: Any, axes: str | None = None) -> Stack:
    """The stack of an array in memory. `axes` are given where they are known, as for a sample."""
    if axes is not None:
        spacing = dict.fromkeys("zyx", 1.0) if "z" in axes else {}
        layout = Layout(IN_MEMORY, axes, array.shape, spacing)
        return Stack(layout, array.dtype, partial(_part, array), colour=True, volume=True)
    if is_labelled(array):
        return _labelled_stack(array)
    read = partial(_part, array)
    stack = bare_stack(IN_MEMORY, array.shape, array.dtype, read, np.ma.isMaskedArray(array))
    return replace(stack, chunks=_chunks_of(array) or ())


def bare_stack(
    kind: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    read: Callable[[Index], np.ndarray],
    maskable: bool = False,
) -> Stack:
    """An array whose axes have no stated meaning."""
    _check_numeric(dtype)
    layout = Layout(kind, name_axes(shape), shape)
    return Stack(layout, dtype, read, maskable, colour=True, guessed=True, bare=True)


def _check_numeric(dtype: np.dtype) -> None:
    if dtype.kind not in "buifc":
        raise NoImageError(f"it holds {dtype} data, not numbers.")


def _part(array: Any, index: Index) -> np.ndarray:
    return array[index].values if is_labelled(array) else np.asanyarray(array[index])


def _labelled_stack(array: Any) -> Stack:
    """The stack of a DataArray. One that `tvsweep.load` made is read as its file would be."""
    _check_numeric(array.dtype)
    attrs, known = array.attrs, letters_of(array.dims)
    if array.ndim == 2 and not {*known} <= {"x", "y"}:  # a cut along z, say, is still a picture
        known = [None, None]
    dims = name_axes(array.shape, known)
    loaded = _is_loaded(array)
    if not loaded and "z" not in dims and dims.index("x") < dims.index("y"):
        dims = dims.translate(str.maketrans("xy", "yx"))  # a picture's first axis is its rows
    stated = attrs.get("spacing")
    steps = {
        dim: _step(array, name) or stated[name]
        for dim, name in zip(dims, array.dims, strict=True)
        if isinstance(stated, dict) and name in stated
    }
    kind, unit = (str(attrs["format"]), attrs.get("unit")) if loaded else (IN_MEMORY, None)
    guessed = is_guess(dims, known)
    return Stack(
        Layout(kind, dims, array.shape, valid_spacing(steps), unit, {"in_memory": True}),
        array.dtype,
        partial(_part, array),
        # Arithmetic keeps attributes, but makes floats of another scale.
        full_scale=attrs.get("full_scale") if loaded and array.dtype.kind in "iu" else None,
        colour=bool(attrs.get("colour")) if loaded else True,
        volume=bool(attrs["volume"]) if loaded else "z" in known,
        guessed=guessed,
        bare=guessed,
        chunks=_chunks_of(array) or (),
    )


def _step(array: Any, name: str) -> float | None:
    """The step between an axis's coordinates, which follow slicing as attributes do not."""
    if name not in array.coords or array.sizes[name] < 2 or array[name].dtype.kind != "f":
        return None
    return float(array[name][1] - array[name][0])

"""Bare arrays, from memory or from `.npy` files. Nothing is ever unpickled."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tvsweep._errors import InputError
from tvsweep._images.raw import NoImageError, Raw, Request


def decode_npy(path: Path, request: Request) -> Raw:
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise NoImageError(
                "it holds pickled Python objects, which are never loaded.\nSave a numeric array."
            ) from None
        raise
    raw = from_array(mapped, request)
    raw.values = np.array(raw.values)
    return raw


def from_array(array: np.ndarray, request: Request) -> Raw:
    """One page of an array. Axes whose meaning is in doubt must be named in the request."""
    if array.dtype.kind not in "buifc":
        raise NoImageError(f"it holds {array.dtype} data, not numbers.")
    stack = _as_stack(np.atleast_2d(array) if request.matrix else array, request)
    request.check_size(*stack.shape[1:3])
    request.check_page(len(stack))
    values, notes = stack[request.page], []
    if values.shape[2] == 4 and request.channel_axis is None:
        values = values[..., :3]
        notes.append("the fourth channel was dropped as alpha; image.channel_axis=-1 keeps it")
    return Raw(values, pages=len(stack), notes=notes)


def _as_stack(array: np.ndarray, request: Request) -> np.ndarray:
    """A view with the axes (page, y, x, channel)."""
    shape = array.shape
    if not 2 <= array.ndim <= 4 or array.size == 0:
        raise NoImageError(f"an array of shape {shape} is not an image.\nGive (H, W) or (H, W, C).")
    if array.ndim == 2:
        return array[None, :, :, None]
    page_axis, channel_axis = request.page_axis, request.channel_axis
    if page_axis is None and shape[0] == 1 and (array.ndim == 4 or shape[-1] > 4):
        page_axis = 0 if array.ndim == 4 or channel_axis is None else None
    if channel_axis is None and shape[-1] <= 4 and array.ndim == 3 + (page_axis is not None):
        channel_axis = -1
    named = [axis for axis in (page_axis, channel_axis) if axis is not None]
    distinct = {axis % array.ndim for axis in named if -array.ndim <= axis < array.ndim}
    if not len(named) == len(distinct) == array.ndim - 2:
        raise InputError(
            f"an array of shape {shape} is neither (H, W) nor (H, W, C) with C up to 4.\n"
            "Name its other axes with image.channel_axis=N (colours) or image.page_axis=N (stack)."
        )
    if page_axis is None:
        return np.moveaxis(array, named[0], -1)[None]
    if channel_axis is None:
        return np.moveaxis(array, page_axis, 0)[..., None]
    return np.moveaxis(array, named, [0, -1])

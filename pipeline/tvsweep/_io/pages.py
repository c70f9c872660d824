"""Cuts a stack into pages, along the axes that the user names. One chain solves one page."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tvsweep._core.errors import InputError
from tvsweep._core.regions import Lazy, Region, Sliceable, moved, shape_of
from tvsweep._io.raw import Raw, Request
from tvsweep._io.stack import MOST_COLOURS, Stack, is_guess, name_axes

ReadPage = Callable[[int], Raw]
SLICES_NOTE = "its slices are solved one by one; image.volume=true solves them as one volume"
UNNAMED_NOTE = "its axes have no names"
# A Zarr or HDF5 header can claim any number of pages without storing one.
_MOST_PAGES = 1_000_000


def pages_of(stack: Stack, request: Request) -> ReadPage:
    stack = with_axes(stack, request)
    layout, notes = stack.layout, list(stack.notes)
    shown = layout.shown_dims
    if stack.bare and stack.guessed and ("t" in shown or ("z" in shown and not request.volume)):
        raise InputError(
            f"an array of shape {layout.shape} is neither (H, W) nor (H, W, C) with C up to 4.\n"
            "Name its axes with image.axes=zyx (a volume), image.channel_axis=N (colours) "
            "or image.page_axis=N (a stack)."
        )
    volume = "z" in shown and (stack.volume if request.volume is None else request.volume)
    if stack.guessed and not stack.bare and len(shown) > 2:
        notes.append(f"{UNNAMED_NOTE}, and were taken for {shown}; image.axes sets others")
    if "z" in shown and not volume and request.volume is None and request.page_axis is None:
        notes.append(SLICES_NOTE)
    if request.volume and "z" not in shown and "t" in shown:
        notes.append("it has time points and no z axis, so no volume; image.axes can rename them")
    kept = ("zyx" if volume else "yx") + ("c" if stack.colour and "c" in shown else "")
    count = math.prod(size for dim, size in layout.sizes.items() if dim not in kept)
    if count > _MOST_PAGES:
        raise InputError(f"it has {count:,} pages, over {_MOST_PAGES:,}.\nSave a part of it.")
    return partial(_read_page, replace(stack, notes=tuple(notes)), request, kept, count)


def _read_page(stack: Stack, request: Request, kept: str, count: int, page: int) -> Raw:
    replace(request, page=page).check_page(count)
    layout, sizes, notes = stack.layout, stack.layout.sizes, list(stack.notes)
    apart = [dim for dim in layout.dims if dim not in kept]
    place = np.unravel_index(page, [sizes[dim] for dim in apart]) if apart else ()
    parts = {dim: slice(0, sizes[dim]) for dim in kept}
    parts |= {dim: slice(int(k), int(k) + 1) for dim, k in zip(apart, place, strict=True)}
    parts["y"], parts["x"] = request.window(sizes["y"], sizes["x"])
    if stack.bare and "c" in kept and sizes["c"] == MOST_COLOURS and request.channel_axis is None:
        parts["c"] = slice(0, 3)
        notes.append("the fourth channel was dropped as alpha; image.channel_axis=-1 keeps it")
    lengths = {dim: parts[dim].stop - parts[dim].start for dim in kept}
    start = {dim: parts[dim].start for dim in layout.shown_dims if dim in apart or dim in "yx"}
    chunks = dict(zip(layout.dims, stack.chunks or (), strict=False))
    values: Sliceable = Lazy(
        tuple(lengths.values()),
        partial(_read_region, stack, parts, (*apart, *kept)),
        tuple(chunks.get(dim, 1) for dim in kept),
        stack.dtype,
    )
    if stack.chunks is None or not request.by_region:
        sides = [n for dim, n in lengths.items() if dim != "c" or n > MOST_COLOURS]
        request.check_size(*sides, tiled_axes=0 if stack.chunks is None else 2 + ("z" in kept))
        values = values[()]
    return Raw(values, stack.full_scale, count, notes, "z" in kept, layout, start)


def _read_region(
    stack: Stack, page: dict[str, slice], order: tuple[str, ...], region: Region
) -> np.ndarray:
    """Read part of a page. `order` has the axes that fix the page, and then those of `region`."""
    dims, kept = stack.layout.dims, order[-len(region) :]
    parts = page | dict(zip(kept, moved(region, [page[dim].start for dim in kept]), strict=True))
    values = stack.read(tuple(parts[dim] for dim in dims))
    return values.transpose([dims.index(dim) for dim in order]).reshape(shape_of(region))


def with_axes(stack: Stack, request: Request) -> Stack:
    """The stack with its axes named as the request says. What cannot be obeyed is refused."""
    if request.axes is not None:
        stack = _lettered(stack, request.axes)
    if len(stack.layout.shape) == 2:
        request = replace(request, page_axis=None)  # it is one page, along any axis
    if request.channel_axis is None and request.page_axis is None:
        return stack
    return _numbered(stack, request) if stack.guessed else _confirmed(stack, request)


def _renamed(stack: Stack, dims: str) -> Stack:
    old = stack.layout
    pairs = zip(old.dims, dims, strict=True)
    spacing = {new: old.spacing[was] for was, new in pairs if was in old.spacing and new in "zyx"}
    return replace(stack, layout=replace(old, dims=dims, spacing=spacing))


def _lettered(stack: Stack, axes: str) -> Stack:
    layout, shown = stack.layout, stack.layout.shown_dims
    if len(axes) == len(shown):
        letters = dict(zip(shown, axes, strict=True))
        axes = "".join(letters.get(dim, str(axis)) for axis, dim in enumerate(layout.dims))
    elif len(axes) != len(layout.dims):
        shape = tuple(layout.sizes[dim] for dim in shown)
        raise InputError(
            f"image.axes={axes} does not fit an array of shape {shape}.\n"
            f"Give one letter for each axis, as in image.axes={shown}."
        )
    return replace(
        _renamed(stack, axes),
        colour=stack.colour or "c" not in shown,
        volume=stack.volume or (stack.guessed and "TIFF" not in layout.format),
        guessed=False,
        bare=False,
    )


def _numbered(stack: Stack, request: Request) -> Stack:
    """Name axes of no stated meaning as channels or pages, by their numbers."""
    shape = stack.layout.shape
    known: list[str | None] = [None] * len(shape)
    for key, letter in (("channel_axis", "c"), ("page_axis", "z")):
        if (axis := getattr(request, key)) is None:
            continue
        if not -len(shape) <= axis < len(shape) or known[axis] or known.count(None) < 3:
            raise _unfit(key, axis, f"an array of shape {shape}")
        known[axis] = letter
    dims = name_axes(shape, known)
    guessed = is_guess(dims.replace("c", ""), known)
    return replace(_renamed(stack, dims), colour=True, volume=False, guessed=guessed)


def _confirmed(stack: Stack, request: Request) -> Stack:
    """Join stated axes as channels, or split them into pages. Any but y and x may be."""
    shown = stack.layout.shown_dims
    described = f"an image whose axes are {', '.join(shown)}"

    def letter(key: str, axis: int) -> str:
        if not -len(shown) <= axis < len(shown) or shown[axis] in "yx":
            raise _unfit(key, axis, described)
        return shown[axis]

    pages = None if request.page_axis is None else letter("page_axis", request.page_axis)
    if pages is not None:
        stack = replace(stack, volume=stack.volume and pages != "z")
        stack = replace(stack, colour=stack.colour and pages != "c")
    if request.channel_axis is None:
        return stack
    channels = letter("channel_axis", request.channel_axis)
    if channels == pages or (channels != "c" and "c" in shown):
        raise _unfit("channel_axis", request.channel_axis, described)
    dims = stack.layout.dims.translate(str.maketrans(f"c{channels}", f"{channels}c"))
    return replace(_renamed(stack, dims), colour=True)


def _unfit(key: str, axis: int, what: str) -> InputError:
    return InputError(
        f"image.{key}={axis} does not fit {what}.\n"
        "Leave it out, or name every axis with image.axes."
    )

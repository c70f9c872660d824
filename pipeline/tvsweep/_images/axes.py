"""The user's word on a stack's axes: `image.axes`, `image.channel_axis` and `image.page_axis`."""

from __future__ import annotations

from dataclasses import replace

from tvsweep._errors import InputError
from tvsweep._images.raw import Request
from tvsweep._images.stack import Stack, is_guess, name_axes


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
    """Axes of no stated meaning become channels or pages by their numbers."""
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
    """Of stated axes, any but y and x can be joined as channels, or split into pages."""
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

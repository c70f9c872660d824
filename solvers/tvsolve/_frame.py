"""Moves images between the caller's layout and the solvers' (C, *space)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvsolve._arrays import Array, as_float, host_library, in_library, namespace
from tvsolve._engine.grid import Grid
from tvsolve._errors import number
from tvsolve._labels import is_labelled, labelled_axes, labelled_spacing

_MOST_UNNAMED_CHANNELS = 4


def is_batch(axes: object) -> bool:
    return isinstance(axes, str) and "b" in axes.lower()


def _usual_axes(shape: tuple[int, ...], channel_axis: int | None, name: str) -> str:
    if len(shape) not in (2, 3):
        raise ValueError(
            f"{name} must be (H, W) or (H, W, C), not {shape}: name the axes of anything else, "
            'as in axes="x" for a signal or axes="zyxc" for a volume in colour'
        )
    if channel_axis is None:
        if len(shape) == 3 and shape[2] > _MOST_UNNAMED_CHANNELS:
            raise ValueError(
                f"{name} has shape {shape}, and its last axis is longer than 4: give "
                'axes="zyx" for a volume, or name the axis of the channels with channel_axis='
            )
        return "yxc"[: len(shape)]
    if len(shape) == 2 or channel_axis not in range(-3, 3):
        raise ValueError(f"channel_axis={channel_axis!r} does not fit an image of {shape}")
    return ("cyx", "ycx", "yxc")[channel_axis]


def _named_axes(axes: object, shape: tuple[int, ...], channel_axis: int | None, name: str) -> str:
    letters = axes.lower() if isinstance(axes, str) else ""
    if is_batch(axes):
        raise ValueError(
            f"{name} has the axis b, which only decompose, path, layers, choose and the jobs "
            "take: give one image of the batch at a time"
        )
    if len(set(letters) & set("xyzct")) < len(letters) or not set(letters) - {"c"}:
        raise ValueError(
            f'axes must be distinct letters of x, y, z, t and c, as "zyx", not {axes!r}'
        )
    if len(letters) != len(shape):
        raise ValueError(f"axes={axes!r} needs one letter for each axis of {name}, of {shape}")
    place = letters.find("c")
    if channel_axis is not None and (place < 0 or channel_axis not in (place, place - len(shape))):
        raise ValueError(f"channel_axis={channel_axis} contradicts axes={axes!r}: give only axes")
    return letters


def _grid(spacing: Sequence[float] | None, spatial: str) -> Grid:
    if spacing is None:
        return Grid((1.0,) * len(spatial))
    space = spatial.replace("t", "")
    if np.ndim(spacing) != 1 or len(spacing) not in (len(spatial), len(space)):
        raise ValueError(f"spacing needs a number for each of the axes {space}, not {spacing!r}")
    given = zip(spatial if len(spacing) == len(spatial) else space, spacing, strict=True)
    # An interval of time has no ratio to a length, so a frame counts as the finest pixel.
    steps = {axis: number("spacing", step, 0, strict=True) for axis, step in given if axis != "t"}
    return Grid.spaced([steps.get(axis, min(steps.values(), default=1.0)) for axis in spatial])


@dataclass(frozen=True)
class Frame:
    """The caller's axis layout. The solvers put the channels first, and keep the other order."""

    shape: tuple[int, ...]
    axes: str
    grid: Grid
    library: str | None = None  # the caller's, where its arrays are solved as NumPy's

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        channel_axis: int | None = None,
        name: str = "f",
        axes: str | None = None,
        spacing: Sequence[float] | None = None,
        *,
        timed: bool = False,
    ) -> Frame:
        """The checked layout. Only if `timed` may it have the axis t."""
        if axes is None:
            axes = _usual_axes(shape, channel_axis, name)
        else:
            axes = _named_axes(axes, shape, channel_axis, name)
        if "t" in axes and not timed:
            raise ValueError(f"{name} has the axis t: take one time point after another here")
        if 0 in shape:
            raise ValueError(f"{name} is empty: its shape is {shape}")
        return cls(shape, axes, _grid(spacing, axes.replace("c", "")))

    @property
    def spatial(self) -> str:
        return self.axes.replace("c", "")

    @property
    def spacing(self) -> tuple[float, ...]:
        """The pixel spacing of each spatial axis, relative to the finest."""
        return tuple(1 / weight for weight in self.grid.weights)

    def at_one_time(self) -> Frame:
        """The layout of one time point, or this one if it has no other axis of space."""
        if "t" not in self.axes or self.spatial == "t":
            return self
        shape = tuple(n for n, axis in zip(self.shape, self.axes, strict=True) if axis != "t")
        weights = zip(self.grid.weights, self.spatial, strict=True)
        grid = replace(self.grid, weights=tuple(weight for weight, axis in weights if axis != "t"))
        return replace(self, shape=shape, axes=self.axes.replace("t", ""), grid=grid)

    @property
    def planar_shape(self) -> tuple[int, ...]:
        ordered = tuple(self.shape[k] for k in self._order)
        return ordered if "c" in self.axes else (1, *ordered)

    @property
    def _order(self) -> tuple[int, ...]:
        return tuple(sorted(range(len(self.axes)), key=lambda k: self.axes[k] != "c"))

    def planar(self, image: Array, name: str) -> Array:
        """A (C, *space) view, in floats, of an image of this shape. It may hold NaN."""
        image = as_float(image, name)
        xp = namespace(image)
        if tuple(image.shape) != self.shape:
            raise ValueError(f"{name} has shape {tuple(image.shape)}, but f has {self.shape}")
        if xp.any(xp.isinf(image)):
            raise ValueError(f"{name} has infinite pixels: replace them, with NaN if unknown")
        return xp.permute_dims(image, self._order) if "c" in self.axes else image[None, ...]

    def restore(self, planes: Array, dtype: str) -> Array:
        """Copy a (C, *space) array into the caller's layout and library."""
        xp = namespace(planes)
        if "c" in self.axes:
            image = xp.permute_dims(planes, tuple(np.argsort(self._order).tolist()))
        else:
            image = planes[0, ...]
        if xp is not np:
            return xp.astype(image, getattr(xp, dtype), copy=True)
        if self.axes[-1] == "c":  # stacking is three times as fast as a transposing copy
            image = np.stack(list(planes), axis=-1, dtype=dtype)
        else:
            image = np.array(image, dtype, order="C")
        return in_library(image, self.library) if self.library else image


def layout_of(
    image: Array,
    channel_axis: int | None,
    name: str,
    axes: str | None,
    spacing: Sequence[float] | None,
) -> tuple[str | None, Sequence[float] | None]:
    """The axes and the spacing: those that are given, or else a DataArray's own."""
    if not is_labelled(image):
        return axes, spacing
    axes = labelled_axes(image, channel_axis, name) if axes is None else axes
    if spacing is None and axes is not None:
        spacing = labelled_spacing(image, _named_axes(axes, image.shape, channel_axis, name))
    return axes, spacing


def planar(
    image: Array,
    channel_axis: int | None,
    name: str,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    *,
    timed: bool = False,
) -> tuple[Array, Frame]:
    axes, spacing = layout_of(image, channel_axis, name, axes, spacing)
    floats = as_float(image, name)
    frame = Frame.of(tuple(floats.shape), channel_axis, name, axes, spacing, timed=timed)
    frame = replace(frame, library=host_library(image))
    return frame.planar(floats, name), frame

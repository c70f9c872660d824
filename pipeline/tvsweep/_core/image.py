"""The one image type that goes from a reader, through the store, to a writer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from tvsweep._core.regions import Lazy, Sliceable, mosaic
from tvsweep._core.values import Keywords


class Provenance(TypedDict, total=False):
    """The record of an image's source and scaling. The `image.*` settings join these keys."""

    source: str  # a path, a sample's name, or "array"
    reference: str  # likewise, of the clean image
    page: int
    variable: str
    stored_dtype: str
    scale: float  # pixel = (stored value - offset) / scale
    offset: float
    bits: int  # that a PNG of it should have
    unit: str  # of the spacing
    file: dict[str, Any]  # the fields of its file's `Layout`, and the page's `start` and `step`


@dataclass(frozen=True, slots=True)
class Geometry:
    """The shape of an image, the meaning of its axes, and the size of its pixels."""

    shape: tuple[int, ...]
    axes: str = ""  # "yx", "yxc", "zyx" or "zyxc"; by default a picture's, from its shape
    spacing: tuple[float, ...] | None = None  # of the spatial axes, where it is known
    unit: str | None = None  # of the spacing

    def __post_init__(self) -> None:
        if not self.axes:
            object.__setattr__(self, "axes", "yxc"[: len(self.shape)])

    @property
    def is_volume(self) -> bool:
        return "z" in self.axes

    @property
    def has_channels(self) -> bool:
        return "c" in self.axes

    @property
    def spatial_axes(self) -> str:
        return self.axes.removesuffix("c")

    @property
    def spatial_ndim(self) -> int:
        return 3 if self.is_volume else 2

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        return self.shape[: self.spatial_ndim]

    @property
    def channels(self) -> int:
        return self.shape[-1] if self.has_channels else 1

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes in Zarr and xarray."""
        return tuple("channel" if axis == "c" else axis for axis in self.axes)

    @property
    def relative_spacing(self) -> tuple[float, ...] | None:
        """The spacing over that of the finest axis, or None if all axes are alike."""
        sides = self.spacing or (1,)
        ratios = tuple(float(f"{side / min(sides):.12g}") for side in sides)
        return ratios if max(ratios) > 1 else None

    def without_channels(self) -> Geometry:
        return replace(self, shape=self.spatial_shape, axes=self.spatial_axes)

    def tile(self, side: int | None) -> Geometry:
        """The geometry of the largest tile with this side. With None, the image is one tile."""
        sides = (min(size, side or size) for size in self.spatial_shape)
        return replace(self, shape=(*sides, *self.shape[self.spatial_ndim :]))

    def coordinates(self) -> dict[str, np.ndarray]:
        """The positions of a volume's voxels along each axis. A picture has none."""
        steps = zip("zyx", self.shape, self.spacing or (1, 1, 1), strict=False)
        return {a: np.arange(size) * float(step) for a, size, step in steps if self.is_volume}

    def keywords(self) -> Keywords:
        """The keywords that describe it to the functions of `tvsolve`."""
        spacing = self.relative_spacing
        return {"axes": self.axes, "spacing": spacing} if spacing else {"axes": self.axes}


@dataclass(frozen=True)
class Image:
    """Pixels as they are solved, with the arrays that go with them.

    Arrays are float32, with NaN where a pixel is missing. They may be `Lazy` if the image is solved
    in tiles, and are then cheap to read from a file only from start to end.
    """

    pixels: Sliceable
    geometry: Geometry
    provenance: Provenance = field(default_factory=Provenance)
    position: Mapping[str, int] = field(default_factory=dict)  # a page's z, c and t
    notes: tuple[str, ...] = ()  # warnings from reading it
    clean: Sliceable | None = None  # the user's reference, or else the image before degradation
    cartoon: Sliceable | None = None  # the true cartoon of a generated sample
    tv_weight: Sliceable | None = None  # without a channel axis

    def sample(self) -> Image:
        """The image, or a mosaic of patches from it and its weight if it is never held whole."""
        if not isinstance(self.pixels, Lazy):
            return self
        pixels = mosaic(self.pixels, ndim := self.geometry.spatial_ndim)
        weight = None if self.tv_weight is None else mosaic(self.tv_weight, ndim)
        return Image(pixels, replace(self.geometry, shape=pixels.shape), tv_weight=weight)

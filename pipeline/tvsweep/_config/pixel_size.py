"""The size of an image's pixels, against which a point spread function (PSF) is sampled."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from tvsolve._pipeline_api import converted, symbol_of
from tvsweep._core.image import Geometry, Provenance

_SAME = 0.02  # a PSF this much too wide or narrow does no harm

Sides = tuple[tuple[str, float], ...]  # by axis, where they are known


def in_micrometres(spacing: Mapping[str, float], unit: str | None) -> Sides:
    """The sides of a pixel, or none of them if the unit is no known length."""
    factor = symbol_of(unit) and converted(1, unit, "µm")
    return tuple((a, spacing[a] * factor) for a in "zyx" if factor and a in spacing)


class PixelSize(NamedTuple):
    """An image's pixels as they are solved, after any shrinking."""

    sides: Sides = ()  # in micrometres
    has_unit: bool = False  # without one, `sides` takes the spacing for micrometres
    steps: Sides = ()  # in pixels of its file, for each spatial axis

    @classmethod
    def of(cls, geometry: Geometry, provenance: Provenance) -> PixelSize:
        file = provenance.get("file", {})
        steps = {axis: file.get("step", {}).get(axis, 1.0) for axis in geometry.spatial_axes}
        stated = file.get("spacing", {})
        spacing = {axis: stated[axis] * step for axis, step in steps.items() if axis in stated}
        sides = in_micrometres(spacing, geometry.unit or "µm")
        return cls(sides, geometry.unit is not None, tuple(steps.items()))

    def zooms(self, psf: Sides) -> tuple[float, ...]:
        """A PSF's pixel size over this one along each axis, or nothing if they are the same.

        Where either size is unknown, the PSF is taken to have the pixels of the image's file.
        """
        own, other = dict(self.sides if self.has_unit else ()), dict(psf)
        both = own.keys() & other.keys()
        ratios = [other[a] / own[a] if a in both else 1 / step for a, step in self.steps]
        zooms = tuple(1.0 if math.isclose(each, 1, rel_tol=_SAME) else each for each in ratios)
        return zooms if set(zooms) != {1} else ()

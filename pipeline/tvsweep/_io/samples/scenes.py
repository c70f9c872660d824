"""Generated pictures and volumes, each the sum of a known cartoon and a known texture.

Shapes scale with the image. Textures keep their period in pixels, so that they never alias and
a frequency parameter means the same at every size. Angles run from the x axis toward increasing
row, as `tv_gabor`'s do.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Parts = tuple[np.ndarray, np.ndarray]

# The centre and the semi-axes of each cell, as shares of the volume's sides; then its level.
_CELLS = (
    ((0.5, 0.3, 0.3), (0.32, 0.22, 0.24), 0.5),
    ((0.45, 0.68, 0.62), (0.38, 0.24, 0.28), 0.62),
    ((0.62, 0.24, 0.76), (0.24, 0.14, 0.15), 0.4),
    ((0.3, 0.78, 0.18), (0.16, 0.12, 0.1), 0.75),
)
_NUCLEUS = 0.45  # its share of its cell's axes


class Canvas:
    """Pixel indices `row` and `column`, and pixel centres `y` and `x` in [0, 1]."""

    def __init__(self, height: int, width: int) -> None:
        self.shape = (height, width)
        self.row = np.arange(height, dtype=float)[:, None]
        self.column = np.arange(width, dtype=float)[None, :]
        self.y, self.x = (self.row + 0.5) / height, (self.column + 0.5) / width

    def box(self, top: float, left: float, bottom: float, right: float) -> np.ndarray:
        return (top <= self.y) & (self.y < bottom) & (left <= self.x) & (self.x < right)

    def ellipse(self, y: float, x: float, a: float, b: float, angle: float = 0) -> np.ndarray:
        """The mask of an ellipse whose semi-axis `a` lies along `angle`."""
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        along = (self.x - x) * cos + (self.y - y) * sin
        across = (self.y - y) * cos - (self.x - x) * sin
        return (along / a) ** 2 + (across / b) ** 2 <= 1

    def wave(self, frequency: float, angle: float) -> np.ndarray:
        """A unit cosine of `frequency` cycles a pixel along `angle`."""
        distance = self.column * np.cos(np.radians(angle)) + self.row * np.sin(np.radians(angle))
        return np.cos(2 * np.pi * frequency * distance)

    def paint(self, background: float, *layers: tuple[np.ndarray, float]) -> np.ndarray:
        image = np.full(self.shape, background)
        for mask, level in layers:
            image[mask] = level
        return image


def _shapes(c: Canvas) -> Parts:
    """Piecewise-constant shapes of several sizes and contrasts; no texture."""
    triangle = (c.y < 0.9) & (np.abs(c.x - 0.28) < 0.6 * (c.y - 0.55))
    cartoon = c.paint(
        0.4,
        (c.box(0.1, 0.1, 0.42, 0.45), 0.8),
        (c.box(0.2, 0.21, 0.32, 0.34), 0.55),
        (c.ellipse(0.28, 0.73, 0.17, 0.17), 0.12),
        (triangle, 0.65),
        (c.box(0.69, 0.58, 0.77, 0.92) | c.box(0.56, 0.71, 0.9, 0.79), 0.9),
        (c.ellipse(0.53, 0.52, 0.035, 0.035), 0.2),
    )
    return cartoon, np.zeros(c.shape)


def _square(c: Canvas) -> Parts:
    """One bright square; no texture."""
    return c.paint(0.25, (c.box(0.25, 0.25, 0.75, 0.75), 0.75)), np.zeros(c.shape)


def _stripes(c: Canvas) -> Parts:
    """A plain square and three striped ones: 0.25 cycles a pixel at 0°, 90° and 45°."""
    plain, *striped = (c.box(y, x, y + 0.34, x + 0.34) for y in (0.1, 0.56) for x in (0.1, 0.56))
    cartoon = c.paint(0.45, (plain, 0.85), *zip(striped, (0.7, 0.2, 0.65), strict=True))
    waves = (mask * c.wave(0.25, angle) for mask, angle in zip(striped, (0, 90, 45), strict=True))
    return cartoon, 0.15 * sum(waves, np.zeros(c.shape))


def _tiles(c: Canvas) -> Parts:
    """A plain and a barred square on a grid of eighths; the bars are 2 pixels wide and sharp."""
    plain, barred = c.box(0.125, 0.125, 0.5, 0.5), c.box(0.5, 0.5, 0.875, 0.875)
    bars = 1 - 2 * (c.column // 2 % 2)
    return c.paint(0.3, (plain, 0.8), (barred, 0.6)), 0.2 * barred * bars


def _ellipses(c: Canvas) -> Parts:
    """Textured ellipses (0.25 cycles a pixel at 30° and 120°), a plain one and thin bars."""
    first = c.ellipse(0.3, 0.32, 0.26, 0.16, 30)
    second = c.ellipse(0.64, 0.7, 0.28, 0.16, -55)
    cartoon = c.paint(
        0.5,
        (first, 0.72),
        (second, 0.28),
        (c.ellipse(0.76, 0.24, 0.16, 0.1, -15), 0.85),
        (c.box(0.08, 0.7, 0.26, 0.72) | c.box(0.08, 0.78, 0.26, 0.82), 0.15),
    )
    return cartoon, 0.15 * (first * c.wave(0.25, 30) + second * c.wave(0.25, 120))


def _cone(c: Canvas) -> Parts:
    """A truncated cone from 0 to 1; no texture."""
    radius = np.hypot(c.y - 0.5, c.x - 0.5)
    return np.clip((0.45 - radius) / 0.35, 0, 1), np.zeros(c.shape)


def _ridges(c: Canvas) -> Parts:
    """A whorl of ridges about 6 pixels apart, with forks, on a dark fingertip."""
    finger = c.ellipse(0.5, 0.5, 0.37, 0.46)
    place = c.column + 1j * c.row

    def offset(y: float, x: float) -> np.ndarray:
        return place - complex(x * c.shape[1] + 0.25, y * c.shape[0] + 0.25)

    core = offset(0.45, 0.5)
    radius = np.hypot(core.real, 0.8 * core.imag) * (1 + 0.07 * np.sin(3 * np.angle(core)))
    # Each turn of phase around a point ends or forks one ridge there.
    forks = ((0.45, 0.5, 1), (0.25, 0.35, 1), (0.7, 0.62, -1), (0.6, 0.27, -1), (0.35, 0.72, 1))
    phase = 2 * np.pi * radius / 6 + sum(turn * np.angle(offset(y, x)) for y, x, turn in forks)
    return c.paint(0.85, (finger, 0.45)), 0.28 * finger * np.cos(phase)


def _engraving(c: Canvas) -> Parts:
    """A bust shaded by nearly horizontal lines, 4 pixels apart, before cross-hatching."""
    oval = c.ellipse(0.5, 0.5, 0.42, 0.47)
    coat = c.ellipse(0.98, 0.5, 0.36, 0.3) & oval
    head = c.ellipse(0.42, 0.5, 0.19, 0.26)
    features = c.ellipse(0.39, 0.42, 0.035, 0.018) | c.ellipse(0.39, 0.58, 0.035, 0.018)
    features |= c.box(0.56, 0.44, 0.575, 0.56) | c.box(0.41, 0.494, 0.51, 0.506)
    cartoon = c.paint(0.9, (oval, 0.42), (coat, 0.2), (head, 0.72), (features, 0.15))
    bulge = 0.02 * c.shape[0] * np.cos(np.pi * (c.x - 0.5) / 0.38)
    lines = (head & ~features) * np.cos(np.pi * (c.row + bulge) / 2)
    hatching = (oval & ~head & ~coat) * (c.wave(0.2, 45) + c.wave(0.2, 135))
    return cartoon, 0.16 * lines + 0.07 * hatching


def _mosaic(c: Canvas) -> Parts:
    """Coloured shapes with a texture in brightness, one in hue and one in both."""
    regions = (
        (c.box(0.08, 0.08, 0.46, 0.52), (0.78, 0.25, 0.2), c.wave(0.25, 0), (0.14, 0.05, 0.04)),
        (c.ellipse(0.3, 0.76, 0.17, 0.2), (0.9, 0.8, 0.25), c.wave(0, 0), (0, 0, 0)),
        (c.ellipse(0.73, 0.28, 0.2, 0.19), (0.25, 0.6, 0.3), c.wave(0.2, 60), (0.12, -0.05, 0)),
        (c.box(0.58, 0.56, 0.92, 0.92), (0.2, 0.3, 0.75), c.wave(0.25, 90), (0.12, 0.12, 0.12)),
    )
    cartoon, texture = np.full((*c.shape, 3), (0.55, 0.55, 0.6)), np.zeros((*c.shape, 3))
    for mask, colour, wave, tint in regions:
        cartoon[mask] = colour
        texture[mask] = wave[mask][:, None] * tint
    return cartoon, texture


SCENES: dict[str, Callable[[Canvas], Parts]] = {
    "shapes": _shapes,
    "square": _square,
    "stripes": _stripes,
    "tiles": _tiles,
    "ellipses": _ellipses,
    "cone": _cone,
    "ridges": _ridges,
    "engraving": _engraving,
    "mosaic": _mosaic,
}


def _cells(depth: int, height: int, width: int) -> Parts:
    """Four cells with bright nuclei. The two large ones have a grain of 0.25 cycles a voxel."""
    shape = (depth, height, width)
    indices = np.indices(shape, sparse=True)
    places = [(index + 0.5) / side for index, side in zip(indices, shape, strict=True)]
    z, y, x = indices
    grains = [np.cos(np.pi / 2 * (z + x)), np.cos(np.pi / 2 * z) * np.cos(np.pi / 2 * y), 0, 0]
    cartoon, texture = np.full(shape, 0.15), np.zeros(shape)
    for (centre, radii, level), grain in zip(_CELLS, grains, strict=True):
        reach = sum(((p - c) / r) ** 2 for p, c, r in zip(places, centre, radii, strict=True))
        cartoon[reach <= 1], cartoon[reach <= _NUCLEUS**2] = level, 0.9
        texture = np.where(reach <= 1, 0.12 * grain * (reach > _NUCLEUS**2), texture)
    return cartoon, texture


VOLUMES: dict[str, Callable[[int, int, int], Parts]] = {"cells": _cells}

"""An image as the jobs see it: on the host, and scaled to a contrast near 1."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tvsolve._arrays import to_host
from tvsolve._frame import Frame
from tvsolve._operators.resampling import cell_means
from tvsolve._problem import Problem
from tvsolve._selection.noise import Noise

_LEAST_DETAIL = 0.03  # of the channels' mean variance: one with less is all but empty
_CELL = 4  # pixels a side, whose means hold the detail with little of the noise


@dataclasses.dataclass(frozen=True)
class Normalised:
    """An image on the host, divided by the power of two that brings its contrast nearest to 1.

    That division is exact, so photon counts are still recognised after it.
    """

    planes: np.ndarray  # (C, *space), with NaN where pixels are missing
    scale: float
    frame: Frame  # of `planes`
    threads: int

    @classmethod
    def of(cls, problem: Problem, scale: float | None = None) -> Normalised:
        scale = scale or 2.0 ** round(math.log2(problem.contrast or 1))
        planes = to_host(problem.with_holes(problem.f)) / scale
        frame = Frame(planes.shape, "c" + problem.frame.spatial, problem.grid)
        return cls(planes, scale, frame, problem.threads)

    @classmethod
    def joined(cls, frames: Sequence[Normalised]) -> Normalised:
        """Time points of one scale, end to end along their first axis."""
        if len(frames) == 1:
            return frames[0]
        planes = np.concatenate([each.planes for each in frames], axis=1)
        frame = dataclasses.replace(frames[0].frame, shape=planes.shape)
        return dataclasses.replace(frames[0], planes=planes, frame=frame)

    def centred(self) -> tuple[Problem, np.ndarray]:
        """The problem in float32 with each channel's mean subtracted, and those means."""
        means = np.nanmean(self.planes, tuple(range(1, self.planes.ndim)), float, keepdims=True)
        means = means.astype(self.planes.dtype)
        planes = (self.planes - means).astype(np.float32, copy=False)
        return Problem(planes, self.frame, self.threads), means

    def layout(self) -> dict[str, Any]:
        """The layout and thread options for a solve of `planes`."""
        return {"axes": self.frame.axes, "spacing": self.frame.spacing, "threads": self.threads}

    def part(self, index: tuple[slice, ...]) -> Normalised:
        """Select some channels, or a region."""
        planes = self.planes[index]
        frame = dataclasses.replace(self.frame, shape=planes.shape)
        return dataclasses.replace(self, planes=planes, frame=frame)

    def filled(self) -> np.ndarray:
        """A copy of `planes` in which each missing pixel has the value of the nearest known one."""
        return np.array(Problem(self.planes, self.frame).f)

    def pictures(self, plane: np.ndarray) -> np.ndarray:
        """A view of one channel's array whose last axes are y and x, if it has both."""
        axes = self.frame.spatial
        if not {"y", "x"} <= set(axes):
            return plane
        return np.moveaxis(plane, (axes.index("y"), axes.index("x")), (-2, -1))

    def frame_weights(self) -> list[float]:
        """The weights of the axes within one time point, which is 0 for t."""
        weights = zip(self.frame.grid.weights, self.frame.spatial, strict=True)
        return [0.0 if axis == "t" and self.planes.ndim > 2 else w for w, axis in weights]

    @functools.cached_property
    def _fitted_noise(self) -> Noise:
        return Noise.fit(self.planes)

    def noise(self, sigma: float | None) -> Noise:
        """The noise model: white with this deviation, in the caller's units, or else fitted."""
        if sigma is None:
            return self._fitted_noise
        return Noise.white(sigma / self.scale, len(self.planes))

    def describe(self, noise: Noise) -> str:
        """Describe the noise in a phrase for the recipe."""
        sigma = f"deviation {noise.sigma(self.planes) * self.scale:.3g}"
        if not noise.fitted:
            return f"white noise of the given {sigma}"
        kind = "noise"
        if noise.counts:
            kind = "photon noise"
        elif any(line.gain for line in noise.lines):
            kind = "signal-dependent noise"
        return f"{'correlated ' if noise.neighbours else ''}{kind} of measured {sigma}"

    def variances(self, noise: Noise) -> np.ndarray:
        """The mean variance of each channel's noise."""
        lines = zip(noise.lines, self.planes, strict=True)
        return np.array([np.nanmean(line.at(plane)) for line, plane in lines])

    def shared_detail(self, variances: np.ndarray) -> float:
        """The share of three channels' detail that is in their mean, or 0 if one has only noise."""
        sides = [min(_CELL, n) for n in self.planes.shape[1:]]
        cells = cell_means(self.planes, sides)
        steps = np.hstack([np.diff(cells, axis=k).reshape(3, -1) for k in range(1, cells.ndim)])
        steps = steps[:, np.isfinite(steps).all(axis=0)].astype(float)
        if not steps.size:  # too small, or too full of holes, to tell
            return 1.0
        covariance = steps @ steps.T / steps.shape[1] - np.diag(2 * variances / math.prod(sides))
        detail = covariance.diagonal()
        if detail.min() <= max(_LEAST_DETAIL * detail.mean(), 0):
            return 0.0
        return float(covariance.sum() / (3 * detail.sum()))

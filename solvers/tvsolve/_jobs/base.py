"""The base of the jobs, which are models whose λ is a strength, for images in any units."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from tvsolve._arrays import Array, to_host, unscaled
from tvsolve._certificates.score import Account, Score
from tvsolve._continuation import Continuation
from tvsolve._errors import number
from tvsolve._filter import DirectModel
from tvsolve._frame import Frame
from tvsolve._problem import Problem
from tvsolve._result import Result
from tvsolve._selection.noise import Noise

_MOST_STRENGTH = 100.0  # far beyond a flat picture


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
    def of(cls, problem: Problem) -> Normalised:
        scale = 2.0 ** round(math.log2(problem.contrast or 1))
        planes = to_host(problem.with_holes(problem.f)) / scale
        frame = Frame(planes.shape, "c" + problem.frame.spatial, problem.grid)
        return cls(planes, scale, frame, problem.threads)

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

    def noise(self, sigma: float | None) -> Noise:
        """The noise model: white with this deviation, in the caller's units, or else fitted."""
        if sigma is None:
            return Noise.fit(self.planes)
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


@dataclasses.dataclass(eq=False)
class Job(DirectModel):
    """A model that measures the image, and then runs other models at a λ that it picks."""

    lam_meaning = "the strength: 1 is the job's own choice, and 2 is smoother"
    lam_conversion = "λ is a strength, and has no units."
    grid = (0.25, 4.0, 5)
    rule = "nominal"
    is_job = True
    yields_name = True

    def checked_lam(self, lam: float) -> float:
        if lam > _MOST_STRENGTH:
            raise ValueError(
                f"strength is 1 by default, and at most {_MOST_STRENGTH:g}, not {lam:g}"
            )
        return lam

    def restore(self, image: Normalised, strength: float, problem: Problem) -> Score:
        """Run the job, in the units of `image`. `problem.once` caches work across strengths."""
        raise NotImplementedError

    def solved(self, problem: Problem, lam: float, method: str) -> Score:
        if problem.tv == 0:
            return unchanged(problem.f, "it is constant")._replace(energy=0.0)
        image = problem.once("normalised", lambda: Normalised.of(problem))
        score, work = self.restore(image, lam, problem), problem.workspace(problem.dtype)
        u, ku = (None if x is None else work.copy(x * image.scale) for x in (score.u, score.ku))
        energy, bound = score.energy * image.scale, score.bound * image.scale
        return score._replace(u=u, ku=ku, energy=energy, bound=bound)


def unchanged(f: Array, reason: str) -> Score:
    return Score(math.nan, f, account=Account(f"The image was left as it is, since {reason}."))


def run_job(job: type[Job], f: Array, strength: float, **options: Any) -> Result:
    """Run a job on an image, without scaling its integers."""
    strength = number("strength", strength, 0)
    continuation = Continuation(unscaled(f, "f"), job, **options)
    return continuation.solve(continuation.checked(strength))

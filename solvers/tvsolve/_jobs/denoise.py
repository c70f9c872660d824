"""The job that takes the noise out of an image."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsolve._arrays import Array
from tvsolve._certificates.score import Account, Score
from tvsolve._configure import MOST_AXES
from tvsolve._continuation import Continuation
from tvsolve._errors import NotApplicableError, number, one_of
from tvsolve._frame import Frame
from tvsolve._jobs.base import Job, Measures, Normalised, run_job, unchanged
from tvsolve._jobs.blending import LAMS, TIME_LAMS, blend, is_movie, lam_unit
from tvsolve._jobs.hot_pixels import mend_impulses
from tvsolve._jobs.rician import RicianNoise, rician_sigma
from tvsolve._jobs.speckle import exponential, logarithm
from tvsolve._jobs.spots import refit_spots
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._result import Result
from tvsolve._selection.noise import Noise
from tvsolve._selection.noise_level import VarianceLine

NOISES = ("auto", "rician", "speckle", "impulse")
_MOST_NOISE_RATIO = 3.0  # between colours, which are solved at one λ
_MOST_NEGATIVE = 0.01  # of the pixels of a magnitude: resampling leaves a few
_EXTRA_LAM = 0.5  # in deviations of the noise, for each unit of strength above 1
_EXTRA_TOL = 1e-3


class _Denoised(NamedTuple):
    u: np.ndarray
    steps: int
    spots: int  # that were refitted


@register
class Denoise(Job):
    """The job `tvsolve.denoise` as a model, whose λ is the strength.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> f = np.random.default_rng(0).normal(0.5, 0.1, (64, 64))
    >>> bool(tvsolve.decompose(f, "denoise", 1).u.std() < 0.02)
    True
    """

    name = "denoise"
    summary = "A job: measures the noise, and blends several λ of rof to suit each place"
    formula = "a blend of rof's cartoons, with the weights of the least local SURE"
    cost = 20.0
    memory = 40.0

    sigma: float | None = None
    noise: str = "auto"

    def __post_init__(self) -> None:
        self.noise = one_of("noise", self.noise, NOISES)
        if self.sigma is not None:
            self.sigma = number("sigma", self.sigma, 0)
            if self.noise == "speckle":
                raise ValueError(
                    "speckle grows with the signal, so it has no sigma: leave that out"
                )

    def spans_time(self, frame: Frame) -> bool:
        return frame.grid.ndim <= MOST_AXES

    def couples(self, problem: Problem) -> bool:
        if problem.shape[0] != 3 or self.noise != "auto":
            return False
        image = self.normalised(problem)
        variances = image.variances(image.noise(self.sigma))
        is_alike = variances.max() < _MOST_NOISE_RATIO**2 * variances.min()
        return bool(is_alike) and image.shared_detail(variances) > self.least_shared

    def _solved_image(self, image: Normalised) -> Normalised:
        if self.noise != "auto" and (share := np.mean(image.planes < 0)) > _MOST_NEGATIVE:
            raise NotApplicableError(
                f"{self.noise} noise is for magnitudes, and {share:.0%} of f is negative: undo its "
                "offset or its decibels, set such pixels to NaN, or leave noise at auto"
            )
        return logarithm(image) if self.noise == "speckle" else image

    def measure(self, frames: Sequence[Normalised]) -> Measures:
        if self.noise == "impulse":
            return {}
        image = self._solved_image(Normalised.joined(frames))
        noise = image.noise(self.sigma)
        if self.noise == "rician" and noise.fitted:
            line = VarianceLine(rician_sigma(image.planes[0], noise) ** 2)
            noise = Noise((line,), noise.neighbours)
        phrase = image.describe(noise)
        if self.noise == "rician":
            phrase = f"Rician noise of {phrase.partition(' of ')[2]}"
        elif self.noise == "speckle":
            phrase = f"Speckle, whose logarithm has {phrase},"
        return {
            "noise": dataclasses.asdict(noise),
            "unit": lam_unit(image, noise),
            "phrase": phrase[0].upper() + phrase[1:],
        }

    def _denoised(self, image: Normalised, noise: Noise, unit: float) -> _Denoised:
        u, steps = blend(image, noise, unit)
        if len(u) > 1 or self.noise != "auto" or not steps:
            return _Denoised(u, steps, 0)
        deviation = np.sqrt(noise.lines[0].at(u[0]).clip(unit**2 / 4))
        refitted, spots = refit_spots(image, u[0], deviation)
        bounded = refitted.clip(np.nanmin(image.planes), np.nanmax(image.planes))
        return _Denoised(bounded[None], steps, spots)

    def _mend(self, image: Normalised, strength: float) -> Score:
        if not strength:
            return unchanged(image.filled(), "the strength is 0")
        u, count = mend_impulses(image, self.sigma, strength)
        recipe = (
            f"Impulses were sought at strength {strength:g}, as pixels that stand out from their "
            f"neighbours. {count:,} of {u.size:,} pixels were found and filled in as missing by "
            "total variation (rof), and the others were left as they are."
        )
        return Score(math.nan, u, account=Account(recipe))

    def restore(self, image: Normalised, strength: float, problem: Problem) -> Score:
        if self.noise == "impulse":
            return self._mend(image, strength)
        measures, solved = self.measures(image, problem), self._solved_image(image)
        noise = (RicianNoise if self.noise == "rician" else Noise).restored(measures["noise"])
        unit, notes = measures["unit"], ""
        u, steps, spots = problem.once("blend", lambda: self._denoised(solved, noise, unit))
        if not steps:
            return unchanged(image.filled(), "it has no noise")
        if spots:
            notes += f" Small bright spots ({spots:,}) were refitted to their integral in the data."
        if strength > 1:
            lam = _EXTRA_LAM * (strength - 1) * unit
            u, more = _smoothed(u, solved, lam)
            steps += more
            notes += f" The blend was smoothed by rof at λ = {lam * solved.scale:.3g}."
        if isinstance(noise, RicianNoise):
            u = noise.signal(u)
            notes += " The mean of the Rice distribution was then inverted."
        elif self.noise == "speckle":
            u = exponential(u, image)
            notes += " That was done to the logarithm, whose bias was then removed."
        if strength < 1:
            u = u + (1 - strength) * np.nan_to_num(image.planes - u)
            notes += f" Of what was removed, {1 - strength:.0%} was put back."
        blended = _describe_blend(solved, unit)
        recipe = f"{measures['phrase']} was removed at strength {strength:g}: {blended}.{notes}"
        return Score(math.nan, u, account=Account(recipe, steps))


def _smoothed(u: np.ndarray, image: Normalised, lam: float) -> tuple[np.ndarray, int]:
    """A blend after `rof`, and the steps. A movie's frames are smoothed apart, against trails."""
    if not is_movie(image.frame):
        result = Continuation(u, "rof", tol=_EXTRA_TOL, **image.layout()).solve(lam)
        return result.u, result.iterations
    axis = image.frame.axes.index("t")
    single = dataclasses.replace(image, frame=image.frame.at_one_time())
    frames, steps = zip(*(_smoothed(x, single, lam) for x in np.unstack(u, axis=axis)), strict=True)
    return np.stack(frames, axis), sum(steps)


def _describe_blend(image: Normalised, unit: float) -> str:
    first, last = (lam * unit * image.scale for lam in (LAMS[0], LAMS[-1]))
    in_time = ""
    if is_movie(image.frame):
        weights = " and ".join(f"{weight:g}" for weight in TIME_LAMS)
        in_time = f" in each frame, others across time with weights of {weights}"
    return (
        f"total-variation solutions (rof) at {len(LAMS)} values of λ from {first:.3g} to "
        f"{last:.3g}{in_time}, and smoothed copies of them, were blended"
        f"{' in opponent colours' if len(image.planes) > 1 else ''} with the local weights that "
        "minimise Stein's unbiased risk estimate"
    )


def denoise(
    f: Array,
    sigma: float | None = None,
    strength: float = 1,
    *,
    noise: str = "auto",
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    threads: int = 1,
) -> Result:
    """Take the noise out of an image. One that has none comes back almost unchanged.

    Parameters
    ----------
    f, channel_axis, axes, spacing, threads
        As for `decompose`, except that integers are not scaled. Along the axis `t`, one model of
        the noise and one λ serve all the frames, which help each other wherever nothing moves.
    sigma
        The deviation of white noise, in the units of `f`. By default the noise is measured, and
        may then grow with the signal, as photon noise does, and be correlated between pixels.
    strength
        1 aims at the least error. Less keeps some of the noise, and more is smoother.
    noise
        "auto" covers Gaussian and photon noise. "rician" is that of MRI magnitudes, and `sigma` is
        then the deviation of their real and imaginary parts. "speckle" multiplies the signal, as in
        radar and ultrasound. "impulse" fills in hot and dead pixels and salt and pepper, and leaves
        all other pixels exactly as they are; a larger strength finds fainter ones.

    Returns
    -------
    Result
        The image `u` and the noise `v` are floats in the units of `f`. `recipe` says what was
        measured and done.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> clean = np.kron([[20.0, 80.0]], np.ones((64, 32)))
    >>> counts = np.random.default_rng(0).poisson(clean)
    >>> bool(abs(tvsolve.denoise(counts).u - clean).mean() < 1)
    True
    """
    layout = {"channel_axis": channel_axis, "axes": axes, "spacing": spacing, "threads": threads}
    return run_job(Denoise, f, strength, sigma=sigma, noise=noise, **layout)

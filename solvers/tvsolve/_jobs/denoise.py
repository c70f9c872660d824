"""The job that takes the noise out of an image."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tvsolve._arrays import Array
from tvsolve._certificates.score import Account, Score
from tvsolve._continuation import Continuation
from tvsolve._errors import number
from tvsolve._jobs.base import Job, Normalised, run_job, unchanged
from tvsolve._jobs.blending import LAMS, Blend, blend
from tvsolve._models.registry import register
from tvsolve._operators.resampling import cell_means
from tvsolve._problem import Problem
from tvsolve._result import Result
from tvsolve._selection.noise import Noise

# Three channels are the colours of one scene if their noise is alike, and this much of their detail
# is in their mean. Photographs have 0.8 or more, and unrelated stains have a third.
_MOST_NOISE_RATIO, _LEAST_SHARED = 3.0, 0.6
_CELL = 4  # pixels a side, whose means hold the detail with little of the noise
_EXTRA_LAM = 0.5  # in deviations of the noise, for each unit of strength above 1
_EXTRA_TOL = 1e-3


def _is_colour(image: Normalised, noise: Noise) -> bool:
    """Whether most of the detail that stands above the noise is shared by three channels."""
    if len(image.planes) != 3:
        return False
    lines = zip(noise.lines, image.planes, strict=True)
    variances = np.array([np.nanmean(line.at(plane)) for line, plane in lines])
    if variances.max() >= _MOST_NOISE_RATIO**2 * variances.min():
        return False
    sides = [min(_CELL, n) for n in image.planes.shape[1:]]
    cells = cell_means(image.planes, sides)
    steps = np.concatenate([np.diff(cells, axis=k).reshape(3, -1) for k in range(1, cells.ndim)], 1)
    steps = steps[:, np.isfinite(steps).all(axis=0)].astype(float)
    if not steps.size:  # too small, or too full of holes, to tell
        return True
    covariance = steps @ steps.T / steps.shape[1] - np.diag(2 * variances / math.prod(sides))
    return bool(covariance.sum() >= _LEAST_SHARED * 3 * covariance.trace())


def _denoised(image: Normalised, noise: Noise) -> tuple[Blend, bool]:
    """Denoise colours jointly and other channels one by one. Also returns whether it is colour."""
    if _is_colour(image, noise):
        return blend(image, noise), True
    noises = [dataclasses.replace(noise, lines=(line,), channels=()) for line in noise.lines]
    blends = [blend(image.part((slice(k, k + 1),)), each) for k, each in enumerate(noises)]
    u, steps = np.concatenate([each.u for each in blends]), sum(each.steps for each in blends)
    return Blend(u, max(each.unit for each in blends), steps), False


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

    def __post_init__(self) -> None:
        if self.sigma is not None:
            self.sigma = number("sigma", self.sigma, 0)

    def restore(self, image: Normalised, strength: float, problem: Problem) -> Score:
        noise = problem.once("noise", lambda: image.noise(self.sigma))
        done, is_colour = problem.once("blend", lambda: _denoised(image, noise))
        if not done.unit:
            return unchanged(done.u, "it has no noise")
        u, steps, unit, extra = done.u, done.steps, done.unit * image.scale, ""
        if strength < 1:
            u = u + (1 - strength) * np.nan_to_num(image.planes - u)
            extra = f", and {1 - strength:.0%} of what was removed was put back"
        elif strength > 1:
            lam = _EXTRA_LAM * (strength - 1) * done.unit
            smoother = Continuation(u, "rof", tol=_EXTRA_TOL, **image.layout()).solve(lam)
            u, steps = smoother.u, steps + smoother.iterations
            extra = f", and the blend was smoothed by rof at λ = {lam * image.scale:.3g}"
        channels = ", channel by channel," if len(u) > 1 else ""
        recipe = (
            f"{image.describe(noise).capitalize()} was removed at strength {strength:g}: total-"
            f"variation solutions (rof) at {len(LAMS)} values of λ from {LAMS[0] * unit:.3g} to "
            f"{LAMS[-1] * unit:.3g}, and smoothed copies of them, were blended"
            f"{' in opponent colours' if is_colour else channels} with the local weights that "
            f"minimise Stein's unbiased risk estimate{extra}."
        )
        return Score(math.nan, u, account=Account(recipe, steps))


def denoise(
    f: Array,
    sigma: float | None = None,
    strength: float = 1,
    *,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    threads: int = 1,
) -> Result:
    """Take the noise out of an image. One that has none comes back almost unchanged.

    Parameters
    ----------
    f, channel_axis, axes, spacing, threads
        As for `decompose`, except that integers are not scaled.
    sigma
        The deviation of white noise, in the units of `f`. By default the noise is measured, and
        may then grow with the signal, as photon noise does, and be correlated between pixels.
    strength
        1 aims at the least error. Less keeps some of the noise, and more is smoother.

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
    return run_job(Denoise, f, strength, sigma=sigma, **layout)

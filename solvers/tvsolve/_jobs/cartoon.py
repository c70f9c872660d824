"""The job that takes the texture out of an image."""

from __future__ import annotations

import math
from collections.abc import Sequence

from tvsolve._arrays import Array
from tvsolve._certificates.score import Account, Score
from tvsolve._errors import number
from tvsolve._jobs.base import Job, Normalised, run_job, unchanged
from tvsolve._jobs.texture_removal import separate, sigma_for
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._result import Result
from tvsolve._texture import Texture, find_textures

_PERIODS = (2.0, 200.0)  # the shortest that a grid can hold, and what rtv's widest blur cancels


def _listed(values: Sequence[float]) -> str:
    *first, last = (f"{value:.3g}" for value in values)
    return f"{', '.join(first)} and {last}" if first else last


@register
class Cartoon(Job):
    """The job `tvsolve.cartoon` as a model, whose λ is the strength.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> edge = np.repeat([0.0, 1.0], 100)
    >>> u = tvsolve.decompose(edge + 0.2 * np.sin(np.arange(200)), "cartoon", 1, axes="x").u
    >>> bool(abs(u - edge).mean() < 0.01)
    True
    """

    name = "cartoon"
    summary = "A job: finds the scales of the textures, and takes them out"
    formula = "rtv at the texture's own scale, refined by a filter that is learnt from the texture"
    cost = 60.0
    memory = 36.0
    least_shared = 0.0  # the colours of a drawing may be unrelated, and still have the same edges

    period: float | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            self.period = number("period", self.period, _PERIODS[0])
            if self.period > _PERIODS[1]:
                raise ValueError(f"period is in pixels, up to {_PERIODS[1]:g}: shrink the image")

    def _textures(self, problem: Problem) -> list[Texture]:
        if self.period is None:
            return find_textures(problem.f, problem.grid.weights)
        return [Texture.everywhere(self.period, problem.shape[1:])]

    def _describe(self, textures: Sequence[Texture]) -> str:
        periods = [texture.period for texture in textures if texture.salience.any()]
        if not periods:
            return "No texture with a period of its own was found, so only grain"
        known = "measured" if self.period is None else "given"
        noun = "periods" if periods[1:] else "period"
        return f"Texture with the {known} {noun} of {_listed(periods)} pixels"

    def restore(self, image: Normalised, strength: float, problem: Problem) -> Score:
        centred, means = image.centred()
        if not strength:
            return unchanged(centred.f + means, "the strength is 0")
        textures = problem.once("textures", lambda: self._textures(centred))
        done = separate(centred, textures, strength)
        first, last = (lam * image.scale for lam in done.lams)
        recipe = (
            f"{self._describe(textures)} was removed at strength {strength:g} by "
            f"{done.rounds[0]} rounds of relative total variation (rtv, σ = "
            f"{_listed(sorted({sigma_for(texture.period) for texture in textures}))}, median λ = "
            f"{first:.3g}), and {done.rounds[1]} more with a TV-Hilbert filter learnt from the "
            f"local spectrum of the texture (median λ = {last:.3g})."
        )
        return Score(math.nan, done.u + means, account=Account(recipe, done.steps))


def cartoon(
    f: Array,
    period: float | None = None,
    strength: float = 1,
    *,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    threads: int = 1,
) -> Result:
    """Take the texture out of an image, and keep its shapes, edges and lettering.

    Parameters
    ----------
    f, channel_axis, axes, spacing, threads
        As for `decompose`, except that integers are not scaled.
    period
        The distance in pixels over which the texture repeats. By default it is measured, and
        different regions may have different periods.
    strength
        A larger value gives a smoother `u`.

    Returns
    -------
    Result
        The cartoon `u` and the texture `v` are floats in the units of `f`. `recipe` says what was
        measured and done.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> y, x = np.mgrid[:128, :128]
    >>> disc = 100.0 + 80 * (np.hypot(y - 64, x - 64) < 30)
    >>> result = tvsolve.cartoon(disc + 20 * np.sin(x / 2))
    >>> bool(abs(result.u - disc).mean() < 1)
    True
    """
    layout = {"channel_axis": channel_axis, "axes": axes, "spacing": spacing, "threads": threads}
    return run_job(Cartoon, f, strength, period=period, **layout)

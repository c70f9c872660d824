"""The job that takes the stripes out of an image."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tvsolve._arrays import Array
from tvsolve._certificates.score import Account, Score
from tvsolve._errors import NotApplicableError, number
from tvsolve._frame import Frame
from tvsolve._jobs.base import Job, Measures, Normalised, run_job, unchanged
from tvsolve._jobs.stripe_angle import find_angle
from tvsolve._jobs.stripes import fit_stripes
from tvsolve._models.registry import register
from tvsolve._problem import Problem
from tvsolve._result import Result

_SEARCHED_PICTURES = 5  # evenly spaced slices or frames, whose stripes share one angle


@register
class Destripe(Job):
    """The job `tvsolve.destripe` as a model, whose λ is the strength.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> f = np.random.default_rng(0).normal(0.5, 0.1, 64) * np.ones((64, 1))
    >>> bool(tvsolve.decompose(f, "destripe", 1).u.std() < 0.04)
    True
    """

    name = "destripe"
    summary = "A job: finds the angle of stripes, and takes them out"
    formula = "a robust TV(u) + ⟨v, S⁻¹v⟩/(2λ), where v is smooth along the stripes"
    cost = 100.0
    memory = 40.0

    angle: float | None = None

    def __post_init__(self) -> None:
        if self.angle is not None:
            self.angle = number("angle", self.angle)

    def lay_out(self, frame: Frame, needs: frozenset[str]) -> None:
        super().lay_out(frame, needs)
        if frame.grid.ndim < 2:
            raise NotApplicableError("destripe needs a picture, and a signal has no stripes")

    def couples(self, problem: Problem) -> bool:
        return False  # each band of a sensor has stripes of its own

    def measure(self, frames: Sequence[Normalised]) -> Measures:
        views = [each.pictures(each.filled()[0]) for each in frames]
        pictures = [view[index] for view in views for index in np.ndindex(view.shape[:-2])]
        count = min(len(pictures), _SEARCHED_PICTURES)
        chosen = [pictures[(2 * k + 1) * len(pictures) // (2 * count)] for k in range(count)]
        return {"angle": find_angle(chosen, self.angle)}

    def restore(self, image: Normalised, strength: float, problem: Problem) -> Score:
        u = image.filled()
        if not strength:
            return unchanged(u, "the strength is 0")
        if (angle := self.measures(image, problem)["angle"]) is None:
            return unchanged(u, "no stripes were found")
        given, mended = image.pictures(image.planes[0]), image.pictures(u[0])
        fades = False
        for index in np.ndindex(given.shape[:-2]):
            stripes = fit_stripes(given[index], angle, strength)
            mended[index] = given[index] - stripes.v
            fades |= stripes.fades
        if problem.known is not None:
            u = Problem(u, image.frame).f
        known = "measured" if self.angle is None else "given"
        if self.angle is not None and round(angle - self.angle, 2) % 180:
            known = "refined"
        deviation = math.sqrt(np.nanmean((image.planes - u) ** 2)) * image.scale
        recipe = (
            f"Stripes at the {known} angle of {round(angle, 2) % 180:g}° and of deviation "
            f"{deviation:.3g} were removed at strength {strength:g}: their profile, which "
            f"{'changes slowly' if fades else 'is constant'} along them, minimised a robust total "
            "variation of the result plus a quadratic penalty on the profile."
        )
        return Score(math.nan, u, account=Account(recipe))


def destripe(
    f: Array,
    angle: float | None = None,
    strength: float = 1,
    *,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    threads: int = 1,
) -> Result:
    """Take straight, parallel stripes out of an image, and keep its detail and its noise.

    Parameters
    ----------
    f, channel_axis, axes, spacing, threads
        As for `decompose`, except that integers are not scaled. Each channel, slice and frame has
        stripes of its own.
    angle
        The direction in which the stripes run, in degrees from x toward y, counted in pixels: 0 is
        along the rows, 90 along the columns, and 45 down to the right. It is refined by up to a
        degree. By default it is found, and an image without stripes comes back unchanged.
    strength
        A larger value takes out wider stripes too, and more of the scene's own shading.

    Returns
    -------
    Result
        The image `u` and the stripes `v` are floats in the units of `f`. `recipe` says what was
        measured and done.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> y, x = np.mgrid[:96, :96]
    >>> disc = 100.0 + 80 * (np.hypot(y - 48, x - 48) < 20)
    >>> offsets = np.diff(np.random.default_rng(0).normal(0, 10, 97))
    >>> bool(abs(tvsolve.destripe(disc + offsets).u - disc).mean() < 2)
    True
    """
    layout = {"channel_axis": channel_axis, "axes": axes, "spacing": spacing, "threads": threads}
    return run_job(Destripe, f, strength, angle=angle, **layout)

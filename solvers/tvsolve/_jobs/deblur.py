"""The job that undoes a known blur."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._border import BORDERS, Margins, cropped, inside
from tvsolve._certificates.score import Account, Score
from tvsolve._continuation import Continuation
from tvsolve._errors import number, one_of
from tvsolve._frame import Frame
from tvsolve._jobs.base import Job, Measures, Normalised, run_job, unchanged
from tvsolve._jobs.blur_fit import StopBandPower, stop_band_power
from tvsolve._jobs.margins import is_large_volume, with_margins
from tvsolve._jobs.psf import Kernel, kernel_from
from tvsolve._jobs.rounds import FixedStepSolves
from tvsolve._models.deblurring import BlurModel
from tvsolve._models.registry import register
from tvsolve._operators.kernels import is_optical, kernel_for, matrix, nominal_kernel
from tvsolve._operators.transforms import scipy_fft
from tvsolve._problem import Problem
from tvsolve._result import Result
from tvsolve._selection.curves import vertex
from tvsolve._selection.noise import Noise
from tvsolve._selection.risk import has_few_counts, probe
from tvsolve._selection.rule import Rule

_TOL = 1e-3  # a smaller gap moves the PSNR by under 0.01 dB
_MOST_STEPS = 3000  # a hundred leave the PSNR within 0.05 dB, and the rest only close the gap
_NOTABLE = 1.7  # a ratio of two estimates of the noise's variance that chance does not reach
# Of the contrast. Strong JPEG compression left up to half of this unexplained, and sharp
# photographs, held against a blur that they did not have, 1.5 times as much or more.
_MOST_EXCESS = 0.1
_MARGIN = 2.0  # on that variance: the errors of compression are stronger where the kernel passes
_FEWEST_KNOWN = 0.99
_LEAST_NOISE = 3e-3  # of the contrast: no PSF is known well enough to trust an image further
# On photographs, the best λ was within a factor of 3 of this times σ‖k‖₂√(σ/contrast).
_USUAL_LAM = 1.7
_LAM_FACTORS = (8.0, 4.0, 2.0, 1.0, 0.5)  # of that, at which the risk is estimated
_SEARCH_STEPS = 24  # leave the PSNR within 0.1 dB of that of a finished solve
_SAMPLE_PIXELS = 2**17  # of the region on which λ is chosen
_SAMPLE_KERNELS = 3  # its least side, in those of the kernel
# Of the usual λ, for a large volume. On spots, tubes and cells, a search by SURE took as long as
# the solve, and gained or lost up to 0.3 dB.
_VOLUME_LAM = 0.7
_MARGIN_STEPS = 25  # that predict a volume's margins


class _ChosenLam(NamedTuple):
    lam: float
    steps: int
    reason: str  # for the recipe
    least: float | None  # the lower bound on u


def _detailed_region(image: Normalised, taps: Sequence[int]) -> Normalised:
    """Select a region with more contrast than most, since the error lies in the detail."""
    size = image.planes.shape[1:]
    sides, left = list(size), _SAMPLE_PIXELS
    for done, axis in enumerate(np.argsort(size).tolist()):
        wanted = max(left ** (1 / (len(size) - done)), _SAMPLE_KERNELS * taps[axis])
        sides[axis] = min(math.ceil(wanted), size[axis])
        left = max(left // sides[axis], 1)
    counts = [max(n // side, 1) for n, side in zip(size, sides, strict=True)]
    regions = []
    for place in np.ndindex(*counts):
        starts = np.multiply(place, sides) + np.remainder(size, sides) // 2
        index = (slice(at, at + side) for at, side in zip(starts.tolist(), sides, strict=True))
        regions.append(image.part((slice(None), *index)))
    regions = [region for region in regions if not np.isnan(region.planes).all()] or [image]
    regions.sort(key=lambda region: float(np.nanvar(region.planes)))
    return regions[3 * len(regions) // 4]


def _zero_padded(taps: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """Zero-pad the kernel, so that the padded image has fast sizes for the cosine transform."""
    widths = []
    for n, length in zip(size, taps.shape, strict=True):
        extra = scipy_fft().next_fast_len(n + length - 1) - (n + length - 1) if length > 1 else 0
        before = (length + extra) // 2 - length // 2
        widths.append((before, extra - before))
    return np.pad(taps, widths)


def _risks(
    solves: Continuation, planes: np.ndarray, noise: Noise, lams: Sequence[float]
) -> list[float]:
    """The SURE of K u at each λ, up to a constant, stopping once it rises."""
    white, few_counts = Rule().draw(planes.shape), has_few_counts(noise, planes)
    nudge, weight, _ = probe(noise, planes, white, few_counts=few_counts)
    paths = [
        (solves, FixedStepSolves()),
        (solves.on(solves.image.f + nudge.astype(planes.dtype)), FixedStepSolves()),
    ]
    risks: list[float] = []
    for lam in lams:
        fitted, perturbed = (_blurred_solution(*path, lam) for path in paths)
        misfit = np.nansum(np.square(planes - fitted), dtype=float)
        risks.append(float(misfit + 2 * np.sum(weight * (perturbed - fitted), dtype=float)))
        if len(risks) > 1 and risks[-1] > risks[-2]:
            break
    return risks


def _after_steps(
    solves: Continuation, rounds: FixedStepSolves, lam: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """u and K u after so many steps."""
    model = solves.model
    assert isinstance(model, BlurModel)
    u = rounds.run(solves.problem, model, lam, steps)
    return u, model.blurring(solves.problem).convolution(u)


def _blurred_solution(solves: Continuation, rounds: FixedStepSolves, lam: float) -> np.ndarray:
    ku = _after_steps(solves, rounds, lam, _SEARCH_STEPS)[1]
    return cropped(Score(math.nan, ku), solves.image, solves.margins).u


@register
class Deblur(Job):
    """The job `tvsolve.deblur` as a model, whose λ is the strength, and whose `blur` is the PSF.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> edge = np.repeat([0.0, 1.0], 30)
    >>> f = tvsolve.blur(edge, "gaussian:2", axes="x")
    >>> u = tvsolve.decompose(f, "deblur", 1, axes="x", blur="gaussian:2").u
    >>> bool(abs(u - edge).max() < 0.1)
    True
    """

    name = "deblur"
    summary = "A job: undoes a known blur, with open borders and the λ of the least risk"
    formula = "TV(u) + ‖f - Ku‖²/(2λ), with λ chosen by SURE"
    cost = 200.0
    memory = 50.0
    features = Job.features | {"blur"}

    blur: str | np.ndarray | None = None
    sigma: float | None = None
    border: str = "open"

    def __post_init__(self) -> None:
        if self.sigma is not None:
            self.sigma = number("sigma", self.sigma, 0)
        self.border = one_of("border", self.border, BORDERS)
        if isinstance(self.blur, str):
            nominal_kernel(self.blur)
        elif self.blur is not None:
            self.blur = matrix("psf", self.blur, (1, 2, 3))

    def lay_out(self, frame: Frame, needs: frozenset[str]) -> None:
        super().lay_out(frame, needs)
        if self.blur is None:
            self.kernel = Kernel(np.ones((1,) * frame.grid.ndim), [])
        elif isinstance(self.blur, str):
            self.kernel = Kernel(kernel_for(self.blur, frame), [])
            if (finest := frame.grid.finest) and is_optical(self.blur):
                sides = " × ".join(f"{finest * step:.3g}" for step in frame.spacing)
                self.kernel.changes.append(f"{self.blur} was computed on pixels of {sides} µm")
        else:
            self.kernel = kernel_from(self.blur, frame)

    def checked_lam(self, lam: float) -> float:
        if lam == 0:
            raise ValueError("strength must be above 0: the exact inverse of a blur is unstable")
        return super().checked_lam(lam)

    def keeps_v(self) -> bool:
        return True

    def _solves(
        self, image: Normalised, taps: np.ndarray, least: float | None, border: str
    ) -> Continuation:
        return Continuation(
            image.planes,
            "rof",
            blur=_zero_padded(taps, image.planes.shape[1:]) if border == "open" else taps,
            border=border,
            bounds=(least, None),
            tol=_TOL,
            max_iter=_MOST_STEPS,
            **image.layout(),
        )

    def _noise(self, image: Normalised, region: Problem) -> tuple[Noise, str] | None:
        """The noise model and its description, or None if the kernel cannot be the blur."""
        noise = image.noise(self.sigma)
        variance, phrase = noise.sigma(image.planes) ** 2, image.describe(noise)
        wanted = variance
        if region.known_pixels < _FEWEST_KNOWN * region.pixels:  # filled holes have edges
            found, excess = StopBandPower(0.0, math.inf), 0.0
        else:
            found = stop_band_power(region.f, self.kernel.taps)
            excess = found.unexplained - _NOTABLE * variance * noise.correlation_area
        if excess > _MOST_EXCESS**2 * region.contrast**2 / len(image.planes):
            return None
        if self.sigma is None and (excess > 0 or variance > _NOTABLE * found.floor):
            wanted = _MARGIN * found.unexplained if excess > 0 else max(found)
            deviation = math.sqrt(wanted) * image.scale
            phrase = f"noise of deviation {deviation:.3g}, measured where the kernel passes least"
        if wanted != variance or variance < _LEAST_NOISE**2:
            noise = Noise.white(max(math.sqrt(wanted), _LEAST_NOISE), len(image.planes))
        return noise, phrase

    def _choose(self, image: Normalised, taps: np.ndarray) -> _ChosenLam | None:
        least = 0.0 if np.nanmin(image.planes) >= 0 else None
        region, root = _detailed_region(image, taps.shape), math.sqrt(len(image.planes))
        seen = Problem(region.planes, region.frame, region.threads)
        if (allowed := self._noise(image, seen)) is None:
            return None
        noise, described = allowed
        sigma = noise.sigma(image.planes)
        contrast = max(seen.contrast / root, sigma)
        usual = _USUAL_LAM * root * sigma * np.linalg.norm(taps) * math.sqrt(sigma / contrast)
        if self._predicts_margins(image):
            # Correlated noise has that much more power at the frequencies that a blur passes.
            lam = float(_VOLUME_LAM * usual * noise.correlation_area**0.75)
            return _ChosenLam(lam, _MARGIN_STEPS, f"was set from {described}", least)
        lams = [float(usual * factor) for factor in _LAM_FACTORS]
        risks = _risks(self._solves(region, taps, least, self.border), region.planes, noise, lams)
        best = int(np.argmin(risks))
        lam = vertex(lams, risks, best) if 0 < best < len(risks) - 1 else lams[best]
        reason = f"minimised Stein's unbiased estimate of the predictive risk under {described}"
        return _ChosenLam(lam, 2 * _SEARCH_STEPS * len(risks), reason, least)

    def _predicts_margins(self, image: Normalised) -> bool:
        return self.border == "open" and is_large_volume(image)

    def _solved(
        self, image: Normalised, lam: float, least: float | None
    ) -> tuple[Result, Margins, str]:
        """The certified solve, the margins that it has, and a phrase for its borders."""
        taps = self.kernel.taps
        if not self._predicts_margins(image):
            borders = f"{'open' if self.border == 'open' else 'mirrored'} borders"
            return self._solves(image, taps, least, self.border).solve(lam), (), borders
        wide, margins = with_margins(image, taps)
        u, ku = _after_steps(
            self._solves(wide, taps, least, "reflect"), FixedStepSolves(), lam, _MARGIN_STEPS
        )
        np.copyto(wide.planes, ku, where=np.isnan(wide.planes).any(axis=0))
        solves = self._solves(wide, taps, least, "reflect")
        solves.resume(u)
        borders = f"open borders, with the unseen voxels predicted by {_MARGIN_STEPS} steps"
        return solves.solve(lam), margins, borders

    def measure(self, frames: Sequence[Normalised]) -> Measures:
        return {"choice": self._choose(frames[len(frames) // 2], self.kernel.taps)}

    def restore(self, image: Normalised, strength: float, problem: Problem) -> Score:
        taps = self.kernel.taps
        if self.blur is None:
            warnings.warn("deblur was given no blur, so it only denoises", stacklevel=6)
        chosen = self.measures(image, problem)["choice"]
        choice = None if chosen is None else _ChosenLam(*chosen)
        if choice is None:
            reason = "it has detail that this PSF would have wiped out"
            warnings.warn(
                f"deblur left the image as it is, since {reason}: "
                "give a narrower PSF, check its pixel size, or set hot pixels to NaN",
                stacklevel=6,
            )
            return unchanged(to_host(problem.f) / image.scale, reason)
        result, margins, borders = self._solved(image, strength * choice.lam, choice.least)
        recipe = (
            f"The blur of a {'×'.join(map(str, taps.shape))} kernel was undone at strength "
            f"{strength:g} by total-variation deconvolution (rof, {borders}"
            f"{'' if choice.least is None else ', u ≥ 0'}) at λ = {result.lam * image.scale:.3g}, "
            f"to a duality gap of {result.gap:.1e}; λ = {choice.lam * image.scale:.3g} "
            f"{choice.reason}."
        )
        recipe = f"{recipe} {self.kernel.note}".strip()
        account = Account(recipe, choice.steps + result.iterations, result.gap, result.converged)
        u, ku = (
            x if x is None else inside(x, margins) for x in (result._parts.u, result._parts.ku)
        )
        return Score(result.energy, u, result.lower_bound, ku=ku, account=account)


def deblur(
    f: Array,
    psf: str | Array,
    sigma: float | None = None,
    strength: float = 1,
    *,
    border: str = "open",
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    threads: int = 1,
) -> Result:
    """Undo a known blur. An image with no negative value gives a result with none.

    Parameters
    ----------
    f, channel_axis, axes, spacing, threads
        As for `decompose`, except that integers are not scaled.
    psf
        The point spread function: a name that `blur_kernel` takes, such as "gaussian:2" or, with
        `spacing` in micrometres, "widefield:1.4:520". Or the image of a point with the pixel size
        of `f`. That may be in counts, on a background, of any size, off its centre, in FFT order,
        or a 3-D stack.
    sigma
        The deviation of white noise, in the units of `f`. By default the noise is measured.
    strength
        A factor on the chosen λ. A larger value gives a smoother `u`.
    border
        "open" if the scene goes on beyond the picture, as real ones do. "reflect" if the picture
        was blurred with mirrored edges.

    Returns
    -------
    Result
        The sharp image `u` and the noise `v = f - Ku` are floats in the units of `f`. `recipe` says
        what was measured and done, and `gap` certifies the solve at the chosen λ.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> sharp = np.kron(np.eye(2), np.ones((24, 24)))
    >>> f = tvsolve.blur(sharp, "disc:3") + np.random.default_rng(0).normal(0, 0.01, sharp.shape)
    >>> bool(abs(tvsolve.deblur(f, "disc:3").u - sharp).mean() < 0.01)
    True
    """
    if psf is None:
        raise ValueError('psf must be an array, or a name such as "gaussian:2"')
    layout = {"channel_axis": channel_axis, "axes": axes, "spacing": spacing, "threads": threads}
    return run_job(Deblur, f, strength, blur=psf, sigma=sigma, border=border, **layout)

"""The target values of the selection rules, computed from the image before its path."""

from __future__ import annotations

import math

import numpy as np

from tvsolve._arrays import to_host
from tvsolve._continuation import Continuation
from tvsolve._g_norm import g_norm
from tvsolve._info import model_info
from tvsolve._metrics import Meter
from tvsolve._selection.curves import first_minimum, least, vertex
from tvsolve._selection.grids import beyond, in_units
from tvsolve._selection.noise import Noise
from tvsolve._selection.risk import fit_of
from tvsolve._selection.subject import RuleInput
from tvsolve._units import Units, detail

_G_NORM_TOL = 0.02  # two draws of the same noise differ by more than this
_RANKING_TOL = 1e-3  # enough to rank the results of a path
_LAM_PER_SIGMA = 0.8  # near the best λ of rof for photographs under Gaussian noise
_HALVINGS = 3  # of the grid's step: the error has a sharp corner where the last impulses go
_GRAIN = 0.02  # of the range of values: clean photographs have a grain of up to 0.017
_TEXTURE_SCALE = 3.0  # pixels: a Gaussian of this width takes away periods up to about 12
# λ over the texture's strength. On ten scenes of known structure, rtv's mean error was within
# 0.6 dB of its least from 3 to 5, and rof's from 1 to 1.3.
_RTV_LAM, _ROF_LAM = 4.5, 1.15


def deviation(noise: Noise, planes: np.ndarray) -> float:
    """The deviation of a `v` that is exactly the noise, over all the known pixels."""
    return math.sqrt(noise.variance(planes).sum(dtype=float) / np.isfinite(planes).sum())


def noise_g_norm(noise: Noise, subject: RuleInput, white: np.ndarray) -> float:
    """The G-norm of a sample of the noise, which is made from the `white` one."""
    sample = noise.correlated(white) * np.sqrt(noise.variance(subject.planes))
    return g_norm(subject.laid_out(sample), tol=_G_NORM_TOL, **subject.layout)


def removed_by(model: str, subject: RuleInput, lam: float) -> float:
    """The ‖v‖₂ of another model, by which its λ carries over to the subject's."""
    continuation = subject.reference(model, tol=_RANKING_TOL)
    return math.sqrt(_squared_distance(subject.planes, fit_of(continuation.solve(lam))))


def _squared_distance(planes: np.ndarray, other: np.ndarray) -> float:
    return float(np.nansum(np.square(planes - to_host(other), dtype=float)))


def rof_minimum(subject: RuleInput, prominence: float) -> float | None:
    """The λ at which the correlation of `rof` has its first minimum, on its default grid."""
    continuation = subject.reference("rof")
    meter = Meter(continuation.problem.f, None, None)
    lams, correlations = [], []
    for lam in model_info("rof").default_lams(subject.units):
        if math.isnan(correlation := meter(continuation.solve(lam))["corr"]):
            continue
        lams.append(lam)
        correlations.append(correlation)
        k = first_minimum(np.array(correlations), prominence).position
        if k is not None:
            # In other units the points of the grid fall elsewhere, so they must not matter.
            return lams[k] if subject.units == Units() else vertex(lams, correlations, k)
    return None


def for_texture(subject: RuleInput) -> tuple[str, float | None]:
    """The curve and its value at which a model removes texture as strong as the image's."""
    if subject.model.name == "rtv":
        sigma, lam = subject.model.params()["sigma"], _RTV_LAM
        if sigma == "auto":  # a wider texture takes a larger λ to flatten
            sigma = subject.continuation().model.params()["sigma"]
            lam *= sigma / _TEXTURE_SCALE
        return "lam", lam * detail(subject.planes, sigma) or None
    lam = _ROF_LAM * detail(subject.planes, _TEXTURE_SCALE)
    if subject.model.name == "rof" or not lam:
        return "lam", lam or None
    return "v_l2", removed_by("rof", subject, lam)


def _denoised(planes: np.ndarray, subject: RuleInput) -> np.ndarray:
    """Remove white Gaussian noise by `rof`, if it is too strong to be the image's own grain."""
    noise = Noise.fit(planes)
    sigma = noise.sigma(planes)
    plain = not (noise.neighbours or noise.channels or any(line.gain for line in noise.lines))
    if not plain or sigma < _GRAIN * (np.nanmax(subject.planes) - np.nanmin(subject.planes)):
        return planes
    lam = _LAM_PER_SIGMA * sigma * math.sqrt(len(planes))
    solver = Continuation(subject.laid_out(planes), "rof", tol=_RANKING_TOL, **subject.layout)
    return np.where(np.isnan(planes), np.nan, to_host(fit_of(solver.solve(lam))))


def nearest_to(filtered: np.ndarray, subject: RuleInput) -> float:
    """The λ at which the model's K u is nearest to `filtered`, less any noise left in it."""
    wanted = _denoised(filtered, subject)
    grid, continuation = in_units(subject)[0], subject.continuation(tol=_RANKING_TOL)
    errors: dict[float, float] = {}

    def measure(lam: float) -> None:
        errors[lam] = _squared_distance(wanted, fit_of(continuation.solve(lam)))

    for lam in (*grid, *beyond(grid, "largest")):
        measure(lam)
        found = least(np.array(list(errors.values())), "the least error")
        if found.decided or (len(errors) >= len(grid) and found.at_end != "largest"):
            break
    step = grid[1] / grid[0] if len(grid) > 1 else 1.0
    for _ in range(_HALVINGS):
        best, step = min(errors, key=errors.__getitem__), math.sqrt(step)
        measure(best / step)
        measure(best * step)
    return min(errors, key=errors.__getitem__)

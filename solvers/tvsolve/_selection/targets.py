"""The values that rules look for, worked out from the image before its path is solved."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._g_norm import g_norm
from tvsolve._metrics import Meter
from tvsolve._registry import model_info
from tvsolve._selection.curves import first_minimum, least
from tvsolve._selection.grids import beyond, in_units
from tvsolve._selection.noise import Noise
from tvsolve._selection.risk import fit_of
from tvsolve._solve import Continuation
from tvsolve._units import Units

_G_NORM_TOL = 0.02  # two draws of the same noise differ by more than this
_SURVEY_TOL = 1e-3  # enough to rank the results of a path


def deviation(noise: Noise, planes: np.ndarray) -> float:
    """The deviation of a `v` that is exactly the noise, over all the known pixels."""
    return math.sqrt(noise.variance(planes).sum(dtype=float) / np.isfinite(planes).sum())


def noise_g_norm(noise: Noise, planes: np.ndarray, white: np.ndarray) -> float:
    """The G-norm of a sample of the noise, which is made from the `white` one."""
    sample = noise.correlated(white) * np.sqrt(noise.variance(planes))
    return g_norm(sample, tol=_G_NORM_TOL, channel_axis=0)


def rof_minimum(planes: Array, prominence: float) -> float | None:
    """The λ at which the correlation of `rof` has its first minimum, on its default grid."""
    continuation = Continuation(planes, "rof", channel_axis=0)
    meter = Meter(continuation.problem.f, None, None)
    lams, correlations = [], []
    for lam in model_info("rof").default_lams(Units.of(planes, 0)):
        if math.isnan(correlation := meter(continuation.solve(lam))["corr"]):
            continue
        lams.append(lam)
        correlations.append(correlation)
        position = first_minimum(np.array(correlations), prominence).position
        if position is not None:
            return lams[position]
    return None


def nearest_to(wanted: np.ndarray, planes: Array, model: str, params: Mapping[str, Any]) -> float:
    """The λ at which the model's K u comes nearest to the image `wanted`."""
    grid = in_units(Units.of(planes, 0), model, params)[0]
    continuation = Continuation(planes, model, channel_axis=0, tol=_SURVEY_TOL, **params)
    lams, errors = [], []
    for lam in (*grid, *beyond(grid, "largest")):
        difference = to_host(fit_of(continuation.solve(lam))) - wanted
        lams.append(lam)
        errors.append(np.nansum(np.square(difference, dtype=float)))
        found = least(np.array(errors), "the least error")
        if found.decided or (len(lams) >= len(grid) and found.at_end != "largest"):
            break
    return lams[int(np.argmin(errors))]

"""Stein's unbiased risk estimate (SURE): the error of a result, without the clean image."""

from __future__ import annotations

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._result import Result
from tvsolve._selection.noise import Noise
from tvsolve._solve import Continuation

_NUDGE = 0.1  # of the noise level: small against the noise, large against the solver's error


def fit_of(result: Result) -> Array:
    """K u, as (C, *space)."""
    return result._parts.u if result._parts.ku is None else result._parts.ku


class Risk:
    """Estimates the mean squared error of K u.

    For noise of covariance Σ, the summed error is on average `‖f - Ku‖² + 2 tr(ΣJ) - tr Σ`, where
    J is the derivative of K u with respect to f. A second path, on f plus a little of a random
    probe b of covariance Σ, gives `tr(ΣJ) ≈ ⟨b, Jb⟩`.

    References
    ----------
    Stein (1981), "Estimation of the mean of a multivariate normal distribution". Ramani, Blu and
    Unser (2008), "Monte-Carlo SURE: a black-box optimization of regularization parameters for
    general denoising algorithms".
    """

    def __init__(self, continuation: Continuation, noise: Noise, white: np.ndarray) -> None:
        problem = continuation.problem
        self.f, self.xp = problem.f, problem.xp
        planes = to_host(problem.f)
        variance = noise.variance(planes)
        self.trace, self.count = float(variance.sum(dtype=float)), planes.size
        # Of all white probes, random signs give the steadiest estimate of a trace.
        signs = np.where(white > 0, np.float32(1), np.float32(-1))
        nudge = _NUDGE * noise.correlated(signs) * np.sqrt(variance)
        nudged = self.f + self.xp.asarray(nudge, dtype=self.f.dtype, device=self.f.device)
        self.nudge = nudged - self.f  # as it is after rounding
        self.continuation = Continuation(
            nudged,
            continuation.model.name,
            method=continuation.method,
            tol=continuation.tol,
            max_iter=continuation.max_iter,
            step=continuation.step,
            channel_axis=0,
            threads=problem.threads,
            **continuation.model.params(),
        )

    def _inner(self, a: Array, b: Array) -> float:
        wide = self.xp.astype(a, self.xp.float64)
        return float(self.xp.sum(wide * b))

    def __call__(self, result: Result) -> float:
        fitted, nudged = fit_of(result), fit_of(self.continuation.solve(result.lam))
        removed = self.f - fitted
        response = self._inner(self.nudge, nudged - fitted) / _NUDGE**2
        return (self._inner(removed, removed) + 2 * response - self.trace) / self.count

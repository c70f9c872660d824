"""Stein's unbiased risk estimate (SURE): the error of a result, without the clean image."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tvsolve._arrays import Array
from tvsolve._continuation import Continuation
from tvsolve._errors import NotApplicableError
from tvsolve._result import Result
from tvsolve._selection.noise import Noise

PERTURBATION = 0.1  # of the noise level: small against the noise, large against the solver's error
_FEW_COUNTS = 25  # a pixel, on average: with more, one count is a small step, and J will do
_THINNED = 0.1  # of the pixels: fewer give a less steady estimate, and more a darker image


class RiskProbe(NamedTuple):
    """A Monte Carlo probe: Cov(K u, noise) is about ⟨weight, K u(f + nudge) - K u(f)⟩."""

    nudge: np.ndarray
    weight: np.ndarray
    trace: float  # of the noise's covariance


def fit_of(result: Result) -> Array:
    """K u, as (C, *space)."""
    return result._parts.u if result._parts.ku is None else result._parts.ku


def _additive_probe(noise: Noise, variance: np.ndarray, white: np.ndarray) -> RiskProbe:
    """A probe that adds a small perturbation with the noise's covariance."""
    # Of all white probes, random signs give the steadiest estimate of a trace.
    signs = np.where(white > 0, np.float32(1), np.float32(-1))
    sample = noise.correlated(signs) * np.sqrt(variance)
    return RiskProbe(PERTURBATION * sample, sample / PERTURBATION, float(variance.sum(dtype=float)))


def _thinning_probe(variance: np.ndarray, gains: np.ndarray, white: np.ndarray) -> RiskProbe:
    """A probe that removes one count from a random subset of the pixels.

    A pixel's result covaries with its count by the count times the change from losing one. The
    weights have a mean of 0, so that the changes which the neighbours cause cancel.
    """
    chosen = white < NormalDist().inv_cdf(_THINNED)
    signal = variance / gains
    nudge = -gains * (chosen & (signal > gains / 2))
    weight = signal * (_THINNED - chosen) / (_THINNED * (1 - _THINNED))
    return RiskProbe(nudge, weight, float(variance.sum(dtype=float)))


def _gains(noise: Noise, planes: np.ndarray) -> np.ndarray:
    return np.reshape([line.gain for line in noise.lines], (-1, *[1] * (planes.ndim - 1)))


def has_few_counts(noise: Noise, planes: np.ndarray) -> bool:
    if not noise.counts:
        return False
    counts = (noise.variance(planes) / _gains(noise, planes) ** 2).sum()
    return bool(counts < _FEW_COUNTS * np.count_nonzero(~np.isnan(planes)))


def probe(noise: Noise, planes: np.ndarray, white: np.ndarray, *, few_counts: bool) -> RiskProbe:
    if few_counts:
        return _thinning_probe(noise.variance(planes), _gains(noise, planes), white)
    return _additive_probe(noise, noise.variance(planes), white)


def mean_risk(removed: float, response: float, trace: float, count: int) -> float:
    """SURE per value, from ‖f - Ku‖², the probe's inner product and the noise's trace."""
    return (removed + 2 * response - trace) / count


class Risk:
    """Estimates the mean squared error of K u, over the known pixels.

    For noise of covariance Σ, the summed error is on average `‖f - Ku‖² + 2 tr(ΣJ) - tr Σ`, where
    J is the derivative of K u with respect to f. A second path, on f plus a little of a random
    probe b of covariance Σ, gives `tr(ΣJ) ≈ ⟨b, Jb⟩`. For small Poisson counts a
    derivative is not enough, and the second path has whole counts taken away instead.

    References
    ----------
    Stein (1981), "Estimation of the mean of a multivariate normal distribution". Ramani, Blu and
    Unser (2008), "Monte-Carlo SURE: a black-box optimization of regularization parameters for
    general denoising algorithms". Hudson (1978), "A natural identity for exponential families
    with applications in multiparameter estimation".
    """

    def __init__(
        self, continuation: Continuation, planes: np.ndarray, noise: Noise, white: np.ndarray
    ) -> None:
        problem = continuation.image
        self.f, self.xp, self.unit = problem.observed, problem.xp, problem.lam_unit
        known = ~np.isnan(planes)
        self.count = int(known.sum())
        self.known = None if known.all() else self._to_device(known)
        few_counts = has_few_counts(noise, planes)
        nudge, weight, self.trace = probe(noise, planes, white, few_counts=few_counts)
        perturbed = self.f + self._to_device(nudge)
        self.weight = self._to_device(weight)
        try:
            self.continuation = continuation.on(perturbed)
        except NotApplicableError:  # the nudge took counts below 0
            perturbed = self.xp.where(perturbed < 0, 0 * perturbed, perturbed)
            self.continuation = continuation.on(perturbed)

    def _to_device(self, values: np.ndarray) -> Array:
        return self.xp.asarray(values, dtype=self.f.dtype, device=self.f.device)

    def _inner(self, a: Array, b: Array) -> float:
        wide = self.xp.astype(a, self.xp.float64)
        return float(self.xp.sum(wide * b))

    def __call__(self, result: Result) -> float:
        fitted, perturbed = fit_of(result), fit_of(self.continuation.solve(result.lam))
        removed = self.f - fitted if self.known is None else (self.f - fitted) * self.known
        response = self._inner(self.weight, perturbed - fitted)
        risk = mean_risk(self._inner(removed, removed), response, self.trace, self.count)
        return self.unit * risk  # λ, like the risk, goes with the square of the data's unit

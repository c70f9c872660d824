"""Checks the formulas of a prior and of a fidelity against numerical minimisation.

Each column of an array is one pixel, with an independent little problem of its own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tvsolve._engine.grid import Grid
from tvsolve._engine.ops import clip, dot, grad, square
from tvsolve._terms.fidelities import Fidelity
from tvsolve._terms.priors import Prior

_PIXELS, _CHANNELS = 48, 2
_SEARCH_STEPS = 400
_EXACT = 1e-7  # of two formulas that should agree, relatively
_SEARCHED = 0.02  # of a formula and what a search finds
_SIZES = np.geomspace(1e-3, 3, _PIXELS)  # from a fraction of a grey level to beyond full scale
_LINE = Grid((1.0,))

Map = Callable[[np.ndarray], np.ndarray]


def require(holds: np.ndarray | bool, fault: str) -> None:
    if not np.all(holds):
        raise AssertionError(fault)


def _least(objective: Map, start: np.ndarray, feasible: Map = lambda x: x) -> np.ndarray:
    """Minimise at each pixel by a random search with adaptive steps, and return the values."""
    rng, x, step = np.random.default_rng(0), start, _SIZES / 10
    value = objective(x)
    for _ in range(_SEARCH_STEPS):
        trial = feasible(x + step * rng.normal(size=x.shape))
        found = objective(trial)
        better = found < value
        x, value = np.where(better, trial, x), np.where(better, found, value)
        step = np.minimum(step * np.where(better, 1.5, 0.9), 10.0)
    return value


def _is_least(objective: Map, answer: np.ndarray, feasible: Map) -> np.ndarray:
    value = objective(answer)
    return _least(objective, answer, feasible) >= value - _EXACT * abs(value) - _EXACT**2


def check_fidelity(fidelity: Fidelity, lam: float) -> None:
    name, rng = type(fidelity).__name__, np.random.default_rng(1)
    v, tau = _SIZES * rng.normal(size=(_CHANNELS, _PIXELS)), rng.permutation(_SIZES)
    term = fidelity.given(rng.uniform(0.1, 1, v.shape))
    with _LINE.active():
        at_zero, x = term.penalty(0 * v, lam), term.prox(v, tau, lam)
        require(at_zero == 0, f"{name}.penalty must be 0 where v is 0")
        require(term.penalty(v, lam) >= 0, f"{name}.penalty must not be negative")

        def objective(x: np.ndarray) -> np.ndarray:
            return tau * term.penalty(x, lam) + square(x - v) / 2

        # A penalty that is 0 throughout stands for a constraint, which only its prox knows.
        constraint = not np.any(term.penalty(v, lam))
        feasible: Map = (lambda x: term.prox(x, tau, lam)) if constraint else (lambda x: x)
        require(
            _is_least(objective, x, feasible),
            f"{name}.prox does not minimise tau * penalty(x) + |x - v|²/2: a search did better",
        )
        slope = (v - x) / tau
        gauge = term.gauge(slope, lam)
        require(gauge is None or gauge <= 1 + _EXACT, f"{name}.slope_limit is below the true slope")
        pairing = dot(slope, x)
        gap = term.penalty(x, lam) + term.conjugate(slope, lam) - pairing
        slack = _EXACT * (abs(pairing) + square(v))
        for holds, side in ((gap >= -slack, "small"), (gap <= slack, "large")):
            require(holds, f"{name}.conjugate is too {side}: it breaks the Fenchel-Young equality")


def check_prior(prior: Prior) -> None:
    name, rng = type(prior).__name__, np.random.default_rng(2)
    direction = rng.normal(size=(2, _CHANNELS, _PIXELS))
    gradient, sigma = _SIZES * direction, rng.permutation(_SIZES)
    with _LINE.active():
        require(prior.penalty(0 * gradient) == 0, f"{name}.penalty must be 0 for a gradient of 0")
        require(prior.penalty(gradient) >= 0, f"{name}.penalty must not be negative")
        p = direction * rng.uniform(0, 0.9, _PIXELS) / prior.gauge(direction)
        found = -_least(lambda x: prior.penalty(x) - dot(p, x), 0 * p)
        conjugate, slack = prior.conjugate(p), _EXACT * (1 + found)
        require(conjugate >= found - slack, f"{name}.conjugate is too small, or its gauge is")
        require(conjugate <= (1 + _SEARCHED) * found + slack, f"{name}.conjugate is too large")

        moved = prior.ascend(0 * p, direction / sigma, sigma, 1.0)
        require(prior.gauge(moved) <= 1 + _EXACT, f"{name}.dual_prox ends beyond a gauge of 1")
        if type(prior).dual_prox is not Prior.dual_prox:
            require(
                _is_least(
                    lambda x: sigma * prior.conjugate(x) + square(x - direction) / 2,
                    prior.dual_prox(direction, sigma),
                    lambda x: x / np.maximum(prior.gauge(x), 1),
                ),
                f"{name}.dual_prox does not minimise sigma * conjugate(x) + |x - p|²/2",
            )
        for _ in range(_SEARCH_STEPS):  # dual steps settle on the slope of the penalty
            p = prior.ascend(p, gradient, 1e3 / _SIZES, 1.0)
        penalty = prior.penalty(gradient)
        require(
            abs(penalty + prior.conjugate(p) - dot(p, gradient)) <= 1e3 * _EXACT * penalty,
            f"{name}.gauge is too large, or its dual step is wrong: the gap stays open",
        )
    u = rng.normal(size=(_CHANNELS, _PIXELS, _PIXELS))
    before, after = (prior.penalty(grad(x)) for x in (u, clip(u, -0.3, 0.5)))
    require(
        not prior.keeps_range or after <= (1 + _EXACT) * before,
        f"{name}.keeps_range is set, but cutting an image off raises the penalty",
    )

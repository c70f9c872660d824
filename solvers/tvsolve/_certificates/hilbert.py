"""The certificate of `TV(u) + ⟨v, S⁻¹v⟩/(2λ)`, for an operator S that a transform diagonalises."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import div, dot, grad, largest, length, square, total
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.transforms import Transform
from tvsolve._problem import Problem


class Diagonal(NamedTuple):
    transform: Transform
    spectrum: np.ndarray  # laid out like the transform's coefficients


class CartoonState(State):
    """A cartoon, and the dual field of its total variation."""

    f: Array
    centre: float  # a divergence sums to zero, so taking this from f only saves rounding
    u: Array
    p: Array
    divergence: Array = None  # of p
    shift: Array = None  # u - f


def dual_terms(s: CartoonState) -> Sums:
    s.divergence = div(s.p)
    return total(dot(s.centre - s.f, s.divergence)), largest(length(s.p))


def prior_terms(s: CartoonState) -> Sums:
    gradient = grad(s.u)
    return total(length(gradient)), total(length(gradient) - dot(s.p, gradient))


def _shifted(s: CartoonState) -> None:
    s.u = s.f + s.shift


class _QuadraticTerms(State):
    lam: float
    spectrum: Array
    weighted: Array  # the spectrum, times the weights of the transform's inner product
    potential: Array  # w, with v = -λSw
    divergence: Array
    shift: Array = None


def _quadratic_terms(s: _QuadraticTerms) -> Sums:
    s.shift = s.lam * s.spectrum * s.potential
    weights = 0.5 * s.lam * s.weighted
    return total(weights * square(s.potential)), total(weights * square(s.divergence))


def certify(
    work: Workspace,
    problem: Problem,
    lam: float,
    operator: Diagonal,
    p: Array,
    potential: Array = None,
) -> Score:
    """Score `u = f + λSw`. `potential` has the coefficients of w, which by default is div p."""
    transform, spectrum = operator
    cartoon = CartoonState(f=problem.f, centre=problem.centre, u=work.empty(problem.shape), p=p)
    linear, gauge = work.run(cartoon, dual_terms, wide=True)
    divergence = transform.forward(cartoon.divergence, overwrite=True)
    coefficients = _QuadraticTerms(
        lam=lam,
        spectrum=problem.once("spectrum", lambda: work.copy(spectrum, "float64")),
        weighted=problem.once(
            "weighted spectrum", lambda: work.copy(spectrum * transform.weights, "float64")
        ),
        potential=divergence if potential is None else potential,
        divergence=divergence,
    )
    fidelity, quadratic = work.run(coefficients, _quadratic_terms, wide=True)
    cartoon.shift = transform.inverse(coefficients.shift, overwrite=True)
    tv, prior_gap = work.run(cartoon, _shifted, prior_terms, wide=True)
    shrink = 1 / max(gauge, 1.0)
    return Score(tv + fidelity, cartoon.u, shrink * linear - shrink**2 * quadratic, prior_gap)

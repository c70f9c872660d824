"""The default grid and the noise level of data that an operator has measured."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tvsolve._errors import NotApplicableError
from tvsolve._measurement import MeasuredProblem
from tvsolve._selection.risk import PERTURBATION, fit_of
from tvsolve._selection.subject import RuleInput

# λ over the mean diagonal entry of AᵀA, for a u of full scale 1. For a blur of a few pixels, this
# is about the grid that `blur=` has.
_GRID = (2e-3, 2.0, 21)
_RULES = ("sure", "discrepancy", "psnr", "match_norm", "best", "none")
_HALVINGS = 16  # of λ from the top of that grid, in search of the noise: to a 30th of its bottom
_TOL = 1e-3  # enough to rank the results of a path


def check_rule(name: str, curve: str) -> None:
    if name not in _RULES or curve == "corr":
        raise NotApplicableError(
            f"the rule {name} needs f and v to be images, which with an operator they are not: "
            "use sure or discrepancy"
        )


def default_lams(subject: RuleInput) -> tuple[float, ...]:
    """The default grid, in the units of both the operator and the image."""
    problem = subject.problem
    assert isinstance(problem, MeasuredProblem)
    factor = subject.units.scale * problem.operator.mean_square
    return tuple((factor * np.geomspace(*_GRID)).tolist())


def noise_level(subject: RuleInput, draw: Callable[[tuple[int, ...]], np.ndarray]) -> float:
    """The deviation of white noise in the data, by generalised cross-validation.

    A solve spends some of the data's n degrees of freedom on fitting them, and a random probe tells
    how many, d. Where ‖v‖²/(n - d)² is least, ‖v‖²/(n - d) estimates the variance.

    References
    ----------
    Golub, Heath and Wahba (1979), "Generalized cross-validation as a method for choosing a good
    ridge parameter".
    """
    solves = subject.continuation(tol=_TOL)
    measurement = solves.measurement
    assert measurement
    known = ~np.isnan(measurement.with_holes(measurement.data))
    signs, count = known * np.sign(draw(known.shape)), int(known.sum())
    least, variance, nudged = math.inf, 0.0, None
    for lam in default_lams(subject)[-1] * 0.5 ** np.arange(_HALVINGS):
        fitted = fit_of(solves.solve(float(lam)))
        misfit = float(np.sum((measurement.data - fitted) ** 2))
        if not misfit:
            return 0.0
        size = PERTURBATION * math.sqrt(misfit / count)
        other = solves.on(measurement.data + size * signs)
        other.resume(nudged)
        nudged = other.solve(float(lam))
        left = max(count - float(np.sum(signs * (fit_of(nudged) - fitted))) / size, 1.0)
        if misfit / left**2 > least:
            break
        least, variance = misfit / left**2, misfit / left
    return measurement.unit * math.sqrt(variance)

"""Tells a solve that has blown up from one that has a fault of another kind, and says how."""

from __future__ import annotations

import math
import re

from tvsolve._arrays import is_array, namespace
from tvsolve._certificates.score import Score
from tvsolve._errors import CertificateError, DivergenceError
from tvsolve._solver import Solver

# How Python, NumPy and SciPy word a ValueError about a number that has left its domain.
_OUT_OF_DOMAIN = re.compile(r"math domain|expected a .*input|NaN|infinity")


class BatchDivergenceError(DivergenceError):
    """A divergence in one of the `steps` of a batch."""

    steps = range(0)
    cause = ""


def diverged(solver: Solver, steps: range, cause: str) -> BatchDivergenceError:
    place = f"step {steps[0]}" if len(steps) == 1 else f"one of the steps {steps[0]} to {steps[-1]}"
    detail = f", in {place} of the method {solver.chosen_as}, where {cause}"
    error = BatchDivergenceError(*solver.divergence(detail).args)
    error.steps, error.cause = steps, cause
    return error


def _broken_array(solver: Solver) -> str | None:
    """Say which of the arrays that carry a solve is not finite, if any."""
    arrays = solver.carried_arrays() if hasattr(solver, "state") else {}
    for name, array in arrays.items():
        if is_array(array) and not (xp := namespace(array)).all(xp.isfinite(array)):
            return f"{name} became {'NaN' if xp.any(xp.isnan(array)) else 'infinite'}"
    return None


def cause_in_score(solver: Solver, score: Score) -> str | None:
    """What shows that the solve has diverged, or None if it has not."""
    if not score.energy <= solver.ceiling or (math.isinf(score.energy) and solver.asked_step):
        return _broken_array(solver) or f"the energy became {score.energy:g}"
    if score.change is not None and math.isnan(score.change):
        return _broken_array(solver) or "the change became nan"
    # An infinite energy may only mean that u is not yet feasible.
    suspect = math.isinf(score.energy) or (solver.model.convex and math.isnan(score.bound))
    return _broken_array(solver) if suspect else None


def cause_in_error(solver: Solver, error: Exception) -> str | None:
    """How an error in a step or a check shows divergence, or None if it does not."""
    if broken := _broken_array(solver):
        return broken
    if isinstance(error, DivergenceError):
        return getattr(error, "cause", "its sums were no longer finite")
    numerical = isinstance(error, ArithmeticError) or _OUT_OF_DOMAIN.search(str(error))
    if numerical and not isinstance(error, CertificateError):
        return f"a formula raised {type(error).__name__} ({error})"
    return None

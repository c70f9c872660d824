"""Solves of a fixed number of steps, for the jobs that combine several of them."""

from __future__ import annotations

import dataclasses

import numpy as np

from tvsolve._configure import configure, needs_of
from tvsolve._methods.accelerated import unrelaxed
from tvsolve._models.base import Model
from tvsolve._problem import Problem
from tvsolve._solver import WarmStart


def model_for(problem: Problem, name: str, **params: object) -> Model:
    """A built-in model, laid out for a problem."""
    has = problem.known is not None, problem.tv_weight is not None
    needs = needs_of(problem.frame, *has, problem.bounds)
    return configure(name, problem.frame, needs, "auto", None, params)[0]


class FixedStepSolves:
    """Warm-started float32 solves with a fixed number of steps, and no convergence check.

    They are parts of an estimate that is no minimiser, so their gaps would prove nothing about it.
    With a fixed count of steps, each is also a smooth function of the image, as SURE needs.
    """

    def __init__(self) -> None:
        self.steps = 0
        self._starts: list[WarmStart] = []

    def restart(self) -> None:
        """Let the next solve start from its own image."""
        self._starts = []

    def run(self, problem: Problem, model: Model, lam: float, steps: int) -> np.ndarray:
        """Run `steps` steps from the last solve's end, and return the cartoon."""
        solver = unrelaxed(model.algorithm("auto"))(model, problem, lam, "float32")
        solver.begin(self._starts)
        solver.advance(steps)
        self._starts = [dataclasses.replace(solver.warm_start(), tuning={})]
        self.steps += steps
        return solver.state.u

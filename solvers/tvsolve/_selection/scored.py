"""A path that comes with its metrics."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

from tvsolve._arrays import Array
from tvsolve._metrics import Meter
from tvsolve._result import Result
from tvsolve._selection.rule import Rule
from tvsolve._solve import Continuation

_NUDGE = 0.1  # of the noise level: small against the noise, large against the solver's error
SOLVER_OPTIONS = ("method", "tol", "max_iter", "start", "step", "threads")


class _Risk:
    """Stein's unbiased estimate of the mean squared error of K u.

    Its divergence comes from a second path, on f plus a little random signs (Ramani, Blu and
    Unser, "Monte-Carlo SURE").
    """

    def __init__(self, continuation: Continuation, rule: Rule) -> None:
        problem = continuation.problem
        self.sigma = rule.sigma or 0.0
        self.nudge = _NUDGE * self.sigma
        self.f, self.xp = problem.f, problem.xp
        signs = 2.0 * (rule.draw(problem.shape) > 0) - 1
        self.probe = self.xp.asarray(signs, dtype=self.f.dtype, device=self.f.device)
        self.continuation = Continuation(
            problem.f + self.nudge * self.probe,
            continuation.model.name,
            method=continuation.method,
            tol=continuation.tol,
            max_iter=continuation.max_iter,
            step=continuation.step,
            channel_axis=0,
            threads=problem.threads,
            **continuation.model.params(),
        )

    def __call__(self, result: Result) -> float:
        fitted, nudged = (
            parts.u if parts.ku is None else parts.ku
            for parts in (result._parts, self.continuation.solve(result.lam)._parts)
        )
        misfit, response = (
            float(self.xp.sum(terms, dtype=self.xp.float64))
            for terms in ((self.f - fitted) ** 2, self.probe * (nudged - fitted))
        )
        count = math.prod(fitted.shape)
        return (misfit + 2 * self.sigma * response / _NUDGE) / count - self.sigma**2


class Scorer:
    """Solves and measures one image, at one λ after another."""

    def __init__(
        self,
        f: Array,
        model: str,
        rule: Rule | str | None,
        clean: Array | None = None,
        cartoon: Array | None = None,
        **options: Any,
    ) -> None:
        self.continuation = Continuation(f, model, **options)
        problem = self.continuation.problem
        self.meter = Meter(
            problem.f,
            None if clean is None else problem.frame.planar(clean, "clean"),
            None if cartoon is None else problem.frame.planar(cartoon, "cartoon"),
        )
        rule = rule if isinstance(rule, Rule) else Rule(rule or "none")
        params = {key: value for key, value in options.items() if key not in SOLVER_OPTIONS}
        self.rule = rule.prepare(f, model, **params)
        self.risk = _Risk(self.continuation, self.rule) if self.rule.name == "sure" else None

    def __call__(self, lam: float) -> tuple[Result, dict[str, float]]:
        result = self.continuation.solve(lam)
        metrics = self.meter(result)
        if self.risk:
            metrics["sure"] = self.risk(result)
        return result, metrics


def scored_path(
    f: Array,
    model: str,
    lams: Iterable[float],
    *,
    rule: Rule | str | None = None,
    clean: Array | None = None,
    cartoon: Array | None = None,
    **options: Any,
) -> Iterator[tuple[Result, dict[str, float]]]:
    """`path`, with the metrics of each result.

    Parameters
    ----------
    f, model, lams, **options
        As for `path`.
    rule
        The rule that will read the metrics. Only `sure` needs to be named: it doubles the work.
    clean, cartoon
        The image before it was degraded, and its true cartoon, where they are known.

    Yields
    ------
    result, metrics
        The keys of `metrics` are `METRICS`, and what cannot be known is NaN.
    """
    scorer = Scorer(f, model, rule, clean, cartoon, **options)
    return map(scorer, scorer.continuation.each(lams))

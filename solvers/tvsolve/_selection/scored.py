"""Solves along λ, and computes the metrics of each result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from tvsolve._arrays import Array
from tvsolve._continuation import Continuation
from tvsolve._metrics import Meter
from tvsolve._result import Result
from tvsolve._selection.noise import Noise
from tvsolve._selection.risk import Risk
from tvsolve._selection.rule import Rule, noise_of
from tvsolve._selection.subject import RuleInput


class PathScorer:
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
        problem = self.continuation.image
        self.meter = Meter(
            problem.f,
            None if clean is None else problem.frame.planar(clean, "clean"),
            None if cartoon is None else problem.frame.planar(cartoon, "cartoon"),
        )
        rule = rule if isinstance(rule, Rule) else Rule(rule or "none")
        self.rule = rule.prepare(f, model, **options)
        self.risk = None
        if self.rule.name == "sure":
            if measurement := self.continuation.measurement:
                planes = measurement.with_holes(measurement.data)
                noise = Noise.white((self.rule.sigma or 0.0) / measurement.unit, 1)
            else:
                planes = RuleInput(f, model, options).planes
                noise = noise_of(self.rule, problem.shape[0])
            self.risk = Risk(self.continuation, planes, noise, self.rule.draw(planes.shape))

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
    scorer = PathScorer(f, model, rule, clean, cartoon, **options)
    return map(scorer, scorer.continuation.each(lams))

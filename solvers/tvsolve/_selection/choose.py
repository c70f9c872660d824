"""Walks a path until a rule has chosen λ."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvsolve._arrays import Array
from tvsolve._errors import whole
from tvsolve._metrics import METRICS
from tvsolve._registry import model_info
from tvsolve._result import Result
from tvsolve._selection.rule import Rule, Selection
from tvsolve._selection.scored import Scorer
from tvsolve._solve import decompose
from tvsolve._units import Units

_KEPT_VALUES = 2**24  # results are kept up to this many pixel values, else solved again
_FALLBACK_LAM = 0.4  # of the contrast of f: near where corr_min lands on textured photographs


@dataclass(frozen=True, eq=False)
class Choice:
    """The outcome of `choose`.

    Attributes
    ----------
    result
        The decomposition at the chosen λ.
    selection
        What the rule found.
    fallback
        None; or, where the rule found nothing, how λ was chosen instead.
    curves
        The metrics of the points that were solved, ascending in λ.
    """

    result: Result
    selection: Selection
    fallback: str | None
    curves: Mapping[str, np.ndarray] = field(repr=False)


class _Search:
    def __init__(self, scorer: Scorer, lams: Iterable[float]) -> None:
        self.scorer, self.rule, continuation = scorer, scorer.rule, scorer.continuation
        self.grid = sorted(set(continuation.each(lams)))
        if not self.grid:
            raise ValueError("lams is empty: give at least one λ")
        self.rows: dict[float, dict[str, float]] = {}
        self.kept: dict[float, Result] = {}
        self.room = max(1, _KEPT_VALUES // int(np.prod(continuation.problem.shape)))

    def curves(self) -> dict[str, np.ndarray]:
        rows = [self.rows[lam] for lam in sorted(self.rows)]
        return {name: np.array([row[name] for row in rows]) for name in METRICS}

    def solve(self, lam: float) -> Result:
        result, self.rows[lam] = self.scorer(lam)
        self.kept[lam] = result
        if len(self.kept) > self.room:
            del self.kept[next(iter(self.kept))]
        return result

    def jump_to(self, lam: float) -> Result:
        if lam in self.kept:
            return self.kept[lam]
        self.scorer.continuation.resume(self.kept[min(self.kept, key=lambda near: abs(near - lam))])
        return self.solve(lam)

    def walk(self) -> Selection:
        for lam in self.grid:
            self.solve(lam)
            if (selection := self.rule.select(self.curves())).decided:
                break
        return selection


def _in_units_of(
    f: Array, model: str, options: dict[str, Any]
) -> tuple[tuple[float, ...], dict[str, Any]]:
    """The model's default grid for `f`, and the options with its default parameters for `f`."""
    info, units = model_info(model), Units.of(f, options.get("channel_axis"))
    given = {name: value for name, value in options.items() if name in info.params}
    params = info.default_params(units, **given) | given
    return info.default_lams(units, **params), options | params


def _fall_back(search: _Search) -> tuple[float, str]:
    """The λ that removes as much as `rof` does at a typical scale of texture."""
    problem = search.scorer.continuation.problem
    lam = _FALLBACK_LAM * problem.contrast
    reference = search.scorer.meter(decompose(problem.f, "rof", lam, tol=1e-3, channel_axis=0))
    for unsolved in sorted(set(search.grid) - set(search.rows)):  # the rule may have given up early
        if search.curves()["v_l2"].max() >= reference["v_l2"]:
            break
        search.solve(unsolved)
    curves = search.curves()
    nearest = int(np.abs(curves["v_l2"] - reference["v_l2"]).argmin())
    return float(curves["lam"][nearest]), (
        f"match_norm: ‖v‖₂ is nearest to {reference['v_l2']:.4g}, that of rof at λ = {lam:.3g} "
        f"({_FALLBACK_LAM} times the image's standard deviation)"
    )


def choose(
    f: Array,
    model: str = "rof",
    rule: Rule | str | None = None,
    lams: Iterable[float] | None = None,
    *,
    clean: Array | None = None,
    refine: int = 0,
    **options: Any,
) -> Choice:
    """Decompose `f` at the λ that a rule chooses, solving no further than the rule needs.

    Parameters
    ----------
    f, model, **options
        As for `decompose`.
    rule
        A `Rule` or its name; by default the model's own.
    lams
        The grid; by default the model's own.
    clean
        The image before it was degraded, which only the rule `psnr` needs.
    refine
        Rounds of further solves between the grid points around the choice.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> f = np.random.default_rng(0).normal(0.5, 0.1, (32, 32))
    >>> choice = tvsolve.choose(f, "rof", tvsolve.Rule("match_norm", norm=1.5), refine=3)
    >>> round(float(np.linalg.norm(choice.result.v)), 2)
    1.5
    """
    whole("refine", refine, 0)
    if lams is None:
        lams, options = _in_units_of(f, model, options)
    search = _Search(Scorer(f, model, rule or "auto", clean, **options), lams)
    if search.rule.name == "psnr" and clean is None:
        raise ValueError("the rule psnr needs clean: the image before it was degraded")
    selection = search.walk()
    for _ in range(refine):
        for lam in search.rule.refinement(search.curves()):
            search.jump_to(lam)
        selection = search.rule.select(search.curves())
    lam, fallback = _fall_back(search) if selection.lam is None else (selection.lam, None)
    return Choice(search.jump_to(lam), selection, fallback, search.curves())

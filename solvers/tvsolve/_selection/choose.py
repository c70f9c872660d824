"""Walks a path until a rule has chosen λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._errors import whole
from tvsolve._metrics import METRICS
from tvsolve._result import Result
from tvsolve._selection.grids import beyond, in_units
from tvsolve._selection.rule import Rule, Selection
from tvsolve._selection.scored import Scorer
from tvsolve._solve import decompose
from tvsolve._units import Units, robust_range

_KEPT_VALUES = 2**24  # results are kept up to this many pixel values, else solved again
# A grid in other units falls between the points of the usual one. Refining makes the choice
# independent of where it falls.
_ROUNDS_IN_OTHER_UNITS = 2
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

    def _wanting(self, selection: Selection) -> str | None:
        """The end of the solved points beyond which the rule's answer lies, if it does."""
        if selection.lam is not None or not self.rule.target:
            return selection.at_end
        values = self.curves()[str(self.rule.curve)]
        if not (values := values[~np.isnan(values)]).size:
            return None
        return "smallest" if values[0] > self.rule.target else "largest"

    def widen(self, selection: Selection) -> Selection:
        """Go on past an end of the grid, for as long as the rule's answer lies beyond it."""
        end = self._wanting(selection)
        for lam in beyond(self.grid, end) if end else ():
            self.jump_to(lam)
            selection = self.rule.select(self.curves())
            if self._wanting(selection) != end:
                break
        return selection


def _contrast(planes: np.ndarray) -> float:
    """The standard deviation about each channel's mean, without the say of hot pixels."""
    low, high = robust_range(planes)
    tamed = planes.clip(low - (high - low), high + (high - low)).reshape(len(planes), -1)
    return math.sqrt(np.nanvar(tamed, axis=1, dtype=float).mean())


def _fall_back(search: _Search) -> tuple[float, str]:
    """The λ that removes as much as `rof` does at a typical scale of texture."""
    problem = search.scorer.continuation.problem
    lam = _FALLBACK_LAM * _contrast(to_host(problem.f))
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
        The grid. By default it is the model's own, in the `Units` of `f`, and goes on past an end
        where the rule's answer lies beyond it. Default parameters then follow the units too.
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
    default_grid = lams is None
    if lams is None:
        units = Units.of(f, options.get("channel_axis"))
        lams, options = in_units(units, model, options)
        refine = max(refine, _ROUNDS_IN_OTHER_UNITS if units.scale != 1 else 0)
    search = _Search(Scorer(f, model, rule or "auto", clean, **options), lams)
    if search.rule.name == "psnr" and clean is None:
        raise ValueError("the rule psnr needs clean: the image before it was degraded")
    selection = search.walk()
    if default_grid:
        selection = search.widen(selection)
    for _ in range(refine):
        for lam in search.rule.refinement(search.curves()):
            search.jump_to(lam)
        selection = search.rule.select(search.curves())
    lam, fallback = _fall_back(search) if selection.lam is None else (selection.lam, None)
    return Choice(search.jump_to(lam), selection, fallback, search.curves())

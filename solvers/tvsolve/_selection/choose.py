"""Solves along λ until a rule has chosen one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvsolve._arrays import Array
from tvsolve._batch import Batch
from tvsolve._errors import whole
from tvsolve._frame import is_batch
from tvsolve._metrics import METRICS
from tvsolve._result import Result
from tvsolve._selection.grids import in_units
from tvsolve._selection.rule import Rule, Selection
from tvsolve._selection.scored import PathScorer
from tvsolve._selection.search import search_lams
from tvsolve._selection.subject import RuleInput
from tvsolve._selection.targets import removed_by
from tvsolve._units import Units, contrast

_KEPT_VALUES = 2**24  # results are kept up to this many pixel values, else solved again
_FINE_STEP = 1.12  # between neighbours in a grid: half of it moves a result by 0.2 dB at most
_ROUNDS = 2  # of refining, which bring the coarsest default grid to such steps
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
    images
        For a batch, each image's own choice; otherwise empty. The batch's `result` then has each
        image at its own λ, its `selection` names no point, and it has no `curves`.
    """

    result: Result
    selection: Selection
    fallback: str | None
    curves: Mapping[str, np.ndarray] = field(repr=False)
    images: tuple[Choice, ...] = field(default=(), repr=False)


class _PathCache:
    """The solves of one image, kept in memory while a rule searches among them."""

    def __init__(self, scorer: PathScorer, lams: Iterable[float], *, open_ended: bool) -> None:
        self.scorer, self.open_ended = scorer, open_ended
        self.grid = sorted(set(scorer.continuation.each(lams)))
        if not self.grid:
            raise ValueError("lams is empty: give at least one λ")
        self.rows: dict[float, dict[str, float]] = {}
        self.kept: dict[float, Result] = {}
        self.capacity = max(1, _KEPT_VALUES // math.prod(scorer.continuation.problem.shape))

    def curves(self) -> dict[str, np.ndarray]:
        rows = [self.rows[lam] for lam in sorted(self.rows)]
        return {name: np.array([row[name] for row in rows]) for name in METRICS}

    def _solve(self, lam: float) -> Result:
        result, self.rows[lam] = self.scorer(lam)
        self.kept[lam] = result
        if len(self.kept) > self.capacity:
            del self.kept[next(iter(self.kept))]
        return result

    def jump_to(self, lam: float) -> Result:
        if lam in self.kept:
            return self.kept[lam]
        self.scorer.continuation.resume(self.kept[min(self.kept, key=lambda near: abs(near - lam))])
        return self._solve(lam)

    def _each_solved(self, lams: Sequence[float]) -> Iterator[float]:
        for lam in lams:
            if lam not in self.rows:
                self._solve(lam) if lam in self.grid else self.jump_to(lam)
            yield lam

    def follow(self, rule: Rule, rounds: int) -> Selection:
        """Solve what the rule asks for. It sees the solves of earlier rules too."""
        solves = self._each_solved, lambda _: self.curves()
        search_lams(
            rule, self.grid, *solves, stop_early=True, rounds=rounds, open_ended=self.open_ended
        )
        return rule.select(self.curves())


def _fall_back(search: _PathCache, subject: RuleInput, rounds: int) -> tuple[float, str]:
    """Choose the λ that removes as much as `rof` does at a typical scale of texture."""
    lam = _FALLBACK_LAM * contrast(subject.planes)
    if norm := removed_by("rof", subject, lam):
        search.follow(Rule("match_norm", norm=norm, curve="v_l2", target=norm), rounds)
    curves = search.curves()
    nearest = int(np.abs(curves["v_l2"] - norm).argmin())
    return float(curves["lam"][nearest]), (
        f"match_norm: ‖v‖₂ is nearest to {norm:.4g}, that of rof at λ = {lam:.3g} "
        f"({_FALLBACK_LAM} times the image's standard deviation)"
    )


def _nearest(search: _PathCache, rule: Rule) -> tuple[float, str]:
    """Choose the λ that comes nearest to a target which none has reached."""
    curves = search.curves()
    if rule.target is None:
        raise ValueError(f"the rule {rule.name} chose no λ: with an operator, use sure")
    nearest = int(np.abs(curves[str(rule.curve)] - rule.target).argmin())
    return float(curves["lam"][nearest]), f"{rule.curve} is nearest to {rule.target:.4g} there"


def _needs_refining(grid: Sequence[float], units: Units) -> bool:
    """Whether the choice would depend on where the points of a default grid happen to fall."""
    return units != Units() or max(grid) > min(grid) * _FINE_STEP ** (len(grid) - 1)


def _of_batch(batch: Batch, choices: Sequence[Choice]) -> Choice:
    decided = all(each.selection.decided for each in choices)
    reason = "each image of the batch has its own λ: see the choice's images"
    selection = Selection(choices[0].selection.rule, None, None, reason, decided)
    fallbacks = [f"image {k}: {each.fallback}" for k, each in enumerate(choices) if each.fallback]
    result = batch.joined([each.result for each in choices])
    return Choice(result, selection, "; ".join(fallbacks) or None, {}, tuple(choices))


def choose(
    f: Array,
    model: str = "rof",
    rule: Rule | str | None = None,
    lams: Iterable[float] | None = None,
    *,
    clean: Array | None = None,
    refine: int | None = None,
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
        Rounds of further solves between the grid points around the choice. By default there
        are none, unless a default grid is so coarse that the choice would depend on the units.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> f = np.random.default_rng(0).normal(0.5, 0.1, (32, 32))
    >>> choice = tvsolve.choose(f, "rof", tvsolve.Rule("match_norm", norm=1.5), refine=3)
    >>> round(float(np.linalg.norm(choice.result.v)), 2)
    1.5
    """
    if is_batch(options.get("axes")):
        batch = Batch(f, {**options, "clean": clean, "refine": refine})
        lams = list(lams) if isinstance(lams, Iterator) else lams
        return _of_batch(batch, batch.map(choose, model, rule, lams))
    subject, default_grid = RuleInput(f, model, options), lams is None
    rounds = 0 if refine is None else whole("refine", refine, 0)
    if lams is None:
        lams, params = in_units(subject)
        options |= params
        if refine is None and _needs_refining(lams, subject.units):
            rounds = _ROUNDS
    scorer = PathScorer(f, model, rule or "auto", clean, **options)
    if scorer.rule.name == "psnr" and clean is None:
        raise ValueError("the rule psnr needs clean: the image before it was degraded")
    if default_grid and scorer.rule.name in ("texture", "nominal") and scorer.rule.curve == "lam":
        lams = [scorer.rule.target or min(lams)]  # the rule needs no path
    search = _PathCache(scorer, lams, open_ended=default_grid)
    selection = search.follow(scorer.rule, rounds)
    lam, fallback = selection.lam, None
    if lam is None and subject.measured:
        lam, fallback = _nearest(search, scorer.rule)
    elif lam is None:
        lam, fallback = _fall_back(search, subject, rounds)
    return Choice(search.jump_to(lam), selection, fallback, search.curves())

"""The search along λ: which values a rule asks to have solved, and in which order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from tvsolve._selection.grids import beyond
from tvsolve._selection.rule import Rule

Curves = Mapping[str, np.ndarray]


def search_lams(
    rule: Rule,
    grid: Sequence[float],
    solve: Callable[[Sequence[float]], Iterable[float]],
    curves: Callable[[Sequence[float]], Curves],
    *,
    stop_early: bool,
    rounds: int,
    open_ended: bool = False,
) -> None:
    """Go up a grid, past an end of it if it is `open_ended`, and then between its points.

    `solve` yields each λ that it is given once that is solved, and is not exhausted if the rule has
    decided. `curves` gives the metrics of those of some λ that are solved. The rule sees only the
    values that this search asks for, so the same search over stored results asks for the same.
    """
    for count, _ in enumerate(solve(grid), 1):
        if stop_early and len((seen := curves(grid[:count]))["lam"]) and rule.select(seen).decided:
            break
    asked = list(grid)
    end = _end_to_pass(rule, curves(asked)) if open_ended else None
    for lam in beyond(grid, end) if end else ():
        asked += solve([lam])
        if _end_to_pass(rule, curves(asked)) != end:
            break
    for _ in range(rounds):
        if not len((seen := curves(asked))["lam"]) or not (lams := rule.refinement(seen)):
            break
        asked += solve(lams)


def _end_to_pass(rule: Rule, curves: Curves) -> str | None:
    """The end of the solved points beyond which the rule's answer lies, if it does."""
    if (selection := rule.select(curves)).lam is not None or not rule.target:
        return selection.at_end
    values = curves[str(rule.curve)]
    if not (values := values[~np.isnan(values)]).size:
        return None
    return "smallest" if values[0] > rule.target else "largest"

"""The report's two tables: each chain at its selected λ, and each model over all the images."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tvsweep._results.entries import CLEAN, Entry, by_case
from tvsweep._results.metrics import METRICS
from tvsweep._words import plural

_COLUMNS = ("corr", "psnr", "ssim", "best_psnr", "cartoon_rmse", "v_l2", "gap", "seconds")
_MEANS = ("psnr", "ssim", "cartoon_rmse", "seconds")
_MOST_STANDINGS = 100


class Row(NamedTuple):
    entry: Entry
    lam: str
    rule: str
    reason: str
    cells: list[str]
    flags: list[tuple[str, str]]  # a level, bad, warn or note, and a few words
    is_winner: bool

    @property
    def level(self) -> str:
        return next((level for level in ("bad", "warn") if level in dict(self.flags)), "")


class Table(NamedTuple):
    columns: list[str]
    rows: list[Row]
    has_degradations: bool

    @property
    def has_flags(self) -> bool:
        return any(row.flags for row in self.rows)


class Standing(NamedTuple):
    degradation: str
    variant: str
    cases: int
    wins: int
    lam: str
    cells: list[str]


class Standings(NamedTuple):
    columns: list[str]
    rows: list[Standing]
    left_out: int


def listed(entries: Sequence[Entry], most: int) -> list[Entry]:
    """The entries that get a row. Up to half of the rows are kept for chains in trouble."""
    troubled = [e for e in entries if e.chain.state == "failed"]
    troubled += [e for e in entries if e.unconverged]
    names = dict.fromkeys(e.chain.name for e in [*troubled[: most // 2], *entries])
    kept = set(list(names)[:most])
    return [entry for entry in entries if entry.chain.name in kept]


def selection_table(shown: Sequence[Entry], everything: Sequence[Entry]) -> Table:
    scores = {metric: [entry.score(metric) for entry in shown] for metric in _COLUMNS}
    columns = [metric for metric in _COLUMNS if not all(map(math.isnan, scores[metric]))]
    if "best_psnr" in columns and all(entry.best in (None, entry.selected) for entry in shown):
        columns.remove("best_psnr")
    winners = {e.chain.name for rivals in by_case(everything).values() for e in _winners(rivals)}
    rows = []
    for number, entry in enumerate(shown):
        selection = entry.chain.selection or {"rule": "", "reason": ""}
        rows.append(
            Row(
                entry,
                METRICS["lam"].show(entry.score("lam")),
                selection["rule"],
                selection["reason"],
                [_cell(entry, metric, scores[metric][number]) for metric in columns],
                list(_flags(entry)),
                entry.chain.name in winners,
            )
        )
    return Table(columns, rows, any(entry.treatment != CLEAN for entry in shown))


def standings(entries: Sequence[Entry]) -> Standings:
    """Means are over the cases that every model scored, so that none is spared a hard one."""
    degradations = defaultdict(list)
    for entry in entries:
        degradations[entry.degradation].append(entry)
    groups = [group for chains in degradations.values() for group in _ranked(chains)]
    means = [{m: _mean([e.score(m) for e in group]) for m in _MEANS} for group, _ in groups]
    columns = [m for m in _MEANS if any(not math.isnan(mean[m]) for mean in means)]
    rows = [
        Standing(
            group[0].degradation,
            group[0].variant,
            len(group),
            wins,
            METRICS["lam"].show(statistics.median(entry.score("lam") for entry in group)),
            [METRICS[metric].show(mean[metric]) for metric in columns],
        )
        for (group, wins), mean in zip(groups, means, strict=True)
    ]
    return Standings(columns, rows[:_MOST_STANDINGS], len(rows[_MOST_STANDINGS:]))


def _ranked(entries: Sequence[Entry]) -> list[tuple[list[Entry], int]]:
    """Each variant's entries and wins, the best on average first."""
    metric, scored = _scored(entries)
    variants = {entry.variant for entry in scored}
    cases = [rivals for rivals in by_case(scored).values() if len(rivals) == len(variants)]
    if len(cases) < 2 or len(variants) < 2:
        return []
    groups = defaultdict(list)
    for rivals in cases:
        for entry in rivals:
            groups[entry.variant].append(entry)
    wins = [entry.variant for rivals in cases for entry in _winners(rivals)]
    return sorted(
        ((group, wins.count(name)) for name, group in groups.items()),
        key=lambda item: -METRICS[metric].better * _mean([e.score(metric) for e in item[0]]),
    )


def _scored(entries: Sequence[Entry]) -> tuple[str, list[Entry]]:
    """The metric to judge entries of one degradation by, and those of them that have it."""
    metric = "cartoon_rmse" if entries[0].degradation == CLEAN else "psnr"
    return metric, [entry for entry in entries if not math.isnan(entry.score(metric))]


def _winners(rivals: Sequence[Entry]) -> list[Entry]:
    metric, scored = _scored(rivals)
    merits = [METRICS[metric].better * entry.score(metric) for entry in scored]
    top = max(merits, default=0)
    return [e for e, merit in zip(scored, merits, strict=True) if merit == top and len(scored) > 1]


def _cell(entry: Entry, metric: str, score: float) -> str:
    if metric == "best_psnr" and entry.best is not None:
        return f"{METRICS[metric].show(score)} at {entry.chain.curves['lam'][entry.best]:.3g}"
    return METRICS[metric].show(score)


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)


def _flags(entry: Entry) -> Iterator[tuple[str, str]]:
    chain = entry.chain
    if chain.state == "failed":
        yield "bad", "failed"
    if chain.state == "unfinished":
        yield "warn", f"unfinished, {plural(len(chain), 'solve')}"
    share = f"{entry.unconverged}/{len(chain)}"
    if entry.selected is not None and not chain.curves["converged"][entry.selected]:
        yield "bad", f"unconverged here ({share})"
    elif entry.unconverged:
        yield "warn", f"{share} unconverged"
    if len(chain) > 2 and entry.selected in (0, len(chain) - 1):
        yield "note", "at the grid's end"

"""The part of a page that needs no script: the warnings, the summary and the table of chains."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tvsweep._core.text import plural
from tvsweep._report import page
from tvsweep._report.alerts import alerts
from tvsweep._report.records import pack
from tvsweep._results.entries import CLEAN, Entry, by_case
from tvsweep._results.metrics import METRICS, MetricFormat, all_metrics, users_metrics
from tvsweep._results.summary import Summary, main_metrics, summarise
from tvsweep._results.summary_text import tabulate
from tvsweep._store import Store

_SCORES = ("corr", "psnr", "ssim", "best_psnr", "cartoon_rmse")
_COSTS = ("v_l2", "gap", "seconds")

_MOST_SUMMARIES, _MOST_SUMMARY_ROWS = 8, 100
_MOST_NOISE_MODELS = 200


class ChainRow(NamedTuple):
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


class ChainTable(NamedTuple):
    columns: list[str]
    rows: list[ChainRow]
    has_degradations: bool

    @property
    def has_flags(self) -> bool:
        return any(row.flags for row in self.rows)


def entries_to_list(entries: Sequence[Entry], most: int) -> list[Entry]:
    """The entries that get a row. Up to half of the rows are kept for chains in trouble."""
    troubled = [e for e in entries if e.metadata.state == "failed"]
    troubled += [e for e in entries if e.unconverged]
    names = dict.fromkeys(e.chain.name for e in [*troubled[: most // 2], *entries])
    kept = set(list(names)[:most])
    return [entry for entry in entries if entry.chain.name in kept]


def selection_table(shown: Sequence[Entry], everything: Sequence[Entry]) -> ChainTable:
    own = users_metrics(entry.chain for entry in shown)
    metrics = METRICS | own
    scores = {name: [entry.score(name) for entry in shown] for name in (*_SCORES, *own, *_COSTS)}
    columns = [name for name, values in scores.items() if not all(map(math.isnan, values))]
    if "best_psnr" in columns and all(entry.best in (None, entry.selected) for entry in shown):
        columns.remove("best_psnr")
    winners = {e.chain.name for rivals in by_case(everything).values() for e in _winners(rivals)}
    rows = []
    for number, entry in enumerate(shown):
        selection = entry.metadata.selection or {"rule": "", "reason": ""}
        rows.append(
            ChainRow(
                entry,
                METRICS["lam"].show(entry.score("lam")),
                selection["rule"],
                selection["reason"],
                [_cell(entry, name, metrics[name], scores[name][number]) for name in columns],
                list(_flags(entry)),
                entry.chain.name in winners,
            )
        )
    return ChainTable(columns, rows, any(entry.treatment != CLEAN for entry in shown))


def _scored(entries: Sequence[Entry]) -> tuple[str, list[Entry]]:
    """The metric to judge entries of one degradation by, and those of them that have it."""
    metric = "psnr" if any(entry.has("psnr") for entry in entries) else "cartoon_rmse"
    return metric, [entry for entry in entries if not math.isnan(entry.score(metric))]


def _winners(rivals: Sequence[Entry]) -> list[Entry]:
    metric, scored = _scored(rivals)
    merits = [METRICS[metric].better * entry.score(metric) for entry in scored]
    top = max(merits, default=0)
    return [e for e, merit in zip(scored, merits, strict=True) if merit == top and len(scored) > 1]


def _cell(entry: Entry, name: str, metric: MetricFormat, score: float) -> str:
    if name == "best_psnr" and entry.best is not None:
        return f"{metric.show(score)} at {entry.chain.curves['lam'][entry.best]:.3g}"
    return metric.show(score)


def _flags(entry: Entry) -> Iterator[tuple[str, str]]:
    chain = entry.chain
    if chain.metadata.state == "failed":
        yield "bad", "failed"
    if chain.metadata.state == "unfinished":
        yield "warn", f"unfinished, {plural(len(chain), 'solve')}"
    share = f"{entry.unconverged}/{len(chain)}"
    if entry.selected is not None and not chain.curves["converged"][entry.selected]:
        yield "bad", f"unconverged here ({share})"
    elif entry.unconverged:
        yield "warn", f"{share} unconverged"
    if chain.at_end:
        yield "warn", f"{chain.at_end} λ of the grid"


class OverviewSection(NamedTuple):
    html: str
    means: dict[str, list[dict[str, Any]]]  # by metric, a chart for each degradation


def overview(
    store: Store, everything: Sequence[Entry], entries: Sequence[Entry], listed: Sequence[Entry]
) -> OverviewSection:
    """Render warnings about `everything`, means over `entries`, and a row for each of `listed`."""
    summaries = _summaries(entries)
    noise = dict.fromkeys(
        (e.case_name, e.metadata.noise["summary"]) for e in listed if e.metadata.noise
    )
    html = page.render(
        "overview.html",
        METRICS=all_metrics(entry.chain for entry in entries),
        alerts=alerts(store, everything),
        summaries={found.name: tabulate(found, _MOST_SUMMARY_ROWS) for found in summaries},
        table=selection_table(listed, entries),
        total=len(entries),
        noise=list(noise)[:_MOST_NOISE_MODELS],
        noise_count=len(noise),
    )
    return OverviewSection(html, {found.name: _mean_curves(found) for found in summaries})


def _summaries(entries: Sequence[Entry]) -> list[Summary]:
    """The summaries to show, if there are several images or seeds to average."""
    images, seeds = {e.chain.image for e in entries}, {e.seed for e in entries if e.seed}
    if len(images) < 2 and not seeds:
        return []
    return [summarise(entries, name) for name in main_metrics(entries)[:_MOST_SUMMARIES]]


def _mean_curves(found: Summary) -> list[dict[str, Any]]:
    charts = defaultdict(list)
    for row in found.rows[:_MOST_SUMMARY_ROWS]:
        lams, values = row.mean_curve
        if len(lams):
            shared = np.flatnonzero(lams == row.lam_shared).tolist()
            charts[row.degradation].append(
                {
                    "name": row.variant,
                    "curves": pack({"lam": lams, found.name: values}),
                    "shared": shared[0] if shared else None,
                }
            )
    return [{"degradation": name, "lines": lines} for name, lines in charts.items()]

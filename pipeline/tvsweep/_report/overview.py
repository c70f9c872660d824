"""The part of a page that needs no script: the warnings, the summary and the table of chains."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tvsweep._core.errors import one_line
from tvsweep._core.text import plural
from tvsweep._report import page
from tvsweep._report.records import pack
from tvsweep._report.units import noise_in_words
from tvsweep._results.entries import (
    CLEAN,
    METRICS,
    Entry,
    MetricFormat,
    all_metrics,
    by_case,
    show,
    users_metrics,
)
from tvsweep._results.health import OUTDATED_REMEDY, Health
from tvsweep._results.summary import Summary, main_metrics, summarise
from tvsweep._results.summary_text import tabulate
from tvsweep._results.tuned import TunedTable, main_tuned_table
from tvsweep._results.tuned_text import tabulate_tuned, tuned_name
from tvsweep._store import Store

_MOST_ITEMS = 20
_LONGEST_TRACEBACK = 4000
# Looking for lost pictures lists a folder for each chain. `tvsweep status` looks in all of them.
_CHECKED_FOR_DAMAGE = 100

_SCORES = ("corr", "psnr", "ssim", "best_psnr", "cartoon_rmse")
_COSTS = ("v_l2", "gap", "seconds")

_MOST_SUMMARIES, _MOST_SUMMARY_ROWS = 8, 100
_MOST_NOISE_MODELS = 200
_MOST_TUNING_CHARTS, _MOST_TUNING_POINTS = 24, 1000
_LOG_SPAN = 10.0  # a parameter whose values differ by this factor gets a log axis


class Item(NamedTuple):
    subject: str
    text: str
    detail: str = ""


class Alert(NamedTuple):
    level: str  # bad, warn or note
    headline: str
    remedy: str
    items: Sequence[Item]
    more: int


def alerts(store: Store, entries: Sequence[Entry]) -> list[Alert]:
    """The warnings about a sweep, the gravest first."""
    health, found = Health(store, [entry.chain for entry in entries]), []
    names = {entry.chain: f"{entry.case_name}, {entry.variant}" for entry in entries}

    def add(level: str, headline: str, remedy: str, items: list[Item]) -> None:
        if items:
            headline = headline.format(chains=plural(len(items), "chain"))
            found.append(
                Alert(level, headline, remedy, items[:_MOST_ITEMS], len(items[_MOST_ITEMS:]))
            )

    failed = ((names[chain], chain.metadata) for chain in health.failed)
    items = [
        Item(name, one_line(m.error or "", 500), (m.traceback or "")[-_LONGEST_TRACEBACK:])
        for name, m in failed
    ]
    add("bad", "{chains} failed.", "Running the sweep again retries what is missing.", items)

    stored = set(store.names())
    # A running sweep may have made a group since the chains were read.
    items = [
        Item(n, "cannot be read") for n in health.unread if n in stored and store.chain(n) is None
    ]
    damaged = health.damaged(_CHECKED_FOR_DAMAGE)
    items += [Item(names[chain], "stored files are missing or cut short") for chain in damaged]
    add("bad", "{chains} damaged.", "Run the sweep again to recompute what was lost.", items)

    counts = health.unconverged
    items = [Item(names[chain], f"{n} of {len(chain)} solves") for chain, n in counts.items()]
    remedy = "Their numbers are not to the tolerance. Raise solver.max_iter and run again."
    add("warn", f"{plural(sum(counts.values()), 'solve')} did not converge.", remedy, items)

    planned = store.metadata.planned
    items = [
        Item(names[chain], f"{len(chain)} of {planned.get(chain.name, chain.metadata.slots)}")
        for chain in health.unfinished
    ]
    items += [Item(name, "not started") for name in health.unread if name not in stored]
    remedy = "Unless it is still running, run the same command again."
    add("warn", "This sweep is incomplete: {chains} to finish.", remedy, items)

    items = [Item(names[c], f"{name}: {one_line(e, 500)}") for c, name, e in health.metric_errors]
    remedy = "Its values there are missing. Mend it and run again, which solves nothing anew."
    add("warn", "A metric of yours raised an error.", remedy, items)

    items = [
        Item(names[chain], f"λ = {chain.curves['lam'][chain.selected]:.4g} is the {chain.at_end}")
        for chain in health.at_end
    ]
    remedy = "A better one may lie beyond it. Widen lam.start or lam.stop, and run again."
    add("warn", "The selected λ is at an end of the grid in {chains}.", remedy, items)

    items = [
        Item(names[chain], ", ".join(sorted(chain.outdated_scores))) for chain in health.outdated
    ]
    add("warn", "Scores are left blank in {chains}.", OUTDATED_REMEDY, items)

    reasons = health.unselected
    items = [Item(rule, f"{why} ({plural(n, 'chain')})") for (rule, why), n in reasons.items()]
    remedy = "Choose by eye, or try another rule with tvsweep select."
    add("note", f"No λ was selected for {plural(reasons.total(), 'chain')}.", remedy, items)

    reasons = health.skipped
    items = [Item(model, f"{why} ({plural(n, 'image')})") for (model, why), n in reasons.items()]
    add("note", f"Skipped {plural(reasons.total(), 'combination')}.", "", items)
    return found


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
    means: dict[str, list[dict[str, object]]]  # by metric, a chart for each degradation
    tuning: list[dict[str, object]]  # a chart for each parameter of each method


def overview(
    store: Store, everything: Sequence[Entry], entries: Sequence[Entry], listed: Sequence[Entry]
) -> OverviewSection:
    """Render warnings about `everything`, means over `entries`, and a row for each of `listed`."""
    summaries = _summaries(entries)
    noise = dict.fromkeys(
        (e.case_name, noise_in_words(e.chain)) for e in listed if e.metadata.noise
    )
    tuned = main_tuned_table(entries, store.metadata)
    html = page.render(
        "overview.html",
        tuned=tuned and tabulate_tuned(tuned, _MOST_SUMMARY_ROWS),
        METRICS=all_metrics(entry.chain for entry in entries),
        alerts=alerts(store, everything),
        summaries={found.name: tabulate(found, _MOST_SUMMARY_ROWS) for found in summaries},
        table=selection_table(listed, entries),
        total=len(entries),
        noise=list(noise)[:_MOST_NOISE_MODELS],
        noise_count=len(noise),
    )
    means = {found.name: _mean_curves(found) for found in summaries}
    return OverviewSection(html, means, _tuning_charts(tuned) if tuned else [])


def _summaries(entries: Sequence[Entry]) -> list[Summary]:
    """The summaries to show, if there are several images or seeds to average."""
    images, seeds = {e.chain.image for e in entries}, {e.seed for e in entries if e.seed}
    if len(images) < 2 and not seeds:
        return []
    return [summarise(entries, name) for name in main_metrics(entries)[:_MOST_SUMMARIES]]


def _mean_curves(found: Summary) -> list[dict[str, object]]:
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


def _tuning_charts(table: TunedTable) -> list[dict[str, object]]:
    """The training score of each set of parameters, at its best λ, against each parameter."""
    charts: list[dict[str, object]] = []
    for row in table.rows:
        scored = [
            pair
            for pair in zip(row.candidates, row.training_means, strict=True)
            if math.isfinite(pair[1])
        ]
        scored = sorted(scored, key=lambda pair: -table.metric.better * pair[1])[
            :_MOST_TUNING_POINTS
        ]
        for key in row.tuned_keys if scored else ():
            values = [candidate.entries[0].settings.get(key) for candidate, _ in scored]
            numbers = [x for x in values if isinstance(x, int | float) and not isinstance(x, bool)]
            is_numeric = len(numbers) == len(values)
            charts.append(
                {
                    "name": tuned_name(row),
                    "parameter": key.rpartition(".")[2],
                    "metric": table.summary.name,
                    "x": values if is_numeric else list(map(show, values)),
                    "y": [mean for _, mean in scored],
                    "text": [candidate.variant for candidate, _ in scored],
                    "chosen": [k for k, (each, _) in enumerate(scored) if each is row.chosen],
                    "log": is_numeric and 0 < _LOG_SPAN * min(numbers) <= max(numbers),
                }
            )
    return charts[:_MOST_TUNING_CHARTS]

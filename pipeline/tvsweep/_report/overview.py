"""What can be read without the script: the warnings, the summary and the table of chains."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tvsweep._report import page, series, tables
from tvsweep._report.alerts import alerts
from tvsweep._results.entries import Entry
from tvsweep._results.formats import tabulate
from tvsweep._results.metrics import all_metrics
from tvsweep._results.summary import Summary, main_metrics, summarise
from tvsweep._store import Store

_MOST_SUMMARIES, _MOST_SUMMARY_ROWS = 8, 100
_MOST_NOISE_MODELS = 200


class OverviewSection(NamedTuple):
    html: str
    means: dict[str, list[dict[str, Any]]]  # by metric, a chart for each degradation


def overview(
    store: Store, everything: Sequence[Entry], entries: Sequence[Entry], listed: Sequence[Entry]
) -> OverviewSection:
    """The warnings are about `everything`, the means over `entries`; `listed` get a row each."""
    summaries = _summaries(entries)
    noise = dict.fromkeys((e.case_name, e.chain.noise["summary"]) for e in listed if e.chain.noise)
    html = page.render(
        "overview.html",
        METRICS=all_metrics(entry.chain for entry in entries),
        alerts=alerts(store, everything),
        summaries={found.name: tabulate(found, _MOST_SUMMARY_ROWS) for found in summaries},
        table=tables.selection_table(listed, entries),
        total=len(entries),
        noise=list(noise)[:_MOST_NOISE_MODELS],
        noise_count=len(noise),
    )
    return OverviewSection(html, {found.name: _mean_curves(found) for found in summaries})


def _summaries(entries: Sequence[Entry]) -> list[Summary]:
    """None unless there is something to average: several images, or several seeds."""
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
                    "curves": series.pack({"lam": lams, found.name: values}),
                    "shared": shared[0] if shared else None,
                }
            )
    return [{"degradation": name, "lines": lines} for name, lines in charts.items()]

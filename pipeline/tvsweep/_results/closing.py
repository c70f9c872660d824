"""What a run prints and logs of its summary, when it has several images."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

from tvsweep._names import mlflow_key
from tvsweep._results.entries import describe
from tvsweep._results.formats import as_markdown, as_text, tabulate
from tvsweep._results.summary import WAYS, Summary, SummaryRow, main_metrics, summarise
from tvsweep._store import StoredChain

_ROWS_PRINTED, _ROWS_LOGGED = 24, 100


def printed_summary(chains: Sequence[StoredChain]) -> str:
    """Of the most telling metric. Empty for a single image."""
    return "".join(as_text(tabulate(found, _ROWS_PRINTED)) for found in _summaries(chains, 1))


def logged_summary(chains: Sequence[StoredChain]) -> tuple[dict[str, float], dict[str, str]]:
    """MLflow's metrics by key, and its files' text by name. Both are empty for a single image.

    `summary.psnr.shared.DEGRADATION.MODEL` is one row's. Without the model it is the best row's,
    so that sweeps of different models meet in one column; a sole degradation is left off too.
    """
    from tvsweep._results.frame import as_frame
    from tvsweep._results.spreadsheet import csv_text

    metrics, files = {}, {}
    for found in _summaries(chains):
        stem = mlflow_key(f"summary_{found.name}")
        files[f"{stem}.csv"] = csv_text(as_frame(found))
        files[f"{stem}.md"] = as_markdown(tabulate(found))
        degradations = defaultdict(list)
        for row in found.rows[:_ROWS_LOGGED]:
            degradations[row.degradation].append(row)
        for degradation, rivals in degradations.items():
            for row in rivals:
                for column, (way, value) in _values(row).items():
                    key = f"summary.{found.name}.{column}"
                    metrics[f"{key}.{degradation}.{row.variant}"] = value
                    if way in row.leads or sum(bool(r.scores[way]) for r in rivals) == 1:
                        metrics[key if len(degradations) == 1 else f"{key}.{degradation}"] = value
    return {mlflow_key(k): value for k, value in metrics.items() if math.isfinite(value)}, files


def _values(row: SummaryRow) -> dict[str, tuple[str, float]]:
    """By column: the way of choosing λ that it belongs to, and its value."""
    means = {way: (way, row.estimate(way).mean) for way in WAYS if row.scores[way]}
    return means | ({"lam_shared": ("shared", row.lam_shared)} if "shared" in means else {})


def _summaries(chains: Sequence[StoredChain], most: int | None = None) -> list[Summary]:
    if len({chain.attrs["image"] for chain in chains}) < 2:
        return []
    entries = describe(chains)
    return [summarise(entries, name) for name in main_metrics(entries)[:most]]

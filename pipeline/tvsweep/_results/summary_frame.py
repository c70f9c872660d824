"""A summary as a data frame, and the parts of it that a run prints and logs."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tvsweep._core.text import mlflow_key
from tvsweep._results.entries import Entry, describe, varying_keys
from tvsweep._results.summary import WAYS, Summary, SummaryRow, main_metrics, summarise
from tvsweep._results.summary_text import as_markdown, as_text, caveats, tabulate
from tvsweep._store import ChainReader, Store

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = ("images", "selected", "best", "lam_shared", "shared", "held_out", "lam_selected")

_ROWS_PRINTED, _ROWS_LOGGED = 24, 100


def summary(out: str | os.PathLike[str], metric: str = "psnr") -> pd.DataFrame:
    """Average a metric over a sweep's images, as ``tvsweep summary`` does.

    The seeds of each image are averaged first. Where the images' grids of λ differ, their curves
    are interpolated in log λ, over the range that all of them cover.

    Parameters
    ----------
    out : str or path
        The sweep's folder or its URL.
    metric : str
        A column of `table`. One that is neither better high nor better low, such as ``corr``, has
        only a ``selected`` mean.

    Returns
    -------
    pandas.DataFrame
        A row for each degradation, model and set of parameters, with their columns from `table`.
        ``images`` counts its images. The metric's mean is given at each image's ``selected`` λ,
        whose median is ``lam_selected``; at each image's ``best`` λ; at the one λ with the best
        mean, as ``lam_shared`` and ``shared``; and, as ``held_out``, with each image at the λ that
        is best for the others. Each of the four means, such as ``shared``, has the ends of its 95%
        interval across the images in ``shared_low`` and ``shared_high``, and ``shared_leads`` says
        whether it is the best for its degradation. ``left_out`` counts the chains that are in no
        mean, and ``unselected`` those in which the ``rule`` found no λ. ``selected`` is then NaN,
        so that the four means are always over the same images; ``selected_images`` counts those
        that have a λ.

    Warns
    -----
    UserWarning
        When chains were left out, or the means need some other caution.

    Examples
    --------
    >>> tvsweep.summary("results")[["model", "lam_shared", "shared"]]  # doctest: +SKIP
    """
    found = summarise(describe(Store.open(out).chains()), metric)
    if cautions := " ".join(caveats(found)):
        warnings.warn(cautions, stacklevel=2)
    return as_frame(found)


def as_frame(found: Summary) -> pd.DataFrame:
    import pandas as pd  # slow to import, and a run prints its summary without it

    described = [_settings(row) for row in found.rows]
    keys = ["degrade", "model", "method", *_setting_columns(described)]
    numbers = pd.DataFrame(map(_numbers, found.rows))
    rest = [name for name in numbers if name not in _MEASURES]
    return pd.DataFrame(described, columns=keys).join(numbers[[*_MEASURES, *rest]])


def _settings(row: SummaryRow) -> dict[str, object]:
    """The settings that all of the row's chains have in common."""
    first, *others = (
        {
            **{f"image.{k}": v for k, v in re.findall(r"(\w+)=(.*?)(?=, \w+=|$)", entry.reading)},
            **entry.metadata.labels,
            **entry.settings,
            **{key: getattr(entry.metadata, key) for key in ("degrade", "model", "method")},
        }
        for entry in row.entries
    )
    return {key: value for key, value in first.items() if all(o.get(key) == value for o in others)}


def _setting_columns(described: Sequence[dict[str, Any]]) -> list[str]:
    """The columns of settings: every parameter, and the other keys that tell rows apart."""
    given = {key for own in described for key, value in own.items() if value is not None}
    parameters = {key for key in given if key.startswith(("model.", "degrade.", "image."))}
    return sorted({*parameters, *varying_keys(described)} - {"method", "seed"})


def _numbers(row: SummaryRow) -> dict[str, object]:
    numbers: dict[str, object] = {
        "images": row.images,
        "lam_selected": row.lam_selected,
        "lam_shared": row.lam_shared,
    }
    for way in WAYS:
        mean, margin = row.estimate(way)
        numbers |= {way: mean, f"{way}_low": mean - margin, f"{way}_high": mean + margin}
        numbers[f"{way}_leads"] = way in row.leads
    counts = {"left_out": row.left_out.total(), "unselected": row.unselected}
    return numbers | counts | {"selected_images": len(row.scores["selected"]), "rule": row.rules}


def printed_summary(chains: Sequence[ChainReader]) -> str:
    """The summary of the main metric, as text. It is empty for a single image."""
    if len({chain.metadata.image for chain in chains}) < 2:
        return ""
    return "".join(
        as_text(tabulate(found, _ROWS_PRINTED)) for found in _summaries(describe(chains), 1)
    )


def logged_summary(entries: Sequence[Entry]) -> tuple[dict[str, float], dict[str, str]]:
    """MLflow's metrics by key, and its files' text by name.

    `summary.psnr.shared.DEGRADATION.MODEL` is one row's. Without the model it is the best row's,
    so that sweeps of different models meet in one column; a sole degradation is left off too.
    A mean that lacks some of the sweep's images is left out, since MLflow would rank it.
    """
    from tvsweep._results.table import csv_text

    metrics, files = {}, {}
    for found in _summaries(entries):
        stem = mlflow_key(f"summary_{found.name}")
        files[f"{stem}.csv"] = csv_text(as_frame(found))
        files[f"{stem}.md"] = as_markdown(tabulate(found))
        shown = [row for row in found.rows[:_ROWS_LOGGED] if row.images]
        degradations = found._replace(rows=shown).rivals
        for degradation, rivals in degradations.items():
            for row in (row for row in rivals if row.has_all_images):
                for column, (way, value) in _values(row).items():
                    key = f"summary.{found.name}.{column}"
                    metrics[f"{key}.{degradation}.{row.variant}"] = value
                    if way in row.leads or sum(bool(r.scores[way]) for r in rivals) == 1:
                        metrics[key if len(degradations) == 1 else f"{key}.{degradation}"] = value
    return {mlflow_key(k): value for k, value in metrics.items() if math.isfinite(value)}, files


def _values(row: SummaryRow) -> dict[str, tuple[str, float]]:
    """A row's values by column, each with the way of choosing λ that it belongs to."""
    means = {way: (way, row.estimate(way).mean) for way in WAYS if row.scores[way]}
    return means | ({"lam_shared": ("shared", row.lam_shared)} if "shared" in means else {})


def _summaries(entries: Sequence[Entry], most: int | None = None) -> list[Summary]:
    return [summarise(entries, name) for name in main_metrics(entries)[:most]]

"""A summary as a data frame, and the parts of it that a run prints and logs."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tvsweep._core.metadata import SweepMetadata
from tvsweep._core.text import mlflow_key
from tvsweep._results.entries import Entry, describe, varying_keys
from tvsweep._results.summary import WAYS, Summary, SummaryRow, main_metrics, summarise
from tvsweep._results.summary_text import as_markdown, as_text, caveats, tabulate
from tvsweep._results.tuned import TunedTable, main_tuned_table, tune
from tvsweep._results.tuned_text import tabulate_tuned, tuned_caveats
from tvsweep._store import ChainReader, Store

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = ("images", "selected", "best", "lam_shared", "shared", "held_out", "lam_selected")

_ROWS_PRINTED, _ROWS_LOGGED = 24, 100


def summary(
    out: str | os.PathLike[str], metric: str = "psnr", *, tuned: bool = False
) -> pd.DataFrame:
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
    tuned : bool
        Whether to give the tuned table instead, as ``--tuned`` does.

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
        that have a λ. Under a measurement, ``plain`` is the mean of its plain reconstructions.

        The tuned table has a row for each degradation, model and method, with the parameters and
        the ``lam`` that are best on the ``training_images``, out of the sets that were ``tried``.
        ``training`` is the mean there. ``held_out`` is the mean over the ``images`` that had no
        part in the choice: those of ``tune.test``, or else each in turn. ``held_out_low``,
        ``held_out_high`` and ``held_out_leads`` are as above. ``tied`` marks the rows that a paired
        t-test cannot tell from the leader, and ``p_value`` is that test's, with Holm's adjustment.

    Warns
    -----
    UserWarning
        When chains were left out, or the means need some other caution.

    Examples
    --------
    >>> tvsweep.summary("results")[["model", "lam_shared", "shared"]]  # doctest: +SKIP
    """
    store = Store.open(out)
    found = summarise(describe(store.chains()), metric)
    frame, cautions = frame_and_caveats(found, store.metadata if tuned else None)
    if cautions:
        warnings.warn(" ".join(cautions), stacklevel=2)
    return frame


def frame_and_caveats(
    found: Summary, tuned: SweepMetadata | None
) -> tuple[pd.DataFrame, list[str]]:
    """The summary, or the tuned table if the sweep is given, with the cautions that it needs."""
    if tuned is None:
        return as_frame(found), list(caveats(found))
    table = tune(found, tuned)
    return _tuned_frame(table), list(tuned_caveats(table))


def as_frame(found: Summary) -> pd.DataFrame:
    numbers = [dict.fromkeys(_MEASURES) | _numbers(row) for row in found.rows]
    return _frame([_settings(row.entries) for row in found.rows], numbers)


def _tuned_frame(table: TunedTable) -> pd.DataFrame:
    described, numbers = [], []
    for row in table.rows:
        variants = [row.chosen] if row.chosen else row.variants
        own = _settings([entry for variant in variants for entry in variant.entries])
        described.append({key: value for key, value in own.items() if not key.startswith("select")})
        mean, margin = row.estimate
        numbers.append(
            {
                "lam": row.lam,
                "tried": len(row.candidates),
                "training_images": len(row.training),
                "training": row.training_mean,
                "images": len(row.held_out),
                "held_out": mean,
                "held_out_low": mean - margin,
                "held_out_high": mean + margin,
                "held_out_leads": row.leads,
                "tied": row.is_tied,
                "p_value": row.p_value,
            }
        )
    return _frame(described, numbers, [key for row in table.rows for key in row.tuned_keys])


def _frame(
    settings: Sequence[dict[str, object]],
    numbers: Sequence[Mapping[str, object]],
    more_keys: Sequence[str] = (),
) -> pd.DataFrame:
    import pandas as pd  # slow to import, and a run prints its summary without it

    keys = ["degrade", "model", "method", *sorted({*_setting_columns(settings), *more_keys})]
    return pd.DataFrame(settings, columns=keys).join(pd.DataFrame(numbers))


def _settings(entries: Sequence[Entry]) -> dict[str, object]:
    """The settings that all of these chains have in common."""
    first, *others = (
        {
            **{f"image.{k}": v for k, v in re.findall(r"(\w+)=(.*?)(?=, \w+=|$)", entry.reading)},
            **entry.metadata.labels,
            **entry.settings,
            **{key: getattr(entry.metadata, key) for key in ("degrade", "model", "method")},
        }
        for entry in entries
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
    if row.entries[0].metadata.plain:
        numbers["plain"] = row.estimate("plain").mean
    counts = {"left_out": row.left_out.total(), "unselected": row.unselected}
    return numbers | counts | {"selected_images": len(row.scores["selected"]), "rule": row.rules}


def printed_summary(chains: Sequence[ChainReader], sweep: SweepMetadata) -> str:
    """The summary of the main metric as text, or the tuned table of a sweep that asks for one.

    It is empty for a single image, unless that was searched on.
    """
    if len({chain.metadata.image for chain in chains}) < 2 and not sweep.searches:
        return ""
    entries = describe(chains)
    if (sweep.searches or sweep.test_images) and (table := main_tuned_table(entries, sweep)):
        return as_text(tabulate_tuned(table, _ROWS_PRINTED))
    return "".join(as_text(tabulate(found, _ROWS_PRINTED)) for found in _summaries(entries, 1))


def logged_tuning(
    entries: Sequence[Entry], sweep: SweepMetadata
) -> tuple[dict[str, float], dict[str, str]]:
    """As `logged_summary`, for the tuned table: `tuned.psnr.held_out.DEGRADATION.MODEL`."""
    from tvsweep._results.table import csv_text

    if (table := main_tuned_table(entries, sweep)) is None:
        return {}, {}
    name, metrics = table.summary.name, {}
    for row in table.rows[:_ROWS_LOGGED]:
        own = row.chosen.entries[0].settings if row.chosen else {}
        values = {"held_out": row.estimate.mean, "training": row.training_mean, "lam": row.lam}
        for column, value in (values | {key: own.get(key) for key in row.tuned_keys}).items():
            if isinstance(value, int | float) and math.isfinite(value):
                metrics[mlflow_key(f"tuned.{name}.{column}.{row.degradation}.{row.name}")] = float(
                    value
                )
    stem = mlflow_key(f"tuned_{name}")
    texts = csv_text(_tuned_frame(table)), as_markdown(tabulate_tuned(table))
    return metrics, dict(zip((f"{stem}.csv", f"{stem}.md"), texts, strict=True))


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

"""A summary as a data frame."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from tvsweep._results.entries import describe
from tvsweep._results.formats import caveats
from tvsweep._results.summary import WAYS, Summary, SummaryRow, summarise
from tvsweep._store import open_store

_MEASURES = ("images", "selected", "best", "lam_shared", "shared", "held_out", "lam_selected")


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
        mean, and ``unselected`` those that are missing from ``selected`` alone.

    Warns
    -----
    UserWarning
        When chains were left out, or the means need some other caution.

    Examples
    --------
    >>> tvsweep.summary("results")[["model", "lam_shared", "shared"]]  # doctest: +SKIP
    """
    found = summarise(describe(open_store(out).chains()), metric)
    if cautions := " ".join(caveats(found)):
        warnings.warn(cautions, stacklevel=2)
    return as_frame(found)


def as_frame(found: Summary) -> pd.DataFrame:
    described = [_settings(row) for row in found.rows]
    keys = ["degrade", "model", "method", *_telling_keys(described)]
    numbers = pd.DataFrame(map(_numbers, found.rows))
    rest = [name for name in numbers if name not in _MEASURES]
    return pd.DataFrame(described, columns=keys).join(numbers[[*_MEASURES, *rest]])


def _settings(row: SummaryRow) -> dict[str, Any]:
    """Those that all of the row's chains have in common."""
    first, *others = (
        {
            **entry.chain.labels,
            **entry.settings,
            **{key: getattr(entry.chain, key) for key in ("degrade", "model", "method")},
        }
        for entry in row.entries
    )
    return {key: value for key, value in first.items() if all(o.get(key) == value for o in others)}


def _telling_keys(described: Sequence[dict[str, Any]]) -> list[str]:
    """Every parameter, as in the table, and the other settings that tell rows apart."""
    values: dict[tuple[str, str, str], set[str]] = {}
    for own in described:
        for key, value in own.items():
            values.setdefault((key, own["model"], own["degrade"]), set()).add(repr(value))
    return sorted(
        {
            key
            for (key, _, _), seen in values.items()
            if len(seen) > 1 or (key.startswith(("model.", "degrade.")) and seen != {"None"})
        }
        - {"method", "seed"}
    )


def _numbers(row: SummaryRow) -> dict[str, Any]:
    numbers: dict[str, Any] = {
        "images": row.images,
        "lam_selected": row.lam_selected,
        "lam_shared": row.lam_shared,
    }
    for way in WAYS:
        mean, margin = row.estimate(way)
        numbers |= {way: mean, f"{way}_low": mean - margin, f"{way}_high": mean + margin}
        numbers[f"{way}_leads"] = way in row.leads
    return numbers | {"left_out": row.left_out.total(), "unselected": row.unselected}

"""The records that describe a chain to a page's script. `unpack` in common.js reads them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from tvsweep._report.page import as_text
from tvsweep._results.display import Display
from tvsweep._results.entries import Entry
from tvsweep._results.metrics import METRICS
from tvsweep._store.chunks import DamagedError

CURVES = (*(name for name in METRICS if name != "best_psnr"), "converged", "tol")


def chain_record(entry: Entry) -> dict[str, Any]:
    chain = entry.chain
    return {
        "name": chain.name,
        "variant": entry.variant,
        "selected": entry.selected,
        "shown": entry.shown,
        "selection": chain.selection and {k: chain.selection[k] for k in ("rule", "reason")},
        "ruleCurve": chain.attrs.get("rule", {}).get("curve"),
        "atEnd": chain.at_end,
        "noise": chain.noise and chain.noise["summary"],
        "ownMetrics": list(chain.metrics),
        "isFilter": chain.is_filter,
        "judgesNoise": entry.judges_noise,
        "stored": np.flatnonzero(chain.has_pictures).tolist(),
        "curves": pack_curves(entry),
    }


def display_record(display: Display) -> dict[str, Any]:
    return asdict(display) | {
        "height": display.height,
        "width": display.width,
        "middle": display.middle,
        "shades": display.shades(),
    }


def pack_curves(entry: Entry, names: Iterable[str] = CURVES) -> dict[str, Any]:
    """These, and the user's own metrics."""
    return pack({name: entry.chain.curves[name] for name in (*names, *entry.chain.metrics)})


def pack_histories(entry: Entry) -> dict[str, Any] | None:
    """Every check of every solve. A model that is not convex has `change` in place of `gap`."""
    if entry.chain.is_filter:  # which does not iterate
        return None
    try:
        histories = entry.chain.read_histories()
    except DamagedError:
        return None
    solve, check = np.nonzero(~np.isnan(histories["iteration"]))
    if not len(solve):
        return None
    progress = "change" if np.isnan(histories["gap"]).all() else "gap"
    columns = {name: histories[name][solve, check] for name in ("iteration", "seconds", progress)}
    return pack({"solve": solve, **columns})


def pack(columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Columns that are NaN throughout are left out."""
    with np.errstate(over="ignore"):
        values = np.array(list(columns.values()), "<f4")
    known = ~np.isnan(values).all(axis=1)
    names = [name for name, is_known in zip(columns, known, strict=True) if is_known]
    return {"names": names, "values": as_text(values[known].tobytes())}

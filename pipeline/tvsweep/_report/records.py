"""The records that describe a chain to a page's script. `unpack` in common.js reads them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict

import numpy as np

from tvsweep._core.errors import DamagedError
from tvsweep._report.page import as_text
from tvsweep._report.units import FileUnits, noise_in_words
from tvsweep._results.display import Display
from tvsweep._results.entries import METRICS, Entry
from tvsweep._store import ChainReader

CURVES = (*(name for name in METRICS if name != "best_psnr"), "converged", "tol")


def chain_record(entry: Entry) -> dict[str, object]:
    chain = entry.chain
    return {
        "name": chain.name,
        "variant": entry.variant,
        "selected": entry.selected,
        "shown": entry.shown,
        "selection": chain.metadata.selection
        and {k: chain.metadata.selection[k] for k in ("rule", "reason")},
        "ruleCurve": chain.metadata.rule.get("curve"),
        "atEnd": chain.at_end,
        "noise": noise_in_words(chain),
        "ownMetrics": list(chain.metadata.user_metrics),
        "isFilter": not chain.metadata.is_iterative,
        "plain": entry.plain,
        "judgesNoise": entry.v_is_noise,
        "stored": np.flatnonzero(chain.has_pictures).tolist(),
        "curves": pack_curves(entry),
    }


def display_record(display: Display, chain: ChainReader) -> dict[str, object]:
    return asdict(display) | {
        "height": display.height,
        "width": display.width,
        "middle": display.middle,
        "units": FileUnits.of(chain)._asdict(),
    }


def pack_curves(entry: Entry, names: Iterable[str] = CURVES) -> dict[str, object]:
    """Pack these curves, and those of the user's own metrics."""
    return pack({name: entry.chain.curves[name] for name in (*names, *entry.metadata.user_metrics)})


def pack_histories(entry: Entry) -> dict[str, object] | None:
    """Pack the checks of every solve. A model that is not convex has `change` for `gap`."""
    if not entry.metadata.is_iterative:  # which does not iterate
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


def pack(columns: Mapping[str, np.ndarray]) -> dict[str, object]:
    """Pack columns as float32, without those that are NaN throughout."""
    with np.errstate(over="ignore"):
        values = np.array(list(columns.values()), "<f4")
    known = ~np.isnan(values).all(axis=1)
    names = [name for name, is_known in zip(columns, known, strict=True) if is_known]
    return {"names": names, "values": as_text(values[known].tobytes())}

"""Searches for minima, jumps and crossings in a curve. Each gives an index and a reason."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SETTLED = 0.15  # of the sharpest slope: the plateau after a texture leaves is flatter than this
_LEAST_JUMP = 0.02  # in correlation: the curves of images without texture wander by as much
_ROUNDING = 1e-9  # a target may be a grid's own value, worked out another way
_PATIENCE = 3  # worse points after the best, before a search for an optimum is decided


class CurvePoint(NamedTuple):
    position: int | None
    reason: str
    decided: bool = False
    at_end: str | None = None


def _rise(values: np.ndarray, level: float) -> float:
    """How far `values` climb above `level` before they first fall below it."""
    below = np.flatnonzero(values < level)
    return float(values[: below[0] if below.size else None].max(initial=level) - level)


def first_minimum(corr: np.ndarray, prominence: float) -> CurvePoint:
    for k in range(1, len(corr) - 1):
        if corr[k] < corr[k - 1] and corr[k] <= corr[k + 1]:
            depth = min(_rise(corr[:k][::-1], corr[k]), _rise(corr[k + 1 :], corr[k]))
            if depth > 0 and depth >= prominence:
                return CurvePoint(k, "the first minimum of the correlation", decided=True)
    return CurvePoint(None, "the correlation has no minimum on this grid")


def vertex(lam: Sequence[float], values: Sequence[float], k: int) -> float:
    """Refine an interior minimum by fitting a parabola in log λ through its neighbours."""
    around = slice(k - 1, k + 2)
    curvature, slope, _ = np.polyfit(np.log(np.divide(lam[around], lam[k])), values[around], 2)
    return lam[k] * float(np.exp(-slope / (2 * curvature)))


def after_jump(lam: np.ndarray, corr: np.ndarray) -> CurvePoint:
    if len(corr) < 3 or np.ptp(corr) < _LEAST_JUMP:
        return CurvePoint(None, "the correlation has no jump on this grid")
    slopes = np.diff(corr) / np.diff(np.log(np.maximum(lam, np.finfo(float).tiny)))
    # Texture leaving u makes the correlation fall. It also rises, when v first fills with edges.
    falls = (np.maximum.accumulate(corr) - corr).max() >= _LEAST_JUMP
    slopes = -slopes if falls else slopes
    sharpest = int(slopes.argmax())
    # One flat step may be only a pause, so two are asked for. Steps back count as flat.
    for k in range(sharpest + 1, len(slopes) - 1):
        if slopes[k : k + 2].max() <= _SETTLED * slopes[sharpest]:
            return CurvePoint(k, "the correlation settles here, after its sharpest change")
    reason = "the correlation does not settle after its sharpest change on this grid"
    return CurvePoint(None, reason)


def least(values: np.ndarray, what: str) -> CurvePoint:
    best = int(values.argmin())
    end = {0: "smallest", len(values) - 1: "largest"}.get(best) if len(values) > 1 else None
    tail = values[best:]
    decided = best > 0 and len(tail) > _PATIENCE and bool((np.diff(tail) > 0).all())
    reason = f"{what} on this grid" + (f", at its {end} λ" if end else "")
    return CurvePoint(best, reason, decided, end)


def nearest(lam: np.ndarray, target: float, reason: str) -> CurvePoint:
    """The λ nearest to `target`, which may lie beyond the grid."""
    k = int(np.abs(np.log(np.maximum(lam, np.finfo(float).tiny) / target)).argmin())
    low, high = lam[0] * (1 - _ROUNDING), lam[-1] * (1 + _ROUNDING)
    end = "smallest" if target < low else "largest" if target > high else None
    return CurvePoint(k, reason, bool(target <= high), end if len(lam) > 1 else None)


def crossing(values: np.ndarray, target: float, what: str) -> CurvePoint:
    """The nearer of the two points between which a rising curve first reaches `target`."""
    reached = np.flatnonzero(values >= target * (1 - _ROUNDING))
    if not reached.size:
        return CurvePoint(None, f"{what} stays below {target:.4g} on this grid")
    k = int(reached[0])
    if k == 0 and values[0] > target * (1 + _ROUNDING):
        return CurvePoint(None, f"{what} is above {target:.4g} all over this grid", decided=True)
    if k > 0 and values[k - 1] * values[k] > target**2:
        k -= 1
    return CurvePoint(k, f"{what} is nearest to {target:.4g}", decided=True)

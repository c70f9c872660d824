"""Paired differences, with Student's t intervals.

Seeds of one image are not further images. So with several images, each image's seeds are averaged
and the interval is across the images; with one, it is across its seeds.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tvsweep._compare.pairing import PairedChains
from tvsweep._results.entries import Entry
from tvsweep._results.intervals import margin


class Difference(NamedTuple):
    baseline_mean: float
    mean: float
    difference: float
    low: float  # NaN, as `high` is, for a single pair
    high: float
    images: int
    pairs: int


def difference(pairs: Sequence[PairedChains], metric: str) -> Difference | None:
    """None where no image has the metric on both sides."""
    images = [np.array(scores) for pair in pairs if (scores := _scores(pair, metric))]
    if not images:
        return None
    units = images[0] if len(images) == 1 else np.array([seeds.mean(axis=0) for seeds in images])
    changes = units[:, 1] - units[:, 0]
    base, other = units.mean(axis=0).tolist()
    change = float(changes.mean())
    low, high = change - margin(changes), change + margin(changes)
    return Difference(base, other, change, low, high, len(images), sum(map(len, images)))


def _scores(pair: PairedChains, metric: str) -> list[tuple[float, float]]:
    """Seed against the same seed; or, where none is shared, mean against mean."""
    base, other = (_finite(side, metric) for side in pair)
    if pair.shares_seeds:
        return [(base[seed], other[seed]) for seed in base if seed in other]
    if not base or not other:
        return []
    return [(sum(base.values()) / len(base), sum(other.values()) / len(other))]


def _finite(entries: Mapping[int, Entry], metric: str) -> dict[int, float]:
    scores = {seed: entry.score(metric) for seed, entry in entries.items()}
    return {seed: score for seed, score in scores.items() if math.isfinite(score)}

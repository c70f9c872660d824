"""Pairs the results of two sweeps, and gives their differences with Student's t intervals.

With several images, each image's seeds are averaged and the interval is across the images. With one
image, it is across its seeds.
"""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvsweep._core.digests import fingerprint
from tvsweep._core.errors import InputError
from tvsweep._core.text import printable
from tvsweep._results.entries import Entry, as_typed, describe, variant_name
from tvsweep._results.summary import margin
from tvsweep._store import Store

Results = dict[str, dict[int, Entry]]  # one variant's chains, by the image's digest and the seed


@dataclass(frozen=True)
class ComparedSweep:
    name: str
    store: Store
    entries: list[Entry]


def open_sweeps(outs: Sequence[str | os.PathLike[str]]) -> list[ComparedSweep]:
    if len(outs) < 2:
        raise InputError("A comparison takes two sweeps or more. Name their folders.")
    stores = [Store.open(out) for out in outs]
    locations = [store.location for store in stores]
    if repeated := [location for location in locations if locations.count(location) > 1]:
        raise InputError(
            f"{repeated[0]} is named twice. Its report.html compares the models within it."
        )
    return [
        ComparedSweep(name, store, describe(store.chains()))
        for name, store in zip(_short_names(locations), stores, strict=True)
    ]


def _short_names(locations: Sequence[str]) -> list[str]:
    """Name each sweep by as few of its path's last parts as tell it from the others."""
    paths = [printable(location).replace(os.sep, "/").split("/") for location in locations]
    for depth in range(1, max(map(len, paths)) + 1):
        names = ["/".join(path[-depth:]) for path in paths]
        if len(set(names)) == len(names):
            break
    return names


class PairedChains(NamedTuple):
    """Two variants' chains on one image, by seed."""

    base: dict[int, Entry]
    other: dict[int, Entry]

    @property
    def image(self) -> str:
        return next(iter(self.base.values())).image

    @property
    def shares_seeds(self) -> bool:
        return not self.base.keys().isdisjoint(self.other)


@dataclass(frozen=True)
class VariantPair:
    """A variant of the baseline against a variant of another sweep, under one degradation."""

    sweep: str
    degradation: str
    base_variant: str
    variant: str
    pairs: list[PairedChains]

    def compared(self) -> Iterator[Entry]:
        for pair in self.pairs:
            for own, rival in (pair, pair[::-1]):
                yield from (e for seed, e in own.items() if seed in rival or not pair.shares_seeds)


def degradation_key(entry: Entry) -> str:
    """The same for a blur kernel from any file."""
    return fingerprint([entry.metadata.degrade, entry.metadata.degrade_params])


def variant_pairs(baseline: ComparedSweep, sweep: ComparedSweep) -> list[VariantPair]:
    """Pair each variant of `sweep` with the baseline's variants that are most like it."""
    bases = _variants(baseline.entries)
    found = []
    for degradation, variants in _variants(sweep.entries).items():
        for results in variants:
            rivals = [base for base in bases[degradation] if not base.keys().isdisjoint(results)]
            distances = [_distance(_example(base), _example(results)) for base in rivals]
            found += [
                _variant_pair(sweep.name, base, results)
                for base, distance in zip(rivals, distances, strict=True)
                if distance == min(distances)
            ]
    return found


def _variants(entries: Sequence[Entry]) -> dict[str, list[Results]]:
    """The finished chains of each variant, by degradation."""
    grouped: dict[tuple[str, str, str], Results] = defaultdict(lambda: defaultdict(dict))
    for entry in entries:
        if entry.metadata.state == "finished":
            results = grouped[degradation_key(entry), entry.variant, entry.reading]
            results[entry.metadata.image_digest].setdefault(entry.metadata.seed, entry)
    by_degradation = defaultdict(list)
    for (degradation, *_), results in grouped.items():
        by_degradation[degradation].append(results)
    return by_degradation


def _example(results: Results) -> Entry:
    return next(iter(next(iter(results.values())).values()))


def _differing(a: Entry, b: Entry) -> list[str]:
    ours, theirs = a.settings, b.settings
    return [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]


def _distance(a: Entry, b: Entry) -> tuple[bool, int, int]:
    """A key for how unlike two variants are: by model, then parameters, then other settings."""
    if a.metadata.model != b.metadata.model:
        return True, 0, 0
    keys = _differing(a, b)
    parameters = sum(key.startswith("model.") for key in keys)
    return False, parameters, len(keys) + (a.metadata.method != b.metadata.method)


def _variant_pair(sweep: str, base: Results, other: Results) -> VariantPair:
    a, b = _example(base), _example(other)
    keys = _differing(a, b) if a.metadata.model == b.metadata.model else []
    # One rule's settings are absent from another's, which says nothing new.
    keys = [key for key in keys if "select" not in keys or not key.startswith("select.")]

    def name(entry: Entry) -> str:
        own = {key: entry.settings.get(key) for key in keys}
        differing = variant_name(entry.chain, own, as_typed([entry.chain]))
        words = [*entry.variant.split(" "), *differing.split(" ")]
        return " ".join(dict.fromkeys(words))

    pairs = [PairedChains(base[digest], other[digest]) for digest in base if digest in other]
    return VariantPair(sweep, (a if a.reading else b).condition, name(a), name(b), pairs)


class Difference(NamedTuple):
    baseline_mean: float
    mean: float
    difference: float
    low: float  # NaN, as `high` is, for a single pair
    high: float
    images: int
    pairs: int


def difference(pairs: Sequence[PairedChains], metric: str) -> Difference | None:
    """The paired difference in a metric, or None where no image has it on both sides."""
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
    """The paired scores: seed against the same seed, or mean against mean if none is shared."""
    base, other = (_finite(side, metric) for side in pair)
    if pair.shares_seeds:
        return [(base[seed], other[seed]) for seed in base if seed in other]
    if not base or not other:
        return []
    return [(sum(base.values()) / len(base), sum(other.values()) / len(other))]


def _finite(entries: Mapping[int, Entry], metric: str) -> dict[int, float]:
    scores = {seed: entry.score(metric) for seed, entry in entries.items()}
    return {seed: score for seed, score in scores.items() if math.isfinite(score)}

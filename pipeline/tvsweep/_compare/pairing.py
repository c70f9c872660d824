"""Which results of two sweeps may be set against each other."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tvsweep._compare.sweeps import ComparedSweep
from tvsweep._planning.identity import fingerprint
from tvsweep._results.entries import Entry, variant_name
from tvsweep._results.labels import as_typed

Results = dict[str, dict[int, Entry]]  # one variant's chains, by the image's digest and the seed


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
    return fingerprint([entry.chain.degrade, entry.chain.attrs["degrade_params"]])


def variant_pairs(baseline: ComparedSweep, sweep: ComparedSweep) -> list[VariantPair]:
    """Each variant of `sweep` meets the baseline's variants that are most like it."""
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
    """By degradation. A chain that has not finished has no result to compare."""
    grouped: dict[tuple[str, str], Results] = defaultdict(lambda: defaultdict(dict))
    for entry in entries:
        if entry.chain.state == "finished":
            attrs = entry.chain.attrs
            results = grouped[degradation_key(entry), entry.variant]
            results[attrs["image_digest"]].setdefault(attrs["seed"], entry)
    by_degradation = defaultdict(list)
    for (degradation, _), results in grouped.items():
        by_degradation[degradation].append(results)
    return by_degradation


def _example(results: Results) -> Entry:
    return next(iter(next(iter(results.values())).values()))


def _differing(a: Entry, b: Entry) -> list[str]:
    ours, theirs = a.settings, b.settings
    return [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]


def _distance(a: Entry, b: Entry) -> tuple[bool, int, int]:
    """Another model is farthest, then other parameters, then another way to solve or select."""
    if a.chain.model != b.chain.model:
        return True, 0, 0
    keys = _differing(a, b)
    parameters = sum(key.startswith("model.") for key in keys)
    return False, parameters, len(keys) + (a.chain.method != b.chain.method)


def _variant_pair(sweep: str, base: Results, other: Results) -> VariantPair:
    a, b = _example(base), _example(other)
    keys = _differing(a, b) if a.chain.model == b.chain.model else []
    # One rule's settings are absent from another's, which says nothing new.
    keys = [key for key in keys if "select" not in keys or not key.startswith("select.")]

    def name(entry: Entry) -> str:
        own = {key: entry.settings.get(key) for key in keys}
        telling = variant_name(entry.chain, own, as_typed([entry.chain]))
        words = [*entry.variant.split(" "), *telling.split(" ")]
        return " ".join(dict.fromkeys(words))

    pairs = [PairedChains(base[digest], other[digest]) for digest in base if digest in other]
    return VariantPair(sweep, a.degradation, name(a), name(b), pairs)

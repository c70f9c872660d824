"""How much of each chain is logged. MLflow's cost grows with every point and every file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from tvsweep._track.schema import TrackingConfig

_MOST_CHAINS_IN_FULL = 100  # MLflow's charts overlay no more runs than this by default
_MOST_CHAINS_WITH_PICTURES = 1000  # each is six more files and folders
_SPARSE_POINTS_A_SWEEP, _FEWEST_POINTS = 2000, 5  # of each curve


@dataclass(frozen=True)
class Detail:
    pictures: bool
    points: int | None  # the most on a sparse curve; None for curves in full


def detail_for(config: TrackingConfig, chains: int) -> Detail:
    pictures = chains <= _MOST_CHAINS_WITH_PICTURES if config.pictures is None else config.pictures
    sparse = chains > _MOST_CHAINS_IN_FULL if config.sparse is None else config.sparse
    points = max(_FEWEST_POINTS, _SPARSE_POINTS_A_SWEEP // max(chains, 1))
    return Detail(pictures, points if sparse else None)


def acceptable_details(config: TrackingConfig, chains: int) -> Iterator[Detail]:
    """The present one, and those of smaller sizes: a sweep that grows keeps what it has logged."""
    yield detail_for(config, chains)
    for size in (_MOST_CHAINS_WITH_PICTURES, _MOST_CHAINS_IN_FULL):
        if size < chains:
            yield detail_for(config, size)

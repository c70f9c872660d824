"""`solver.trace`: stores a callback's view of each solve in place of the history of its checks."""

from __future__ import annotations

import numpy as np

import tvsolve
from tvsweep._core.metadata import CHECKS, HISTORY
from tvsweep._core.plan import Chain
from tvsweep._store import ChainReader


class Trace:
    """A callback that collects the numbers of each step along a path."""

    def __init__(self) -> None:
        self._rows: list[list[float]] = []

    def __call__(self, step: tvsolve.Step) -> None:
        self._rows.append([getattr(step, name) for name in HISTORY])

    def history(self) -> dict[str, np.ndarray]:
        """Hand over the solve that has just ended, thinned to what a store has room for."""
        table, self._rows = np.array(self._rows), []
        kept = np.linspace(0, len(table) - 1, min(len(table), CHECKS)).round().astype(int)
        return dict(zip(HISTORY, table[kept].T, strict=True))


def lacks_trace(stored: ChainReader, chain: Chain) -> np.ndarray:
    """Whether each stored solve is to be repeated for its trace.

    One that is more accurate than the chain asks for is not, since it would be lost.
    """
    curves = stored.curves
    as_accurate = chain.tol <= curves["tol"]
    if chain.max_iter is not None:
        as_accurate &= chain.max_iter >= curves["iterations"]
    return as_accurate & ~stored.traced

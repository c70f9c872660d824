"""Projection on a ball of the ℓ¹ norm."""

from __future__ import annotations

from tvsolve._arrays import Array
from tvsolve._engine.ops import length, maximum, total, where
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace

_CLOSE = 0.003  # one more Newton step follows, which squares this error
_MOST_STEPS = 40


class _ThresholdState(State):
    known: Array | None
    vectors: Array = None
    threshold: float = 0.0


def _excess(s: _ThresholdState) -> Sums:
    over = (length(s.vectors) if s.known is None else s.known * length(s.vectors)) - s.threshold
    return total(maximum(over, 0.0)), total(where(over > 0.0, 1.0, 0.0))


class Threshold:
    """Finds the soft threshold that leaves a given sum of lengths, by Newton's method."""

    def __init__(self, work: Workspace, known: Array | None = None) -> None:
        self.work, self.search = work, _ThresholdState(known=known)
        if work.gpu:
            from tvsolve._operators.cuda import NewtonSearch

            self.on_gpu = NewtonSearch(known, work.grid.ndim, _CLOSE, _MOST_STEPS)

    def __call__(self, vectors: Array, budget: float, guess: Array) -> Array:
        """Find the threshold, which is 0 if the vectors are within the budget already.

        On a GPU it stays there, as an array with no axes, which stages and the next search can
        read. Take `float` of it at the end of a batch.
        """
        if self.work.gpu:
            return self.on_gpu(vectors, budget, guess)
        search = self.search
        search.vectors, search.threshold = vectors, guess
        for _ in range(_MOST_STEPS):
            excess, count = self.work.run(search, _excess)
            before = search.threshold
            if not count and not budget:
                break
            search.threshold = max(before + (excess - budget) / count, 0.0) if count else 0.0
            if abs(excess - budget) <= _CLOSE * budget or search.threshold == before:
                break
        return search.threshold

"""Projection on a ball of the ℓ¹ norm."""

from __future__ import annotations

from typing import Any

from tvsolve._engine.ops import length, maximum, total, where
from tvsolve._engine.workspace import Workspace

# One more Newton step follows, which squares this error.
_CLOSE = 0.003
_MOST_STEPS = 40


def _excess(s: Any) -> Any:
    over = length(s.x) - s.threshold
    return total(maximum(over, 0.0)), total(where(over > 0.0, 1.0, 0.0))


def find_threshold(work: Workspace, budget: float, guess: float) -> float:
    """The soft threshold that leaves Σ|x| = budget, by Newton's method; 0 if none is needed."""
    threshold = guess
    for _ in range(_MOST_STEPS):
        excess, count = work.run(_excess, threshold=threshold)
        before = threshold
        threshold = max(threshold + (excess - budget) / count, 0.0) if count else 0.0
        if abs(excess - budget) <= _CLOSE * budget or threshold == before:
            break
    return threshold

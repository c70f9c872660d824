"""One image, and what is worked out once for all its solves."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from tvsolve._arrays import Array, Frame, namespace, type_name
from tvsolve._engine.ops import grad, largest, length, square, total
from tvsolve._engine.workspace import Workspace

T = TypeVar("T")


def _survey(s: Any) -> Any:
    return total(length(grad(s.f))), total(square(s.f - s.centre)), largest(square(s.f))


class Problem:
    """Keeps its own copy of `f`, as (C, H, W), so that the caller may change theirs."""

    def __init__(self, f: Array, frame: Frame, threads: int = 1) -> None:
        self.frame, self.threads, self.dtype = frame, threads, type_name(f)
        self.xp = xp = namespace(f)
        self.shape: tuple[int, int, int] = (f.shape[0], f.shape[1], f.shape[2])
        self.pixels = self.shape[1] * self.shape[2]
        work = Workspace(f, self.dtype, threads)
        self.f = work.copy(f)
        means = xp.sum(self.f, axis=(1, 2), keepdims=True, dtype=xp.float64) / self.pixels
        self.means, centre = means, float(xp.mean(means))
        self.tv, spread, peak = work.run(_survey, wide=True, f=self.f, centre=centre)
        if not math.isfinite(spread + peak):
            raise ValueError("f has values too large to square: scale it toward [0, 1]")
        between = float(xp.sum((means - centre) ** 2))
        self.slope = self.tv / self.pixels  # the mean length of the gradient
        self.contrast = math.sqrt(max(spread / self.pixels - between, self.slope**2 / 8))
        self.peak = math.sqrt(peak)
        self._memo: dict[Hashable, Any] = {self.dtype: self.f}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def workspace(self, dtype: str) -> Workspace:
        """Steps read `f`, in the working precision. Certificates read `given`, unrounded."""
        work = Workspace(self.f, dtype, self.threads)
        work.update(f=self.once(dtype, lambda: work.copy(self.f)), given=self.f)
        return work

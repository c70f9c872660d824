"""The spatial axes of an image, which `grad`, `div` and `dot` need to know."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Grid:
    """The spatial axes. Each one's weight in a difference is the least spacing over its own."""

    weights: tuple[float, ...] = (1.0, 1.0)
    # The least spacing, where one was given. Only optical PSFs depend on more than the ratios.
    finest: float | None = field(default=None, compare=False)

    @classmethod
    def spaced(cls, spacing: Sequence[float]) -> Grid:
        return cls(tuple(min(spacing) / step for step in spacing), min(spacing))

    @property
    def ndim(self) -> int:
        return len(self.weights)

    @property
    def norm_squared(self) -> float:
        """A bound on ‖∇‖², which is 8 for a picture."""
        return 4 * sum(weight**2 for weight in self.weights)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        token = _ACTIVE.set(self)
        try:
            yield
        finally:
            _ACTIVE.reset(token)


PICTURE = Grid()
_ACTIVE = ContextVar("grid", default=PICTURE)
active_grid = _ACTIVE.get

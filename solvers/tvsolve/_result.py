"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tvsolve._arrays import Array, Frame, namespace, type_name

if TYPE_CHECKING:
    from tvsolve._methods.solver import Parts, State


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A decomposition `f = K u + v + residual`, with the evidence for its accuracy.

    Arrays have the shape, array library and device of `f`. They are float32 for float32 and
    8- or 16-bit input, unless the tolerance needed float64.

    Attributes
    ----------
    model, method, lam, params
        What was solved. `params` includes the defaults.
    energy, lower_bound
        `lower_bound <= optimum <= energy`. The bound is NaN where the model is not convex.
    gap
        `(energy - lower_bound) / max(energy, 0.001 TV(f))`; NaN where the model is not convex.
    converged
        Whether the gap reached `tol`; where there is no gap, whether `u` and `v` settled.
    iterations, seconds
        The work of this solve alone.
    history
        The arrays `iteration`, `seconds`, `energy`, `lower_bound`, `gap` and `change`, with an
        entry for each check, thinned to at most 64. `change` is NaN where there is a gap.
    """

    model: str
    method: str
    lam: float
    params: Mapping[str, Any] = field(repr=False)
    energy: float
    lower_bound: float
    gap: float
    converged: bool
    iterations: int
    seconds: float
    history: Mapping[str, np.ndarray] = field(repr=False)
    _f: Array = field(repr=False)
    _frame: Frame = field(repr=False)
    _parts: Parts = field(repr=False)
    _state: State | None = field(repr=False)

    @property
    def _dtype(self) -> str:
        return max(type_name(self._f), type_name(self._parts.u))

    def _removed(self) -> Array:
        """f - K u, as (C, H, W)."""
        return self._f - (self._parts.u if self._parts.ku is None else self._parts.ku)

    @cached_property
    def u(self) -> Array:
        """The cartoon."""
        return self._frame.restore(self._parts.u, self._dtype)

    @cached_property
    def v(self) -> Array:
        """The texture, or noise."""
        v = self._parts.v
        return self._frame.restore(self._removed() if v is None else v, self._dtype)

    @cached_property
    def residual(self) -> Array:
        """What is in neither part: zero, except in the models that have a term for it."""
        if self._parts.v is None:
            return namespace(self.u).zeros_like(self.u)
        return self._frame.restore(self._removed() - self._parts.v, self._dtype)

    @cached_property
    def w(self) -> Array | None:
        """The maximiser of `phi_dual`, with the mean and variance of `f`; otherwise None."""
        return None if self._parts.w is None else self._frame.restore(self._parts.w, self._dtype)

"""The result of a solve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tvsolve._arrays import Array, in_library, namespace, type_name
from tvsolve._certificates.score import Score
from tvsolve._frame import Frame
from tvsolve._labels import labelled_like
from tvsolve._measurement import Measurement
from tvsolve._solver import WarmStart
from tvsolve._tensors import following


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A decomposition `f = K u + v + residual`, with the evidence for its accuracy.

    Arrays have the shape, array library and device of `f`. They are float32 for float32 and
    8- or 16-bit input, unless the tolerance needed float64. For a DataArray, a job returns
    DataArrays, and the other functions return NumPy's arrays. With an `operator`, they are NumPy's
    too: `u` has the given `shape`, and `v` is complex if the measurements are.

    Attributes
    ----------
    model, method, lam, params
        What was solved. `params` includes the defaults. Where the images of a batch differ, as
        after `choose`, `lam` is NaN and `params` has only what they share.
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
        entry for each check, thinned to at most 64. Where there is a gap, `change` is NaN, unless
        the image has extreme pixels: it then measures how far the others are from settled.
    images
        For a batch, each image's own result; otherwise empty. A batch's `energy`, `lower_bound`,
        `iterations` and `seconds` are their sums, its `gap` is the largest, and it has `converged`
        if all have. Its `history` has those values as its one entry.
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
    _known: Array | None = field(repr=False)
    _parts: Score = field(repr=False)
    _start: WarmStart | None = field(repr=False)
    _labels: Array | None = field(default=None, repr=False)  # the DataArray that a job was given
    _node: Array | None = field(default=None, repr=False)  # `graph_node` of the arguments
    _measurement: Measurement | None = field(default=None, repr=False)  # under an operator
    images: tuple[Result, ...] = field(default=(), repr=False)

    @property
    def _dtype(self) -> str:
        given = self._measurement.dtype if self._measurement else type_name(self._f)
        return max(given, type_name(self._parts.u))

    def _removed(self) -> Array:
        """f - K u, as (C, *space), or under an operator in the form of its data."""
        data = self._measurement.data if self._measurement else self._f
        return data - (self._parts.u if self._parts.ku is None else self._parts.ku)

    def _restored(self, planes: Array, where_missing: float | None = None) -> Array:
        if self._known is not None and where_missing is not None:
            xp = namespace(planes)
            planes = xp.where(self._known > 0, planes, xp.full_like(planes, where_missing))
        image = following(self._frame.restore(planes, self._dtype), self._node)
        return image if self._labels is None else labelled_like(image, self._labels)

    def _measured(self, data: Array | None) -> Array:
        """Data under an operator, or else zeros, in the caller's form."""
        assert self._measurement
        values = self._measurement.restored(self._removed() if data is None else data, self._dtype)
        values = np.zeros_like(values) if data is None else values
        library = self._frame.library
        return following(in_library(values, library), self._node) if library else values

    @property
    def recipe(self) -> str:
        """A sentence for a methods section: the model, λ, and for a job what was measured."""
        if self._parts.account:
            return self._parts.account.recipe
        proof = "" if math.isnan(self.gap) else f", to a duality gap of {self.gap:.1e}"
        return f"The image was decomposed by {self.model} at λ = {self.lam:.3g}{proof}."

    @cached_property
    def u(self) -> Array:
        """The cartoon."""
        return self._restored(self._parts.u)

    @cached_property
    def v(self) -> Array:
        """The texture, or noise. It is NaN at missing pixels."""
        v = self._removed() if self._parts.v is None else self._parts.v
        if self._measurement:
            return self._measured(v)
        return self._restored(v, math.nan)

    @cached_property
    def residual(self) -> Array:
        """`f - K u - v`, which is zero except in the models that have a residual term."""
        if self._measurement:
            return self._measured(None)
        if self._parts.v is None:
            return self._restored(namespace(self._f).zeros_like(self._f))
        return self._restored(self._removed() - self._parts.v, 0.0)

    @cached_property
    def w(self) -> Array | None:
        """The maximiser of `phi_dual`, with the mean and variance of `f`; otherwise None."""
        return None if self._parts.w is None else self._restored(self._parts.w)

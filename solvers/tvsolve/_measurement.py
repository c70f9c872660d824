"""A problem whose image is seen only through the caller's `operator=`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tvsolve._arrays import Array, as_float, to_host, type_name
from tvsolve._certificates.null_space import NullSpace
from tvsolve._certificates.score import Score
from tvsolve._errors import whole
from tvsolve._frame import Frame
from tvsolve._operators.external import ExternalOperator, as_complex, as_reals
from tvsolve._operators.measuring import Measuring
from tvsolve._problem import Bounds, Problem

_EXPLAINED = 8.0  # roundings of the data: a constant that leaves less than this is the solution


def frame_of(
    options: Mapping[str, Any],
    channel_axis: int | None,
    axes: str | None,
    spacing: Sequence[float] | None,
) -> Frame:
    """The layout of u, which the option `shape` gives in place of an image."""
    if "operator" not in options:
        raise ValueError("shape is that of u under an operator: give operator too, or leave it out")
    if (shape := options.get("shape")) is None:
        raise ValueError("operator needs shape: that of the image u, as in shape=(256, 256)")
    sides = shape if isinstance(shape, Iterable) else (shape,)
    checked = tuple(whole("each of shape", side, 1) for side in sides)
    return Frame.of(checked, channel_axis, "u", axes, spacing, timed=True)


def _checked_values(f: Array) -> np.ndarray:
    """The measurements on the host, as real or complex floats, with NaN where they are missing."""
    values = f if isinstance(f, np.ma.MaskedArray) else to_host(f)
    if values.dtype.kind == "c":
        kind = np.complex64 if values.dtype.itemsize <= 8 else np.complex128
        values = np.ma.filled(values.astype(kind), math.nan)
    else:
        values = as_float(values, "f")
    if np.isinf(values).any():
        raise ValueError("f has infinite values: replace them, with NaN if unknown")
    if np.isnan(values).all():
        raise ValueError("f has no known value: it is empty, or all are NaN or masked")
    return values


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement:
    """The caller's data and operator, in the solvers' form: real, in one row, and of gain 1.

    Attributes
    ----------
    operator
        The operator over `operator.unit`. So the solvers' λ is the caller's over its square.
    data
        The measurements over the same unit, in float64, with 0 where they are missing.
    shape, dtype
        The shape and the precision of the caller's array.
    """

    operator: Measuring
    data: np.ndarray
    shape: tuple[int, ...]
    dtype: str

    @classmethod
    def of(cls, f: Array, operator: object, frame: Frame, threads: int) -> Measurement:
        values = _checked_values(f)
        pixels = math.prod(frame.shape)
        external = ExternalOperator(operator, pixels, values.size, np.iscomplexobj(values))
        known = np.repeat(~np.isnan(values.ravel()), 1 + external.is_complex)
        scaled = Measuring(external, frame, threads, None if known.all() else known)
        reals = as_reals(values.astype(complex if external.is_complex else float))
        data = np.where(known, reals, 0).reshape(*[1] * frame.grid.ndim, -1) / scaled.unit
        return cls(scaled, data, values.shape, type_name(values.real))

    def with_holes(self, data: np.ndarray) -> np.ndarray:
        """An array in the form of `data`, with NaN where they are missing."""
        return data if self.operator.seen is None else np.where(self.operator.seen, data, math.nan)

    def restored(self, data: np.ndarray, dtype: str) -> np.ndarray:
        """Data in the caller's units and shape."""
        reals = (self.operator.unit * self.with_holes(data)).astype(dtype).reshape(-1)
        values = as_complex(reals) if self.operator.external.is_complex else reals
        return values.reshape(self.shape)


class MeasuredProblem(Problem):
    """A problem whose `f` is only a first estimate of u, which gives it a shape and a contrast."""

    def __init__(
        self, measurement: Measurement, threads: int, tv_weight: Array | None, bounds: Bounds
    ) -> None:
        self.measurement, operator = measurement, measurement.operator
        # The null space asks a problem only for its layout, which an empty image has too.
        blank = Problem(np.zeros(operator.frame.planar_shape), operator.frame, bounds=bounds)
        constants = NullSpace(blank, operator, None, ramps=False)
        estimate, self._flat_misfit = _first_estimate(measurement, constants, blank)
        super().__init__(estimate, operator.frame, threads, tv_weight, bounds)
        self.lam_unit = operator.unit**2
        self.fences = None  # an extreme pixel of the estimate is no outlier of the data
        self.once(("null space", False, True), lambda: constants)

    @property
    def observed(self) -> Array:
        return self.measurement.data

    def with_data(self, f: Array, tv_weight: Array | None = None) -> Problem:
        """The same problem for other data, which are in the form of `observed`."""
        weight = self.tv_weight if tv_weight is None else tv_weight
        other = dataclasses.replace(self.measurement, data=f)
        return MeasuredProblem(other, self.threads, weight, self.bounds)

    def flat_solution(self, lam: float) -> Score:
        """The score of `f`, which is the solution if it is constant."""
        energy = float(np.sum(self._flat_misfit**2)) / (2 * lam)
        return Score(energy, self.f, ku=self.observed - self._flat_misfit)


def _first_estimate(
    measurement: Measurement, constants: NullSpace, blank: Problem
) -> tuple[np.ndarray, np.ndarray]:
    """The best constants plus a scaled back-projection of the data that they leave, and those."""
    operator, data = measurement.operator, measurement.data
    flat, fitted = constants.fit(data)
    left = data - fitted
    rounding = max(operator.rounding, float(np.finfo(measurement.dtype).eps))
    back = operator.adjoint(left)
    if np.linalg.norm(back) <= _EXPLAINED * rounding * np.linalg.norm(data):
        return flat, left
    step = operator.preconditioner(blank.workspace("float64"))(back)
    return flat + np.vdot(step, back) / np.sum(operator(step) ** 2) * step, left

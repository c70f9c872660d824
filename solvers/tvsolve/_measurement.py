"""A problem whose image is seen only through the caller's `operator=`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tvsolve._arrays import Array, as_float, to_host, type_name
from tvsolve._certificates.null_space import null_space
from tvsolve._certificates.score import Score
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import whole
from tvsolve._frame import Frame
from tvsolve._operators.external import ExternalOperator, as_complex, as_reals
from tvsolve._operators.measuring import Measuring
from tvsolve._problem import Bounds, Problem

_EXPLAINED = 8.0  # roundings of the operator: a constant that leaves less than this is the solution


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
    """The caller's data in the solvers' form. It holds no operator, so that a result can keep it.

    Attributes
    ----------
    data, seen
        The measurements over `unit`, as one row of real numbers; and where they are known, unless
        that is everywhere. The missing ones are 0.
    unit
        What the operator is divided by too. So the solvers' λ is the caller's over its square.
    shape, dtype, is_complex
        The form of the caller's array.
    """

    data: np.ndarray
    seen: np.ndarray | None
    unit: float
    shape: tuple[int, ...]
    dtype: str
    is_complex: bool

    def with_holes(self, data: np.ndarray) -> np.ndarray:
        """An array in the form of `data`, with NaN where they are missing."""
        return data if self.seen is None else np.where(self.seen, data, math.nan)

    def restored(self, data: np.ndarray, dtype: str) -> np.ndarray:
        """Data in the caller's units and shape."""
        reals = (self.unit * self.with_holes(data)).astype(dtype).reshape(-1)
        return (as_complex(reals) if self.is_complex else reals).reshape(self.shape)


def in_solvers_form(
    f: Array, operator: object, frame: Frame, threads: int
) -> tuple[Measurement, Measuring]:
    """Check the caller's data and operator, and make them real and of gain 1."""
    values = _checked_values(f)
    pixels = math.prod(frame.shape)
    external = ExternalOperator(operator, pixels, values.size, np.iscomplexobj(values))
    known = np.repeat(~np.isnan(values.ravel()), 1 + external.is_complex)
    scaled = Measuring(external, frame, threads, None if known.all() else known)
    reals = as_reals(values.astype(complex if external.is_complex else float))
    data = np.where(known, reals, 0).reshape(*[1] * frame.grid.ndim, -1) / scaled.unit
    form = values.shape, type_name(values.real), external.is_complex
    return Measurement(data, scaled.seen, scaled.unit, *form), scaled


class MeasuredProblem(Problem):
    """A problem whose `f` is only a first estimate of u, which gives it a shape and a contrast."""

    def __init__(
        self,
        measurement: Measurement,
        operator: Measuring,
        threads: int,
        tv_weight: Array | None,
        bounds: Bounds,
    ) -> None:
        self.measurement, self.operator = measurement, operator
        # The null space asks a problem only for its layout, which an empty image has too.
        blank = Problem(np.zeros(operator.frame.planar_shape), operator.frame, bounds=bounds)
        flat, self._flat_fit = null_space(blank, operator).fit(measurement.data)
        estimate = flat + self._back_projection(blank.workspace("float64"))
        super().__init__(estimate, operator.frame, threads, tv_weight, bounds)
        self.lam_unit = operator.unit**2
        self.fences = None  # an extreme pixel of the estimate is no outlier of the data

    def _back_projection(self, work: Workspace) -> np.ndarray:
        """The best multiple of the filtered back-projection of what constants leave of the data."""
        operator, data = self.operator, self.observed
        back = operator.adjoint(data - self._flat_fit)
        if np.linalg.norm(back) <= _EXPLAINED * operator.rounding * np.linalg.norm(data):
            return 0 * back
        step = operator.preconditioner(work)(back)
        return np.asarray(np.vdot(step, back) / np.sum(operator(step) ** 2) * step)

    @property
    def observed(self) -> Array:
        return self.measurement.data

    def with_data(self, f: Array, tv_weight: Array | None = None) -> Problem:
        """The same problem for other data, which are in the form of `observed`."""
        weight = self.tv_weight if tv_weight is None else tv_weight
        other = dataclasses.replace(self.measurement, data=f)
        return MeasuredProblem(other, self.operator, self.threads, weight, self.bounds)

    def flat_solution(self, lam: float) -> Score | None:
        """The solution, if the estimate is constant: nothing else then fits the data better."""
        if self.tv or not self.admits(self.f):
            return None
        misfit = float(np.sum((self.observed - self._flat_fit) ** 2))
        return Score(misfit / (2 * lam), self.f, ku=self._flat_fit)

"""The caller's `operator=` as a real map between flat arrays, and the test of its adjoint."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tvsolve._arrays import to_host

Vector = np.ndarray
Map = Callable[[Vector], Vector]

# The relative mismatch that rounding in float32 explains, with room for long sums. A projector
# whose back-projection interpolates in another way is off by 1e-2.
_ROUNDING = 1e-4
_TRIALS = 2  # images and as many data; each of the four pairs of them is a test
_SAME_FACTOR = 0.02  # the share of a mismatch that may be left after its best explanation


def _is_single(operator: object) -> bool:
    declared = str(getattr(operator, "dtype", None))
    return "float32" in declared or "complex64" in declared


def _maps_of(operator: Any) -> tuple[Map, Map, tuple[int, ...], str | None]:
    """The product, the adjoint's product, the shape, and the precision to give them, if fixed."""
    if hasattr(operator, "matvec") and hasattr(operator, "shape"):
        if not callable(getattr(operator, "rmatvec", None)):
            raise _no_adjoint()
        precision = "float32" if _is_single(operator) else "float64"
        return operator.matvec, operator.rmatvec, tuple(operator.shape), precision
    from scipy import sparse

    matrix: Any = operator if sparse.issparse(operator) else to_host(operator)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        found = f"an array of shape {matrix.shape}" if matrix.ndim else type(operator).__name__
        raise ValueError(
            f"operator must be a matrix, or have shape, matvec and rmatvec, not {found}: wrap "
            "functions in scipy.sparse.linalg.LinearOperator"
        )
    if sparse.issparse(matrix) and matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()  # the others would be converted for every product
    transposed = matrix.T
    return matrix.dot, lambda data: transposed.dot(data.conj()).conj(), matrix.shape, None


def _no_adjoint() -> ValueError:
    return ValueError(
        "operator has no rmatvec: give it one, which applies the conjugate transpose of matvec"
    )


def as_reals(values: np.ndarray) -> np.ndarray:
    """A flat array, in which the real and the imaginary part of complex values alternate."""
    flat = np.ascontiguousarray(values).reshape(-1)
    return flat.view(flat.real.dtype)


def as_complex(reals: np.ndarray) -> np.ndarray:
    """The inverse of `as_reals`, for complex values."""
    return np.ascontiguousarray(reals).view(np.result_type(reals, np.complex64))


class ExternalOperator:
    """An operator of the caller's, which takes `pixels` real numbers to `count` measurements.

    Its data are flat and real, as from `as_reals`. Making it tests it, and raises a `ValueError`
    that says what is wrong.

    Attributes
    ----------
    is_complex
        Whether the measurements are complex, because either the operator or the data are.
    single
        Whether its entries or its values are rounded to float32.
    probe
        A random image and its data, which are left over from the test.
    """

    def __init__(self, operator: Any, pixels: int, count: int, complex_data: bool) -> None:
        self._matvec, self._rmatvec, shape, self._precision = _maps_of(operator)
        self._sizes = {"matvec": count, "rmatvec": pixels}
        if shape != (count, pixels):
            remedy = "transpose it" if shape == (pixels, count) else "check shape= and f"
            raise ValueError(
                f"operator has shape {shape}, but must take the {pixels} values of u to the "
                f"{count} of f, as ({count}, {pixels}): {remedy}"
            )
        rng = np.random.default_rng(0)
        images = rng.standard_normal((_TRIALS, pixels))
        values = [self._call("matvec", self._matvec, image).copy() for image in images]
        self._gives_complex = np.iscomplexobj(values[0])
        self.is_complex = complex_data or self._gives_complex
        self.single = _is_single(operator) or _is_single(values[0])
        data = np.array([self._reals(each) for each in values], float)
        self._check_linear(images, data)
        self._check_adjoint(images, data, rng.standard_normal(data.shape))
        self.probe = images[0], data[0]

    def _call(self, name: str, function: Map, vector: Vector) -> Vector:
        kind = np.dtype(self._precision or vector.real.dtype)
        kind = np.result_type(kind, np.complex64) if np.iscomplexobj(vector) else kind
        try:  # on a copy, which the function may overwrite
            values = np.asarray(function(np.array(vector, kind))).reshape(-1)
        except NotImplementedError:
            if name == "matvec":
                raise
            raise _no_adjoint() from None
        if values.size != self._sizes[name]:
            raise ValueError(
                f"operator's {name} returned {values.size} values, but its shape promises "
                f"{self._sizes[name]}"
            )
        return values

    def _reals(self, values: Vector) -> Vector:
        if self.is_complex and not np.iscomplexobj(values):
            values = values.astype(np.result_type(values, np.complex64))
        return as_reals(values)

    def __call__(self, image: Vector) -> Vector:
        """A u. The result may be the operator's own array, which its next call overwrites."""
        return self._reals(self._call("matvec", self._matvec, image))

    def adjoint(self, data: Vector) -> Vector:
        """The real part of Aᴴ w, which is the adjoint for a real u. It may be overwritten too."""
        if self.is_complex:
            data = as_complex(data) if self._gives_complex else data[::2]
        return self._call("rmatvec", self._rmatvec, data).real

    def _check_linear(self, images: np.ndarray, data: np.ndarray) -> None:
        if not np.isfinite(data).all():
            raise ValueError("operator's matvec returns NaN or infinity for a finite image")
        if not data.any():
            raise ValueError("operator's matvec returns only zeros, so f says nothing about u")
        weights = np.array([0.5, -2.0])
        error = _norm(self(weights @ images) - weights @ data) / _norm(data)
        if not error <= _ROUNDING:
            has_offset = _norm(self(0 * images[0])) > _ROUNDING * _norm(data[0])
            cause = "it does not take 0 to 0: subtract that offset from it and from f"
            if not has_offset:
                cause = "look in it for an absolute value, clipping, rounding or random numbers"
            raise ValueError(
                f"operator's matvec is not linear, by {error:.1e} of its size: {cause}"
            )

    def _check_adjoint(self, images: np.ndarray, data: np.ndarray, tests: np.ndarray) -> None:
        """Hold ⟨A u, w⟩ against ⟨u, Aᵀ w⟩. A wrong adjoint would make the lower bound false."""

        def products(tests: np.ndarray) -> np.ndarray:
            return np.array([images @ self.adjoint(each) for each in tests])

        wanted, found = tests @ data.T, products(tests)
        size = _norm(data)  # that of `wanted`, on average
        if _norm(found - wanted) <= _ROUNDING * size:
            return
        if not np.isfinite(found).all():
            raise ValueError("operator's rmatvec returns NaN or infinity for finite data")
        factor = np.vdot(found, wanted) / np.vdot(wanted, wanted)
        error = _norm(found - wanted)
        cause = (
            f"⟨Au, w⟩ and ⟨u, Aᴴw⟩ differ by {error / size:.1e} of their size. It must be the "
            "exact conjugate transpose, and not an inverse or another discretisation"
        )
        if not found.any():
            cause = "it returns only zeros"
        elif _norm(found - factor * wanted) <= _SAME_FACTOR * min(error, _norm(found)):
            cause = f"it is {factor:.6g} times the adjoint, so divide it by that"
        elif self._gives_complex:
            conjugates = np.array([as_reals(as_complex(each).conj()) for each in tests])
            if _norm(products(conjugates) - wanted) <= _ROUNDING * size:
                cause = "it is the transpose, and lacks the complex conjugation"
            elif _norm(found - (tests + conjugates) / 2 @ data.T) <= _ROUNDING * size:
                cause = "it drops the imaginary part of its argument, so give it a complex dtype"
        raise ValueError(f"operator's rmatvec is not the adjoint of its matvec: {cause}")


def _norm(values: np.ndarray) -> float:
    return float(np.linalg.norm(values))

"""A registered measurement, set up for images of one shape."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from tvsolve._acquisition.registry import OperatorInfo
from tvsolve._operators.external import ExternalOperator, as_complex
from tvsolve._parameters import checked_value

_PLAIN_STEPS = 10  # of least squares: exact for a mask, and too few to fit much of the noise


class Instrument:
    """Measures each channel of an image alike. It is an `operator` with real, flat data.

    Making it tests the operator, and raises a `ValueError` that says what is wrong.

    Attributes
    ----------
    gain
        The RMS length of the operator's columns, which noise is multiplied by on its way to u.
    """

    def __init__(
        self,
        info: OperatorInfo,
        space: tuple[int, ...],
        channels: int,
        params: Mapping[str, object],
    ) -> None:
        self._info, self._space, self._channels = info, space, channels
        self._params = {
            name: checked_value(name, params.get(name, default), default)
            for name, default in info.params.items()
            if name != "sigma"
        }
        operator, pixels = info.function(space, **self._params), math.prod(space)
        shape: tuple[int, ...] = getattr(operator, "shape", ())
        if len(shape) != 2 or shape[1] != pixels:
            raise ValueError(
                f"its function must return a matrix or an operator with {pixels} columns, one for "
                f"each pixel of {space}, not {f'one of shape {shape}' if shape else repr(operator)}"
            )
        self._operator = ExternalOperator(operator, pixels, shape[0], complex_data=False)
        image, data = self._operator.probe
        self.gain = float(np.linalg.norm(data) / np.linalg.norm(image))
        self.shape = channels * data.size, channels * pixels

    def matvec(self, u: np.ndarray) -> np.ndarray:
        """The data of an image whose channels come last. Those of a channel stand together."""
        planes = np.asarray(u, float).reshape(-1, self._channels).T
        return np.concatenate([np.array(self._operator(plane), float) for plane in planes])

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        parts = np.asarray(y, float).reshape(self._channels, -1)
        return np.stack(
            [np.array(self._operator.adjoint(part), float) for part in parts], -1
        ).ravel()

    def plain(self, y: np.ndarray) -> np.ndarray:
        """The plain reconstruction, as (*space, channels)."""
        if (reconstruct := self._info.reconstruct) is None:
            from scipy.sparse.linalg import LinearOperator, lsqr

            operator = LinearOperator(self.shape, self.matvec, self.rmatvec, dtype=float)
            return lsqr(operator, y, iter_lim=_PLAIN_STEPS)[0].reshape(*self._space, -1)
        planes = []
        for part in y.reshape(self._channels, -1).copy():
            data = as_complex(part) if self._operator.is_complex else part
            plane = np.asarray(reconstruct(data, self._space, **self._params))
            is_real = plane.dtype.kind in "biuf" and np.isfinite(plane).all()
            if plane.size != math.prod(self._space) or not is_real:
                raise ValueError(
                    f"reconstruct must return finite real numbers in the shape {self._space}, "
                    f"not {plane.dtype} in the shape {plane.shape}"
                )
            planes.append(plane.reshape(self._space))
        return np.stack(planes, axis=-1)

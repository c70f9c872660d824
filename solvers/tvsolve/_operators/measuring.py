"""Any linear measurement as a forward operator, whose size is found by probing it."""

from __future__ import annotations

import math

import numpy as np

from tvsolve._arrays import Array
from tvsolve._frame import Frame
from tvsolve._operators.external import ExternalOperator
from tvsolve._operators.forward import ForwardOperator
from tvsolve._operators.transforms import Cosine

_BANDS = 11  # of frequency along each axis, in geometric steps, over which the probes are averaged
# A spectrum whose bands are all below this many times the typical one counts as flat. Steps then
# need no DCT, and four times as many of them cost less.
_FLAT = 4.0
_LEAST_BAND = 1e-3  # of the typical one: what is below it is rounding, or leaks from other bands
# The probes find the mean of the largest eigenvalues in a band, and not their maximum.
_PIXEL_MARGIN, _COSINE_MARGIN = 1.05, 1.4


class Measuring(ForwardOperator):
    """A caller's operator, divided by its typical singular value `unit`, so that its gain is 1.

    Its data are laid out as an image of one row. Those that `seen` leaves out are 0.
    """

    def __init__(
        self, external: ExternalOperator, frame: Frame, threads: int, seen: np.ndarray | None
    ) -> None:
        self.external, self.frame, self.seen = external, frame, seen
        self.cosine = Cosine(frame.planar_shape[1:], threads, frame.grid.weights)
        self.rounding = 2.0**-23 if external.single else self.rounding
        self._channel_axis = frame.axes.find("c")
        image, data = external.probe
        data = data if seen is None else data * seen
        if not data.any():
            raise ValueError("operator sees nothing of u in the values of f that are known")
        self.unit = float(np.linalg.norm(data) / np.linalg.norm(image))
        rms = self.unit
        self._measure_spectrum(self._as_data(data, float))
        self.mean_square = (rms / self.unit) ** 2  # of the singular values, over all the pixels

    def _as_data(self, values: np.ndarray, dtype: np.dtype | type) -> np.ndarray:
        factor = 1 / self.unit if self.seen is None else self.seen / self.unit
        scaled = np.asarray(values * factor, dtype)
        return scaled.reshape(*[1] * self.frame.grid.ndim, -1)

    def __call__(self, image: Array) -> Array:
        ordered = image if self._channel_axis < 1 else np.moveaxis(image, 0, self._channel_axis)
        return self._as_data(self.external(ordered.reshape(-1)), image.dtype)

    def adjoint(self, data: Array) -> Array:
        flat = data.reshape(-1) if self.seen is None else data.reshape(-1) * self.seen
        image = self.external.adjoint(flat).reshape(self.frame.shape)
        planes = (
            image[None] if self._channel_axis < 0 else np.moveaxis(image, self._channel_axis, 0)
        )
        return np.multiply(planes, 1 / self.unit, out=np.empty(planes.shape, data.dtype))

    def responses(self, shapes: Array) -> list[Array]:
        channels = np.eye(self.frame.planar_shape[0])
        return [self(np.multiply.outer(one, shape)) for one in channels for shape in shapes]

    def _measure_spectrum(self, data: np.ndarray) -> None:
        """Estimate the eigenvalues of AᵀA by frequency, from two steps of the power method.

        Of a random z, the second step multiplies each band by about its largest eigenvalues, even
        where the operator sees only a part of the band.
        """
        once = self.adjoint(data)
        twice = self.adjoint(self(once))
        edges = [
            np.unique(np.geomspace(1, n + 1, _BANDS + 1).round().astype(int)) - 1
            for n in once.shape[1:]
        ]

        def by_band(values: np.ndarray) -> np.ndarray:
            for axis, starts in enumerate(edges):
                values = np.add.reduceat(values, starts[:-1], axis)
            return values

        first, second = (by_band((self.cosine.forward(x) ** 2).sum(axis=0)) for x in (once, twice))
        counts = by_band(np.ones(self.cosine.size))
        # Where nothing is seen, both are rounding.
        bands = np.sqrt(second / (first + self.rounding * first.sum() * counts / counts.sum()))
        order = np.argsort(bands, axis=None)
        weights = np.cumsum(np.sqrt(first * counts).ravel()[order])
        typical = float(bands.ravel()[order][np.searchsorted(weights, weights[-1] / 2)])
        self.unit *= math.sqrt(typical)
        self._largest = math.sqrt(second.sum() / first.sum()) / typical
        bands = np.maximum(bands / typical, _LEAST_BAND)
        self.by_pixels = bool(bands.max() < _FLAT)
        for axis, starts in enumerate(edges):
            bands = np.repeat(bands, np.diff(starts), axis)
        self._spectrum = bands

    @property
    def normal_estimate(self) -> np.ndarray:
        return self._spectrum

    @property
    def normal_bound(self) -> np.ndarray:
        return _COSINE_MARGIN * self._spectrum

    @property
    def pixel_bound(self) -> np.ndarray:
        return np.full(self.cosine.size, _PIXEL_MARGIN * self._largest)

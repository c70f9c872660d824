"""Any linear measurement as a forward operator, whose size is found by probing it."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from tvsolve._arrays import Array
from tvsolve._frame import Frame
from tvsolve._operators.external import ExternalOperator
from tvsolve._operators.forward import ForwardOperator
from tvsolve._operators.transforms import Cosine

_BANDS = 11  # of frequency along each axis, in geometric steps, over which the probes are averaged
# A spectrum whose largest values are below this many times the typical one counts as flat. Steps
# then need no DCT, and each costs a fraction as much.
_FLAT = 4.0
_LEAST_BAND = 1e-3  # of the typical one: what is below it is rounding, or leaks from other bands
# The probes find a mean of the largest eigenvalues, and not their maximum.
_PIXEL_MARGIN, _COSINE_MARGIN = 1.05, 1.4
_MOST_ROW_SUMS = (
    2.0  # their mean, over the largest eigenvalue, up to which they are the better bound
)


def _band_edges(side: int) -> np.ndarray:
    return np.unique(np.geomspace(1, side + 1, _BANDS + 1).round().astype(int)) - 1


def _by_band(values: np.ndarray) -> np.ndarray:
    for axis, side in enumerate(values.shape):
        values = np.add.reduceat(values, _band_edges(side)[:-1], axis)
    return values


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values, axis=None)
    sums = np.cumsum(weights.ravel()[order])
    return float(values.ravel()[order[np.searchsorted(sums, sums[-1] / 2)]])


class Measuring(ForwardOperator):
    """A caller's operator, divided by its typical singular value `unit`, so that its gain is 1.

    Its data are laid out as an image of one row. Those that `seen` leaves out are 0.

    Its bounds come from two steps of the power method on a random image. The second multiplies each
    band of frequencies by about its largest eigenvalues, even if A sees only a part of the band.

    Attributes
    ----------
    mean_square
        The mean of the diagonal of AᵀA, in the caller's units.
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
        self.mean_square = float(data @ data / (image @ image))
        self.unit = math.sqrt(self.mean_square)  # until the probes tell a better one
        ones = self._in_each_channel(np.ones(self.cosine.size))
        self._of_constants = [self.unit * each for each in ones]  # in the caller's units
        # A constant may be passed far more strongly than the rest, and would leak into all bands.
        means = self._as_planes(image).mean(axis=self.cosine.axes)
        once = self.adjoint(self._as_data(data, float) - np.tensordot(means, ones, 1))
        once -= once.mean(axis=self.cosine.axes, keepdims=True)
        between = self(once)
        twice = self.adjoint(between)
        first, second = (_by_band((self.cosine.forward(x) ** 2).sum(0)) for x in (once, twice))
        counts, constant = _by_band(np.ones(self.cosine.size)), (0,) * first.ndim
        second[constant] = 0
        # Where nothing is seen, both are rounding.
        least = self.rounding * (first.sum() + self.rounding) * counts / counts.sum()
        bands = np.sqrt(second / (first + least))
        bands[constant] = np.sum(np.square(ones)) / counts.sum()
        typical = max(_weighted_median(bands, np.sqrt(first * counts)), self.rounding * bands.max())
        self.unit *= math.sqrt(typical)
        self._bands = np.maximum(bands / typical, _LEAST_BAND)
        overall = math.sqrt(second.sum() / (first + least).sum())
        self._largest = max(overall, bands[constant] / len(ones)) / typical
        self._back_projection = twice / math.sqrt(typical * (np.sum(between**2) + self.rounding))
        self.by_pixels = self._largest < _FLAT

    def _as_planes(self, flat: np.ndarray) -> np.ndarray:
        image, axis = flat.reshape(self.frame.shape), self._channel_axis
        return image[None] if axis < 0 else np.moveaxis(image, axis, 0)

    def _as_data(self, values: np.ndarray, dtype: np.dtype | type) -> np.ndarray:
        factor = 1 / self.unit if self.seen is None else self.seen / self.unit
        scaled = np.asarray(values * factor, dtype)
        return scaled.reshape(*[1] * self.frame.grid.ndim, -1)

    def __call__(self, image: Array) -> Array:
        ordered = image if self._channel_axis < 1 else np.moveaxis(image, 0, self._channel_axis)
        return self._as_data(self.external(ordered.reshape(-1)), image.dtype)

    def adjoint(self, data: Array) -> Array:
        flat = data.reshape(-1) if self.seen is None else data.reshape(-1) * self.seen
        planes = self._as_planes(self.external.adjoint(flat))
        return np.multiply(planes, 1 / self.unit, out=np.empty(planes.shape, data.dtype))

    def _in_each_channel(self, shape: np.ndarray) -> list[np.ndarray]:
        return [self(np.multiply.outer(one, shape)) for one in np.eye(self.frame.planar_shape[0])]

    def responses(self, shapes: Array) -> list[Array]:
        constants = [each / self.unit for each in self._of_constants]
        found = [constants if (x == 1).all() else self._in_each_channel(x) for x in shapes]
        return [data for of_channel in zip(*found, strict=True) for data in of_channel]

    @cached_property
    def normal_estimate(self) -> np.ndarray:
        symbol = self._bands
        for axis, side in enumerate(self.cosine.size):
            symbol = np.repeat(symbol, np.diff(_band_edges(side)), axis)
        return symbol

    @property
    def normal_bound(self) -> np.ndarray:
        return _COSINE_MARGIN * self.normal_estimate

    @cached_property
    def pixel_bound(self) -> np.ndarray:
        """The row sums D of AᵀA where they seem to bound it, or else its largest eigenvalue.

        They do if A has no negative entry, and they are then small wherever u is hardly seen.
        """
        sums = self.adjoint(np.sum(self._of_constants, axis=0) / self.unit)
        sums = np.maximum(sums, 0) + _LEAST_BAND * self._largest
        # That bound means ⟨Aᵀw, D⁻¹ Aᵀw⟩ ≤ 1 for all data w of length 1, such as the probe's.
        holds = np.sum(self._back_projection**2 / sums) <= _PIXEL_MARGIN
        if holds and sums.mean() < _MOST_ROW_SUMS * self._largest:
            return sums
        return np.full(self.cosine.size, _PIXEL_MARGIN * self._largest)

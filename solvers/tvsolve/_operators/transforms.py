"""The cosine and Fourier transforms, which diagonalise the operators. Coefficients are real."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from types import ModuleType

import numpy as np

from tvsolve._arrays import Array, namespace, on_gpu
from tvsolve._engine.clock import clock


@functools.cache
def scipy_fft() -> ModuleType:
    with clock.paused():
        import scipy.fft  # a tenth of a second that rof does not need

    return scipy.fft


def _cuda() -> ModuleType:
    from tvsolve._operators import cuda  # imports CuPy

    return cuda


def _eigenvalues(frequencies: np.ndarray) -> np.ndarray:
    return 4 * np.sin(np.pi * frequencies) ** 2


class Transform(ABC):
    """An orthogonal transform of (C, *space) images, which may overwrite its input if told to."""

    laplacian: np.ndarray  # the eigenvalues of -Δ, or of an operator that is no smaller
    weights: np.ndarray | float  # ⟨a, b⟩ = Σ weights · forward(a) · forward(b)

    def __init__(self, size: tuple[int, ...], threads: int = 1) -> None:
        self.size, self.threads = size, threads
        self.axes = tuple(range(1, len(size) + 1))

    @abstractmethod
    def forward(self, image: Array, overwrite: bool = False) -> Array: ...

    @abstractmethod
    def inverse(self, coefficients: Array, overwrite: bool = False) -> Array: ...

    def filter(self, image: Array, symbol: Array, overwrite: bool = False) -> Array:
        coefficients = self.forward(image, overwrite)
        coefficients *= symbol
        return self.inverse(coefficients, overwrite=True)

    def _options(self, overwrite: bool) -> dict[str, object]:
        fixed = {"axes": self.axes, "norm": "ortho", "workers": self.threads}
        return {**fixed, "overwrite_x": overwrite}


def _cosine_by_fft(x: Array, inverse: bool) -> Array:
    """The orthonormal DCT along the last axis, from the FFT of the mirrored signal."""
    xp, size = namespace(x), x.shape[-1]
    scale = np.full(size, np.sqrt(2 / size))
    scale[0] /= np.sqrt(2)
    turn = np.exp(-0.5j * np.pi * np.arange(size) / size)
    kind = xp.complex64 if x.dtype == xp.float32 else xp.complex128
    factor = xp.asarray(2 / (scale * turn) if inverse else scale * turn / 2, device=x.device)
    factor = xp.astype(factor, kind)
    if inverse:
        return xp.astype(xp.fft.irfft(xp.astype(x, kind) * factor, n=2 * size)[..., :size], x.dtype)
    mirrored = xp.concat([x, xp.flip(x, axis=-1)], axis=-1)
    return xp.astype(xp.real(xp.fft.rfft(mirrored)[..., :size] * factor), x.dtype)


class Cosine(Transform):
    """The DCT, for mirrored edges."""

    weights = 1.0

    def __init__(
        self, size: tuple[int, ...], threads: int = 1, axis_weights: tuple[float, ...] = (1, 1)
    ) -> None:
        super().__init__(size, threads)
        pairs = zip(size, axis_weights, strict=True)
        lines = [weight**2 * _eigenvalues(np.arange(n) / (2 * n)) for n, weight in pairs]
        self.laplacian = functools.reduce(np.add.outer, lines)
        self.copies: dict[str, Array] = {}  # of `laplacian` on the solve's device, by precision

    def _portable(self, array: Array, inverse: bool) -> Array:
        rotation = (0, self.axes[-1], *self.axes[:-1])
        for _ in self.axes:
            array = namespace(array).permute_dims(_cosine_by_fft(array, inverse), rotation)
        return array

    def forward(self, image: Array, overwrite: bool = False) -> Array:
        if isinstance(image, np.ndarray):
            return scipy_fft().dctn(image, **self._options(overwrite))
        if on_gpu(image):
            return _cuda().cosine_transform(image)
        return self._portable(image, inverse=False)

    def inverse(self, coefficients: Array, overwrite: bool = False) -> Array:
        if isinstance(coefficients, np.ndarray):
            return scipy_fft().idctn(coefficients, **self._options(overwrite))
        if on_gpu(coefficients):
            return _cuda().inverse_cosine_transform(coefficients)
        return self._portable(coefficients, inverse=True)

    def filter(self, image: Array, symbol: Array, overwrite: bool = False) -> Array:
        if on_gpu(image):
            return self.inverse(_cuda().cosine_transform(image, symbol))
        return super().filter(image, symbol, overwrite)

    def along_rows(self, array: np.ndarray, inverse: bool = False) -> np.ndarray:
        """The DCT, or its inverse, along the rows only. It may overwrite its argument."""
        transform = scipy_fft().idct if inverse else scipy_fft().dct
        return transform(array, norm="ortho", overwrite_x=True, workers=self.threads)


class Fourier(Transform):
    """The real FFT of a periodic picture. Real and imaginary parts alternate along a row."""

    def __init__(self, size: tuple[int, ...], threads: int = 1) -> None:
        super().__init__(size, threads)
        y, x = (_eigenvalues(np.fft.fftfreq(n)) for n in size)
        self.laplacian = self.symbol(y[:, None] + x)
        own_mirror = 2 * np.arange(size[1]) % size[1] == 0
        self.weights = self.symbol(np.broadcast_to(np.where(own_mirror, 1.0, 2.0), size))

    def symbol(self, spectrum: np.ndarray) -> np.ndarray:
        """Rearrange eigenvalues from FFT order to the layout of the coefficients."""
        return np.repeat(spectrum[:, : self.size[1] // 2 + 1], 2, axis=1)

    def forward(self, image: Array, overwrite: bool = False) -> Array:
        if isinstance(image, np.ndarray):
            return scipy_fft().rfftn(image, **self._options(overwrite)).view(image.dtype)
        if on_gpu(image):
            return _cuda().real_fft(image, "ortho")
        xp = namespace(image)
        spectrum = xp.fft.rfftn(image, axes=self.axes, norm="ortho")
        pairs = xp.stack([xp.real(spectrum), xp.imag(spectrum)], axis=-1)
        return xp.astype(xp.reshape(pairs, (*image.shape[:2], -1)), image.dtype)

    def inverse(self, coefficients: Array, overwrite: bool = False) -> Array:
        if on_gpu(coefficients):
            return _cuda().inverse_real_fft(coefficients, self.size, "ortho", overwrite)
        xp = namespace(coefficients)
        kind = xp.complex64 if coefficients.dtype == xp.float32 else xp.complex128
        if isinstance(coefficients, np.ndarray):
            spectrum = coefficients.view(kind)
            return scipy_fft().irfftn(spectrum, self.size, **self._options(overwrite))
        real, imaginary = (xp.astype(coefficients[..., k::2], kind) for k in (0, 1))
        image = xp.fft.irfftn(real + 1j * imaginary, s=self.size, axes=self.axes, norm="ortho")
        return xp.astype(image, coefficients.dtype)


def reciprocal(symbol: np.ndarray) -> np.ndarray:
    """The symbol of the pseudo-inverse."""
    return np.divide(1, symbol, out=np.zeros_like(symbol), where=symbol > 0)

"""Aujol and Gilboa's model, with the user's own periodic operator."""

from __future__ import annotations

import numpy as np

from tvsolve._arrays import Array
from tvsolve._certificates.hilbert import Diagonal
from tvsolve._models.hilbert import HilbertModel
from tvsolve._models.registry import register
from tvsolve._operators.kernels import matrix
from tvsolve._operators.transforms import Fourier
from tvsolve._problem import Problem

_ROUNDING = 1e-6  # of the largest eigenvalue


def eigenvalues(kernel: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The eigenvalues, in FFT order, of the periodic convolution with a centred kernel."""
    y, x = ((np.arange(taps) - taps // 2) % n for taps, n in zip(kernel.shape, size, strict=True))
    wrapped = np.zeros(size)
    np.add.at(wrapped, (y[:, None], x), kernel)
    return np.fft.fft2(wrapped)


def periodic(spectrum: np.ndarray, problem: Problem) -> Diagonal:
    fourier = Fourier(problem.shape[1:], problem.threads)
    return Diagonal(fourier, fourier.symbol(spectrum))


def _mirrored(spectrum: np.ndarray) -> np.ndarray:
    return np.roll(spectrum[::-1, ::-1], 1, axis=(0, 1))


@register
class TvHilbert(HilbertModel):
    """`TV(u) + ⟨v, S⁻¹v⟩/(2λ)`, for a periodic convolution S.

    Give its eigenvalues in FFT order as `spectrum`, or the convolution as `kernel`.

    Examples
    --------
    With the identity for S, it is `rof`.

    >>> import tvsolve
    >>> tvsolve.decompose([[0, 1.0]], "tv_hilbert", 0.1, kernel=[[1]], tol=1e-9).u.round(3)
    array([[0.1, 0.9]])

    References
    ----------
    Aujol and Gilboa (2006), "Constrained and SNR-based solutions for TV-Hilbert space image
    denoising".
    """

    name = "tv_hilbert"
    summary = "Your own choice of the frequencies that count as texture"
    formula = "TV(u) + ⟨v, S⁻¹v⟩/(2λ)"
    lam_meaning = "acts like rof with λ times the eigenvalue of S at each frequency"
    lam_conversion = "On the 0-255 scale, TV + λ‖v‖²_H/2 has lam = 1/(255λ) with the same S."
    grid = (0.002, 2.0, 25)

    spectrum: Array = None
    kernel: Array = None

    def __post_init__(self) -> None:
        if self.spectrum is not None and self.kernel is not None:
            raise ValueError("spectrum and kernel both define S: give only one")
        for name in ("spectrum", "kernel"):
            if getattr(self, name) is not None:
                setattr(self, name, matrix(name, getattr(self, name)))

    def check_image(self, shape: tuple[int, ...]) -> None:
        if self.spectrum is not None or self.kernel is not None:
            self._eigenvalues(shape[1:])

    def _eigenvalues(self, size: tuple[int, ...]) -> np.ndarray:
        if self.spectrum is None and self.kernel is None:
            # Halfway between rof and osv: the square root of the Laplacian, with norm 1.
            y, x = (np.sin(np.pi * np.fft.fftfreq(n)) for n in size)
            return np.hypot(y[:, None], x) / np.sqrt(2)
        name = "spectrum" if self.kernel is None else "kernel"
        values = self.spectrum if self.kernel is None else eigenvalues(self.kernel, size)
        if values.shape != tuple(size):
            raise ValueError(f"spectrum has shape {values.shape}, but the image has {tuple(size)}")
        slack = _ROUNDING * np.abs(values).max()
        if np.abs(values - _mirrored(values)).max() > slack:
            centre = "about its centre" if name == "kernel" else "in FFT order, about frequency 0"
            raise ValueError(f"{name} must be symmetric {centre}")
        if values.real.min() < -slack or not slack:
            raise ValueError(f"{name} must give eigenvalues of at least 0, and not all 0")
        return np.maximum((values + _mirrored(values)).real / 2, 0)

    def norm(self) -> float:
        return float(self.operator.spectrum.max()) if hasattr(self, "operator") else 1.0

    def diagonalise(self, problem: Problem) -> Diagonal:
        return periodic(self._eigenvalues(problem.shape[1:]), problem)

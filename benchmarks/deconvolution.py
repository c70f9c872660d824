"""Times `tvsolve.deblur` on volumes, beside Richardson-Lucy.

`python -m benchmarks.deconvolution` runs volumes of 24 × 96 × 96, and with `large`, one of
64 × 512 × 512. The scene goes on beyond each volume, and is seen with photon noise.
"""

from __future__ import annotations

import resource
import sys
import time

import numpy as np
from scipy import ndimage, signal

import tvsolve

SPACING = (0.25, 0.1, 0.1)
PSFS = ("gaussian:3:1.2:1.2", "widefield:1.4:520")
PHOTONS = 500
MOST_ITERATIONS = 200  # of Richardson-Lucy, which is stopped at its least error


def scene(kind: str, size: list[int]) -> np.ndarray:
    rng = np.random.default_rng(0)
    if kind == "spots":
        spots = ndimage.gaussian_filter((rng.random(size, "f4") < 1 / 1500).astype("f4"), 1)
        return spots / np.quantile(spots, 0.99999) + 0.02
    a, b = (ndimage.gaussian_filter(rng.standard_normal(size, "f4"), (4, 7, 7)) for _ in range(2))
    a, b = a / a.std(), b / b.std()
    return np.exp(-(a * a + b * b) / 0.06) + 0.3 * (a > 1) + 0.02


def observed(kind: str, kernel: np.ndarray, size: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    reaches = [taps // 2 for taps in kernel.shape]
    whole = PHOTONS * scene(kind, [n + 2 * r for n, r in zip(size, reaches, strict=True)])
    f = np.random.default_rng(1).poisson(signal.fftconvolve(whole, kernel, "valid").clip(0))
    return f.astype("f4"), whole[tuple(slice(r, -r) for r in reaches)]


def psnr(u: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(PHOTONS**2 / np.mean(np.square(u - truth), dtype=float)))


def best_richardson_lucy(f: np.ndarray, kernel: np.ndarray, truth: np.ndarray) -> str:
    """Its best iterate, with mirrored edges: scikit-image's black ones cost it several dB."""
    widths, taps = [(n // 2, n // 2) for n in kernel.shape], kernel.astype("f4")

    def blurred(u: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(np.pad(u, widths, "symmetric"), taps, "valid")

    u, runs, seconds = np.full_like(f, f.mean()), [], 0.0
    for iteration in range(1, MOST_ITERATIONS + 1):
        started = time.process_time()
        u *= blurred(f / blurred(u).clip(1e-6))
        seconds += time.process_time() - started
        runs.append((psnr(u, truth), seconds, iteration))
        if iteration > max(runs)[2] + 10:
            break
    return "{:.1f} dB in {:.1f} s ({} iterations)".format(*max(runs))


def main(is_large: bool) -> None:
    tvsolve.deblur(scene("spots", [24, 48, 48]), PSFS[0], 0.1, axes="zyx")  # compiles
    cases = [(kind, psf) for psf in PSFS for kind in ("spots", "tubes")]
    for kind, psf in cases[-1:] if is_large else cases:
        kernel = tvsolve.blur_kernel(psf, axes="zyx", spacing=SPACING)
        f, truth = observed(kind, kernel, (64, 512, 512) if is_large else (24, 96, 96))
        started = time.process_time()
        result = tvsolve.deblur(f, psf, axes="zyx", spacing=SPACING)
        seconds = time.process_time() - started
        cells = [kind, f"`{psf}`", f"{psnr(f, truth):.1f} dB"]
        cells.append(f"{psnr(result.u, truth):.1f} dB in {seconds:.1f} s (gap {result.gap:.0e})")
        if is_large:
            cells.append(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
        else:
            cells.append(best_richardson_lucy(f, kernel, truth))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main("large" in sys.argv[1:])

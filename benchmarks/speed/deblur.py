"""Deblurring with `rof`, beside PyProximal's primal-dual solver on the same energy."""

from functools import partial

import numpy as np
import pylops
import scipy.fft
from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, energy, row, seconds
from benchmarks.speed.rivals import best_curve, py_proximal_inverse
from scipy import ndimage

import tvsolve
import tvsweep

SIDE, SIGMA, LAM = 256, 0.01, 1e-3
KERNELS, ACCURACIES = ("disc:4", "motion:15:30"), (1e-3, 1e-4)
# The step of u, and the weight of K beside ∇, which sets the two dual steps apart. These were the
# fastest of 17 pairs, with steps from 0.001 to 0.02 and weights from 1.5 to 20.
SETTINGS = ((0.01, 3.0), (0.005, 3.0), (0.005, 2.0))


def blurred(kernel):
    noise = np.random.default_rng(0).normal(0, SIGMA, (SIDE, SIDE))
    sharp = tvsweep.sample("camera", SIDE)
    return (ndimage.convolve(sharp, kernel, mode="reflect") + noise).astype("float32")


def convolution(kernel):
    """With mirrored borders, by FFTs."""
    reach = max(kernel.shape) // 2
    size = (scipy.fft.next_fast_len(SIDE + 2 * reach, real=True),) * 2
    padded = np.zeros(size, "float32")
    padded[: len(kernel), : kernel.shape[1]] = kernel
    spectrum = scipy.fft.rfft2(np.roll(padded, [-(n // 2) for n in kernel.shape], (0, 1)))
    inside = (slice(reach, reach + SIDE),) * 2

    def forward(u):
        wide = scipy.fft.rfft2(np.pad(u.reshape(SIDE, SIDE), reach, "symmetric"), size)
        return scipy.fft.irfft2(wide * spectrum, size)[inside].ravel()

    def adjoint(w):
        wide = scipy.fft.rfft2(np.pad(w.reshape(SIDE, SIDE), reach), size)
        wide = scipy.fft.irfft2(wide * spectrum.conj(), size)
        for _ in range(2):
            wide[reach : 2 * reach] += wide[:reach][::-1]
            wide[SIDE : SIDE + reach] += wide[SIDE + reach : SIDE + 2 * reach][::-1]
            wide = wide[inside[0]].T
        return wide.ravel()

    return pylops.FunctionOperator(forward, adjoint, SIDE**2, SIDE**2, dtype="float32")


def primal_dual(f, kernel, tau, weight, watch):
    sigma = 0.9 / (tau * max(8, weight**2))  # K passes low frequencies, and ∇ high ones
    py_proximal_inverse(f, convolution(kernel), f, LAM, tau, sigma, weight, watch)


def compare(name):
    kernel = tvsolve.blur_kernel(name)
    f = blurred(kernel)
    score = partial(energy, f, lam=LAM, kernel=kernel)
    solve = partial(tvsolve.decompose, f, "rof", LAM, blur=kernel)
    best = score(solve(tol=1e-5).u)
    runs = [partial(primal_dual, f, kernel, *setting) for setting in SETTINGS]
    tolerances = np.geomspace(1e-2, 1e-4, 5)
    ours = [(seconds(partial(solve, tol=tol), 3), score(solve(tol=tol).u)) for tol in tolerances]
    for accuracy in ACCURACIES:
        goal = best * (1 + accuracy)
        theirs, reached = best_curve(runs, score, goal, deadline=30)[-1]
        assert reached <= goal
        spent = min(spent for spent, reached in ours if reached <= goal)
        measured = f"tvsolve {duration(spent)}; PyProximal {duration(theirs)}"
        yield row(f"`{name}`, to {accuracy:.0e}", measured, theirs / spent)


def main():
    publish("speed.md", "deblur", HEADER, [line for name in KERNELS for line in compare(name)])

"""The energy that scores every solver, and the clock. Neither uses tvsolve."""

import statistics
import time

import numpy as np
from scipy import ndimage

HEADER = ["Work", "Measured", "Ratio"]


def energy(f, u, lam, model="rof", kernel=None):
    u = np.asarray(u, float).reshape(f.shape)
    squares = sum(np.diff(u, axis=k, append=u.take([-1], k)) ** 2 for k in range(u.ndim))
    v = f - (u if kernel is None else ndimage.convolve(u, kernel, mode="reflect"))
    misfit = np.abs(v).sum() if model == "tv_l1" else (v**2).sum() / 2
    return float(np.sqrt(squares).sum() + misfit / lam)


def once(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def seconds(work, repeats=5):
    """The median time, after one call that may compile."""
    work()
    return statistics.median(once(work)[0] for _ in range(repeats))


def side_by_side(first, second, repeats):
    """Median times from alternating calls, so that a drift in the machine's speed hits both."""
    times = [[once(work)[0] for work in (first, second)] for _ in range(repeats + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def duration(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def row(work, measured, ratio):
    return [work, measured, f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}"]

"""Super-resolution, MRI and CT with `rof`, beside PyProximal with the very same operator."""

from functools import partial

import numpy as np
import pylops
from benchmarks.page import publish
from benchmarks.speed.measure import duration, energy, row, seconds
from benchmarks.speed.rivals import best_curve, py_proximal_inverse
from scipy.sparse.linalg import LinearOperator, eigsh

import tvsolve
import tvsweep
from tvsolve._acquisition import built_in

SHAPE, ACCURACIES, TOLERANCES = (256, 256), (1e-3, 1e-4), np.geomspace(1e-2, 1e-4, 5)
# The operator, its plain reconstruction and their settings; the noise; λ, near that of the least
# error; and PyProximal's settings. Those are the step of u, and the norm that the operator is
# scaled to beside ∇. They were the fastest of 8 to 16 pairs, for one accuracy or the other.
CASES = {
    "Super-resolution by 2": (
        (built_in.downsample, built_in.bicubic, {"factor": 2}),
        (0.01, 1.5e-3, ((0.006, 1.3), (0.008, 1.7))),
    ),
    "MRI from 25% of the samples": (
        (built_in.fourier, built_in.zero_filled, {"fraction": 0.25, "mask": "points"}),
        (0.01, 3e-3, ((0.006, 1.3), (0.004, 1.0))),
    ),
    "CT from 40 angles": (
        (built_in.radon, built_in.filtered_back_projection, {"angles": 40}),
        (0.002, 4e-5, ((0.005, 3.0), (0.0065, 2.5))),
    ),
}


class Counted:
    """An operator that counts its calls, and those of its adjoint. Complex values are two reals."""

    def __init__(self, operator):
        self.operator, self.dtype, self.calls = operator, np.dtype(float), 0
        self.shape = (len(self.matvec(np.zeros(SHAPE).ravel())), operator.shape[1])

    def matvec(self, u):
        self.calls += 1
        return np.ascontiguousarray(self.operator.matvec(u), self.operator.dtype).view(float)

    def rmatvec(self, w):
        self.calls += 1
        return self.operator.rmatvec(np.asarray(w, float).view(self.operator.dtype)).real


def stacked_norm_squared(operator, weight):
    gradient = pylops.Gradient(SHAPE, edge=False, kind="forward")

    def normal(u):
        return gradient.H @ (gradient @ u) + weight**2 * operator.rmatvec(operator.matvec(u))

    size = (operator.shape[1],) * 2
    start = np.random.default_rng(0).random(size[0])
    return eigsh(LinearOperator(size, normal, dtype=float), 1, v0=start, ncv=8, tol=0.02)[0][0]


def rival_runs(y, operator, start, lam, settings):
    """PyProximal gets the norms of its operators, and the plain reconstruction, off the clock."""
    single = pylops.FunctionOperator(
        lambda u: operator.matvec(u).astype("f4"),
        lambda w: operator.rmatvec(w).astype("f4"),
        *operator.shape,
        dtype="float32",
    )
    norm = (stacked_norm_squared(operator, 1e4) / 1e8) ** 0.5
    norms = {scaled: stacked_norm_squared(operator, scaled / norm) for _, scaled in settings}

    def run(tau, scaled, watch):
        operator.calls, sigma = 0, 0.95 / (tau * norms[scaled])
        py_proximal_inverse(y, single, start, lam, tau, sigma, float(scaled / norm), watch)

    return [partial(run, *setting) for setting in settings]


def compare(name):
    (make, reconstruct, params), (sigma, lam, settings) = CASES[name]
    operator, uncounted = (Counted(make(SHAPE, **params)) for _ in range(2))
    y = operator.matvec(tvsweep.sample("camera", SHAPE[0]).ravel())
    y += np.random.default_rng(0).normal(0, sigma, y.shape)
    start = reconstruct(y.view(operator.operator.dtype), SHAPE, **params).reshape(SHAPE)
    y, calls = y.astype("f4"), {}

    def score(u):
        misfit = np.sum((y - uncounted.matvec(np.ravel(u).astype(float))) ** 2) / (2 * lam)
        value = energy(np.reshape(u, SHAPE), u, lam) + misfit
        calls[value] = operator.calls
        return value

    def solve(tol):
        operator.calls = 0
        return tvsolve.decompose(y, "rof", lam, operator=operator, shape=SHAPE, tol=tol).u

    best, runs = score(solve(1e-5)), rival_runs(y, operator, start.astype("f4"), lam, settings)
    for accuracy in ACCURACIES:
        goal = best * (1 + accuracy)
        theirs, reached = best_curve(runs, score, goal, deadline=60)[-1]
        assert reached <= goal
        tol = next(tol for tol in TOLERANCES if score(solve(tol)) <= goal)
        ours = seconds(partial(solve, tol), 3)
        times = f"tvsolve {duration(ours)}; PyProximal {duration(theirs)}"
        counts = f"{operator.calls} against {calls[reached]}"
        yield [*row(f"{name}, to {accuracy:.0e}", times, theirs / ours), counts]


def main():
    lines = [line for name in CASES for line in compare(name)]
    publish("speed.md", "operators", ["Work", "Measured", "Ratio", "Calls"], lines)

"""Other libraries' solvers. Each is run over a range of settings, and keeps its best."""

import contextlib
import time
from functools import partial

import cv2
import numpy as np
import pylops
import pyproximal
from benchmarks.speed.measure import once
from pyproximal.optimization.primaldual import PrimalDual
from skimage.restoration import denoise_tv_chambolle
from sporco.admm import tvl1, tvl2

cv2.setNumThreads(1)


class _Finished(Exception):
    pass


class Watch:
    """A callback that scores iterates off the clock, and stops at the goal or the deadline."""

    def __init__(self, score, goal, deadline):
        self.score, self.goal, self.deadline = score, goal, deadline
        self.curve, self.spent, self.since, self.calls = [], 0.0, time.perf_counter(), 0

    def __call__(self, u):
        self.spent += time.perf_counter() - self.since
        self.calls += 1
        if self.calls % (1 + self.calls // 30) == 0:
            self.record(self.spent, u)
        self.since = time.perf_counter()

    def record(self, spent, u):
        self.curve.append((spent, self.score(u)))
        if self.curve[-1][1] <= self.goal or spent > self.deadline:
            raise _Finished


def best_curve(runs, score, goal, deadline=8.0):
    """The (seconds, energy) curve of the setting that reaches `goal` first, or gets nearest."""
    curves = []
    for run in runs:
        watch = Watch(score, goal, deadline)
        with contextlib.suppress(_Finished):
            run(watch)
        curves.append(watch.curve)
        deadline = min(deadline, watch.curve[-1][0])
    return min(curves, key=lambda curve: (max(curve[-1][1], goal), curve[-1][0]))


def _restarts(solve, watch):
    """For solvers without a callback: whole runs, each longer than the last."""
    for count in np.unique(np.geomspace(5, 1e5, 55).astype(int)):
        watch.record(*once(partial(solve, int(count))))


def scikit_image(f, lam):
    return [partial(_restarts, lambda n: denoise_tv_chambolle(f, lam, eps=0, max_num_iter=n))]


def opencv(f, lam):
    def solve(count):
        result = np.empty(f.shape, np.uint8)
        cv2.denoise_TVL1([np.round(255 * f).astype(np.uint8)], result, 1 / lam, count)
        return result / 255

    return [partial(_restarts, solve)]


def py_proximal(f, lam):
    def primal_dual(tau, watch):
        gradient = pylops.Gradient(f.shape, edge=False, kind="forward", dtype="float32")
        terms = pyproximal.L2(b=f.ravel(), sigma=1 / lam), pyproximal.L21(ndim=2)
        PrimalDual(*terms, gradient, f.ravel(), tau, 1 / (8 * tau), niter=10**5, callback=watch)

    def fast_gradient(count):
        return pyproximal.TV(f.shape, niter=count, rtol=0).prox(f.ravel(), lam)

    steps = [partial(primal_dual, share * lam) for share in (0.03, 0.015, 0.06, 0.12)]
    return [*steps, partial(_restarts, fast_gradient)]


def py_proximal_inverse(y, operator, start, lam, tau, sigma, weight, watch):
    """The primal-dual solver of `rof` with an operator, which `weight` multiplies beside ∇."""
    gradient = pylops.Gradient(start.shape, edge=False, kind="forward", dtype="float32")
    stacked = pylops.VStack([gradient, weight * operator], dtype="float32")
    fidelity = pyproximal.L2(b=weight * y.ravel(), sigma=1 / (lam * weight**2))
    terms = pyproximal.VStack([pyproximal.L21(ndim=2), fidelity], [2 * start.size, y.size])
    free = pyproximal.Box()
    PrimalDual(free, terms, stacked, start.ravel(), tau, sigma, niter=10**5, callback=watch)


def sporco(f, lam, model):
    kind = tvl1.TVL1Denoise if model == "tv_l1" else tvl2.TVL2Denoise

    def run(rho, sweeps, watch):
        options = {"MaxMainIter": 10**5, "RelStopTol": 0, "FastSolve": True, "DataType": np.float32}
        options |= {"rho": rho, "MaxGSIter": sweeps, "Callback": lambda solver: watch(solver.X)}
        kind(f, lam, kind.Options(options)).solve()

    penalties = (30, 10, 100) if model == "tv_l1" else (3, 1.5, 6, 12)
    return [partial(run, rho, sweeps) for rho in penalties for sweeps in (2, 4)]

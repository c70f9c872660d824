"""`tgv` beside PyProximal's primal-dual solver on the same energy, written as a sparse matrix."""

from functools import partial

import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row, seconds
from benchmarks.speed.noise import noisy_camera
from benchmarks.speed.rivals import best_curve
from pyproximal.optimization.primaldual import PrimalDual

import tvsolve

LAM, RATIO, ACCURACY = 0.1, 2.0, 1e-3
NORM_SQUARED = 12  # of the operator below


def operator(side):
    """From (u, w) to (∇u - w, E w)."""
    inside, interior = (
        sp.diags(1.0 * mask) for mask in (np.arange(side) < side - 1, np.arange(side) > 0)
    )
    forward, eye = inside @ (sp.eye(side, k=1) - sp.eye(side)), sp.eye(side)
    back, root = -inside @ interior @ forward.T, np.sqrt(2)
    blocks = [
        [sp.kron(forward, eye), -sp.kron(inside, eye), None],
        [sp.kron(eye, forward), None, -sp.kron(eye, inside)],
        [None, sp.kron(back, eye), None],
        [None, None, sp.kron(eye, back)],
        [None, sp.kron(inside, forward) / root, sp.kron(forward, inside) / root],
    ]
    matrix = sp.bmat(blocks, "csr", np.float32)
    matrix.eliminate_zeros()
    return matrix


def main():
    f = noisy_camera()
    size, matrix = f.size, operator(len(f))
    transposed = matrix.T.tocsr()
    linear = pylops.FunctionOperator(matrix.dot, transposed.dot, *matrix.shape, dtype="float32")

    def energy(x):
        parts = (matrix @ x.astype(float)).reshape(5, size)
        prior = np.linalg.norm(parts[:2], axis=0) + RATIO * np.linalg.norm(parts[2:], axis=0)
        return prior.sum() + np.sum((x[:size] - f.ravel()) ** 2, dtype=float) / (2 * LAM)

    def primal_dual(tau, watch):
        fidelity = [pyproximal.L2(b=f.ravel(), sigma=1 / LAM), pyproximal.Box()]
        prior = [pyproximal.L21(ndim=2), pyproximal.L21(ndim=3, sigma=RATIO)]
        terms = (
            pyproximal.VStack(fidelity, [size, 2 * size]),
            pyproximal.VStack(prior, [2 * size, 3 * size]),
        )
        start = np.concatenate([f.ravel(), np.zeros(2 * size, np.float32)])
        PrimalDual(
            *terms, linear, start, tau, 1 / (NORM_SQUARED * tau), niter=10**5, callback=watch
        )

    solve = partial(tvsolve.decompose, f, "tgv", LAM, ratio=RATIO)
    goal = solve(tol=2e-5).energy * (1 + ACCURACY)
    runs = [partial(primal_dual, tau) for tau in (0.002, 0.001, 0.004)]
    theirs, reached = best_curve(runs, energy, goal, deadline=60)[-1]
    assert max(reached, solve(tol=ACCURACY).energy) <= goal
    ours = seconds(partial(solve, tol=ACCURACY))
    measured = f"tvsolve {duration(ours)}; PyProximal {duration(theirs)}"
    publish(
        "speed.md", "tgv", HEADER, [row("One cold `tgv` solve to 1e-03", measured, theirs / ours)]
    )

"""One cold solve of each model for noise, in units of that of rof."""

from functools import partial

import numpy as np
from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row, side_by_side

import tvsolve
import tvsweep

# `poisson`'s λ is relative to the brightness, which is about a half.
LAMS = {"huber": 0.1, "poisson": 0.2, "tgv": 0.1}


def noisy_camera():
    f = tvsweep.sample("camera")
    return (f + np.random.default_rng(0).normal(0, 0.1, f.shape)).clip(0).astype(np.float32)


def main():
    solve, rows = partial(tvsolve.decompose, noisy_camera(), tol=1e-3), []
    for model, lam in LAMS.items():
        spent, unit = side_by_side(partial(solve, model, lam), partial(solve, "rof", 0.1), 9)
        steps = solve(model, lam).iterations
        measured = f"{duration(spent)} for {steps} steps, against {duration(unit)}"
        rows.append(row(f"`{model}`, λ = {lam:g}", measured, spent / unit))
    publish("speed.md", "noise", HEADER, rows)

"""Measures `start=` in a loop whose image changes, for the table in docs/speed.md."""

import time

import numpy as np
from benchmarks.page import publish
from scipy.ndimage import gaussian_filter

import tvsolve
import tvsweep

CASES = [("rof", 0.02), ("rof", 0.1), ("rof", 0.5), ("huber", 0.1), ("tgv", 0.1), ("tv_l1", 0.7)]
CHANGES = [(0, 1e-4), (0, 1e-3), (0, 1e-2), (0, 5e-2), (4, 1e-3), (4, 1e-2)]  # width and size
ROUNDS = 5


def timed(*arguments, **options):
    started = time.process_time()
    return tvsolve.decompose(*arguments, **options), time.process_time() - started


def share_of_cold(f, model, lam, width, size, rng):
    result, warm, cold = tvsolve.decompose(f, model, lam), 0.0, 0.0
    for _ in range(ROUNDS):
        change = gaussian_filter(rng.standard_normal(f.shape, np.float32), width)
        f = f + size / change.std() * change
        result, seconds = timed(f, model, lam, start=result)
        warm, cold = warm + seconds, cold + timed(f, model, lam)[1]
    return f"{warm / cold:.2f}"


def main():
    rng = np.random.default_rng(0)
    f = tvsweep.sample("camera")[64:320, 128:384]
    f = f + 0.05 * rng.standard_normal(f.shape, np.float32)
    header = ["Model", "λ", *(f"{'Smooth' if w else 'White'}, {size:g}" for w, size in CHANGES)]
    rows = [
        [f"`{model}`", lam, *(share_of_cold(f, model, lam, *change, rng) for change in CHANGES)]
        for model, lam in CASES
    ]
    publish("speed.md", "loops", header, rows)


if __name__ == "__main__":
    main()

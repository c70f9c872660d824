"""A picture with a hole, in tiles and whole. The times are those that a sweep stores."""

import statistics
import tempfile
import warnings

import numpy as np
from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row

import tvsweep

LAM, REPEATS = 0.05, 3
CASES = (((512, 512), 80, 256), ((83, 70), 40, 32))  # the picture, and the sides of hole and tile


def holed(shape, hole):
    """The hole is in the middle, where tiles meet."""
    f = tvsweep.sample("camera")[-shape[0] :, -shape[1] :]
    f = f + np.float32(LAM) * np.random.default_rng(0).standard_normal(shape, np.float32)
    f[tuple(slice((n - hole) // 2, (n + hole) // 2) for n in shape)] = np.nan
    return f


def solve(f, *overrides):
    settings = [f"lam.values=[{LAM}]", "cluster=threads", "cluster.workers=1", "tracking=none"]
    with tempfile.TemporaryDirectory() as folder:
        out = tvsweep.run({"holed": f}, [*settings, *overrides], folder, report=False, quiet=True)
        (result,) = tvsweep.table(out).itertuples()
    assert result.converged
    return result.seconds


def main():
    warnings.filterwarnings("ignore", "holed: ")
    rows = []
    for shape, hole, side in CASES:
        f = holed(shape, hole)
        times = [(solve(f, f"solver.tile={side}"), solve(f)) for _ in range(REPEATS)]
        tiled, whole = map(statistics.median, zip(*times, strict=True))
        work = f"{shape[0]} × {shape[1]} with a hole of {hole}², tiles of {side} over none"
        rows.append(row(work, f"{duration(tiled)} and {duration(whole)}", tiled / whole))
    publish("speed.md", "holes", HEADER, rows)

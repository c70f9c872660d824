"""`rof` on volumes: beside scikit-image, as the size grows, and its memory."""

from functools import partial

import numpy as np
from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, energy, row, side_by_side
from benchmarks.speed.scaling import peak_copies, per_step
from skimage.restoration import denoise_tv_chambolle

import tvsolve
import tvsweep

LAM = 0.05


def noisy_cells(side):
    cells = tvsweep.sample("cells")
    f = np.pad(cells, [(0, max(side - n, 0)) for n in cells.shape], "symmetric")[
        :side, :side, :side
    ]
    return f + np.float32(LAM) * np.random.default_rng(0).standard_normal(f.shape, np.float32)


def main():
    small, large = noisy_cells(128), noisy_cells(512)
    solve = partial(tvsolve.decompose, small, "rof", LAM, axes="zyx")
    goal, steps = 1.001 * energy(small, solve(tol=2e-5).u, LAM), 40
    peer = partial(denoise_tv_chambolle, small, LAM, eps=0)
    while energy(small, peer(max_num_iter=steps), LAM) > goal:
        steps = int(1.2 * steps)
    ours, theirs = side_by_side(lambda: solve(tol=1e-3).u, partial(peer, max_num_iter=steps), 1)
    options = {"axes": "zyx", "tol": 3e-3}
    big, little = per_step(large, small, 1, **options)
    rows = [
        row(
            "128³ to 1e-3, against scikit-image",
            f"{duration(ours)} against {duration(theirs)}",
            theirs / ours,
        ),
        row("512³ over 128³, a voxel and step", f"{big:.2f} and {little:.2f} ns", big / little),
        row(
            "Peak memory at 256³, with u and v",
            "float32 copies",
            peak_copies(noisy_cells(256), **options),
        ),
    ]
    publish("speed.md", "volumes", HEADER, rows)

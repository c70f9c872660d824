"""Colour, large images, threads, memory, and the time of a whole process."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from unittest import mock

import numpy as np
from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row, side_by_side
from skimage import io

import tvsolve
import tvsweep

SCRIPT = """
from skimage import io, restoration, util
u = restoration.denoise_tv_chambolle(io.imread("photo.png"), weight=0.1)
io.imsave("u.png", util.img_as_ubyte(u))
"""


@mock.patch("tvsolve._methods.pyramid._LEAST_WIDTH", np.inf)
def per_step(first, second, repeats, **options):
    """Nanoseconds a pixel and step, over whole solves: set-up and checks included.

    The coarse start is off, so that every step is at full size.
    """
    solves = [partial(tvsolve.decompose, f, "rof", 0.1, **options) for f in (first, second)]
    work = [
        solve().iterations * np.prod(solve.args[0].shape[: len(options.get("axes", "yx"))])
        for solve in solves
    ]
    return 1e9 * np.array(side_by_side(*solves, repeats)) / work


def peak_copies(f, **options):
    tracemalloc.start()
    result = tvsolve.decompose(f, "rof", 0.1, **options)
    assert result.u.shape == result.v.shape
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / f.nbytes


def whole_processes(*options):
    with tempfile.TemporaryDirectory() as folder:
        io.imsave(f"{folder}/photo.png", np.round(255 * tvsweep.sample("camera")).astype(np.uint8))
        environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
        run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
        ours = [sys.executable, "-m", "tvsweep", "decompose", "photo.png", *options]
        return side_by_side(partial(run, ours), partial(run, [sys.executable, "-c", SCRIPT]), 5)


def main():
    camera, astronaut = tvsweep.sample("camera"), tvsweep.sample("astronaut")
    large = np.tile(camera, (8, 8))
    colour, grey = per_step(astronaut, astronaut.mean(axis=2), 15)
    big, small = per_step(large, camera, 3)
    one, two = side_by_side(
        *(partial(tvsolve.decompose, large, "rof", 0.1, threads=n) for n in (1, 2)), 9
    )
    rows = [
        row("Colour over grey, a step", f"{colour:.2f} and {grey:.2f} ns", colour / grey),
        row(
            "4096² over 512², a pixel and step",
            f"{big:.2f} and {small:.2f} ns",
            big / small,
        ),
        row("Peak memory at 4096², with u and v", "float32 copies", peak_copies(large)),
        row("4096², one thread over two", f"{duration(one)} and {duration(two)}", one / two),
    ]
    for options in (("--lam", "0.1"), ()):
        ours, theirs = whole_processes(*options)
        work = f"`{' '.join(('tvsweep decompose photo.png', *options))}` over a scikit-image script"
        rows.append(row(work, f"{duration(ours)} and {duration(theirs)}", ours / theirs))
    publish("speed.md", "scaling", HEADER, rows)

"""What solving in tiles costs, beside solving the whole image.

    python -m benchmarks.tiles [cost] [memory] [volume]

Each figure is of a whole `tvsweep run` with `rof` at λ = 0.05, from the input file to the stored
picture and the report, without MLflow. The images are `camera`, mirrored until they are large
enough, with Gaussian noise of 0.05. The volume needs 50 GB of disk, and is run only if named.
`cost` writes a table of docs/speed.md.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from benchmarks.page import publish

import tvsweep

SIGMA, LAM = 0.05, 0.05
ROWS_AT_ONCE = 2**24  # values


class Cost(NamedTuple):
    seconds: float
    cpu: float  # of all processes together
    peak: float  # MB, of the largest process
    iterations: int
    gap: float
    energy: float


def write_image(path, shape):
    """A volume's slices are the picture, moved along by a pixel each."""
    camera, rng = tvsweep.sample("camera"), np.random.default_rng(0)

    def mirrored(places):
        return np.minimum(places % 1024, 1023 - places % 1024)

    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        rows, step = np.prod(shape[:-1]), ROWS_AT_ONCE // shape[-1]
        for first in range(0, rows, step):
            z, y = np.divmod(np.arange(first, min(first + step, rows)), shape[-2])
            part = camera[mirrored(y + z)][:, mirrored(np.arange(shape[-1]))]
            (part + SIGMA * rng.standard_normal(part.shape, np.float32)).astype("<f4").tofile(file)


def run(image, *overrides):
    out = image.with_name("results")
    words = [
        image,
        f"lam.values=[{LAM}]",
        "tracking=none",
        "image.scale=1",
        *overrides,
        "--out",
        out,
    ]
    os.sync()
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "tvsweep", "run", *map(str, words)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)  # which takes in the workers
    seconds, process.returncode = time.perf_counter() - started, status
    (row,) = tvsweep.table(out).itertuples()
    if status or not row.converged:
        sys.exit("The run failed.")
    shutil.rmtree(out)
    cpu, peak = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6
    return Cost(seconds, cpu, peak, row.iterations, row.gap, row.energy)


def show(name, cost):
    print(
        f"{name:40} {cost.seconds:7.1f} s, CPU {cost.cpu:7.1f} s, {cost.peak:6,.0f} MB, "
        f"{cost.iterations} steps, gap {cost.gap:.1e}, energy {cost.energy:.7g}",
        flush=True,
    )
    return cost


def cost(image):
    write_image(image, (8192, 8192))
    whole = show("8192², whole", run(image, "cluster.workers=1", "limits.pixels=100000000"))
    one, two = (
        show(f"8192², tiles of 2048, {workers}", run(image, "solver.tile=2048", workers))
        for workers in ("cluster.workers=1", "cluster.workers=2")
    )
    header = ["Tiles", "Workers", "Time", "CPU time", "Memory", "Steps", "Speed"]
    rows = [
        [
            *way,
            f"{c.seconds:.1f} s",
            f"{c.cpu:.1f} s",
            f"{c.peak:,.0f} MB",
            c.iterations,
            f"{one.seconds / c.seconds:.2f}",
        ]
        for *way, c in (("none", 1, whole), (2048, 1, one), (2048, 2, two))
    ]
    publish("speed.md", "tiles", header, rows)


def memory(image):
    write_image(image, (16384, 16384))
    show("16,384², tiles of 2048", run(image, "solver.tile=2048"))


def volume(image):
    write_image(image, (1024, 1024, 1024))
    show("1024³, tiles of 256", run(image, "solver.tile=256", "image.axes=zyx"))


def main():
    parts = {part.__name__: part for part in (cost, memory, volume)}
    with tempfile.TemporaryDirectory() as folder:
        image = Path(folder, "image.npy")
        names = sys.argv[1:] or ["cost", "memory"]
        small = [((256, 256), "yx"), *([((64, 64, 64), "zyx")] if "volume" in names else [])]
        for shape, axes in small:  # so as to compile
            write_image(image, shape)
            for overrides in (["solver.tile=32"], []):
                run(image, f"image.axes={axes}", "cluster=threads", *overrides)
        for name in names:
            parts[name](image)


if __name__ == "__main__":
    main()

"""An estimate of a step's time on a GPU, from the bytes that it moves. No GPU is used.

    python -m benchmarks.gpu_estimate

The kernels run on the tests' emulator, which needs g++. Each plane that a kernel loads or stores
counts once, since a pixel's neighbours come from the cache. A step takes the longer of the time to
move those bytes and the time that Python needs to launch its kernels.
"""

import re
import sys
from pathlib import Path

import tvsolve
import tvsweep
from tvsolve._continuation import Continuation

MODELS = ("rof", "tv_l1", "tgv", "osv", "meyer")
SIDES = (512, 4096)
# The makers' bandwidths in bytes a second, and the share that streaming kernels are taken to reach.
GPUS, REACHED = {"A100": 1555e9, "RTX 4060 Laptop": 256e9}, 0.75
LAUNCH_SECONDS = 10e-6  # assumed
# Planes read and written by a transform's parts. An FFT is taken to make one pass for each axis.
PLANES = {"fft": 4, "deal": 2, "cosines_of_spectrum": 2, "spectrum_of_cosines": 2}
STEPS = 8


def planes_of(source, name):
    if name in PLANES:
        return PLANES[name]
    body = re.search(rf"^KERNEL {name}\(.*?^}}", source, re.M | re.S)[0]
    loads = re.findall(r"\(Real\)(a\d+\[\d+) \*", body)
    stores = re.findall(r"^ *(a\d+\[\d+) \*.* = v", body, re.M)
    return len(set(loads)) + len(set(stores))


def solver_of(image, model):
    lams, solves = tvsolve.model_info(model).default_lams(), Continuation(image, model)
    solver = solves.algorithm(solves.model, solves.problem, lams[len(lams) // 2], "float32")
    solver.begin([])
    solver.advance(STEPS)
    return solver


def main():
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests/gpu/emulator"))
    import cupy

    from tvsolve._engine import cuda_launch

    moved, compiled = [], cuda_launch._compiled

    def counting(source, name, *rest):
        moved.append(planes_of(source, name))
        return compiled(source, name, *rest)

    cuda_launch._compiled = counting

    def work_of(solver, steps):
        moved.clear()
        cupy.events.clear()
        solver.advance(steps)
        return len(moved) + cupy.events["fft"], sum(moved) + PLANES["fft"] * cupy.events["fft"]

    heads = [f"{gpu}, {side}²" for gpu in GPUS for side in SIDES]
    print("| Model | Launches | Bytes a pixel |", " | ".join(heads), "|")
    print("|---" * (3 + len(heads)) + "|")
    for model in MODELS:
        solver = solver_of(cupy.asarray(tvsweep.sample("camera", 32)), model)
        short, long = work_of(solver, STEPS), work_of(solver, STEPS + 1)
        launches, size = long[0] - short[0], 4 * (long[1] - short[1])
        seconds = [
            max(size * side**2 / (REACHED * bandwidth), launches * LAUNCH_SECONDS)
            for bandwidth in GPUS.values()
            for side in SIDES
        ]
        cells = " | ".join(f"{1e3 * each:.2g} ms" for each in seconds)
        print(f"| `{model}` | {launches} | {size} | {cells} |")


if __name__ == "__main__":
    main()

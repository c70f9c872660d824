"""`rtv` beside its authors' scheme and OpenCV's texture filter. Writes into docs/quality.md.

python -m benchmarks.texture [--scenes FOLDER]

FOLDER holds more scenes, in the folders `image` and `structure`.
"""

import argparse
import statistics
import time
from functools import partial

import cv2
import numpy as np
from benchmarks.page import publish
from benchmarks.pairs import SCENES, psnr, read_pairs, scene
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

import tvsolve
import tvsweep

MODELS = ("rtv", "osv", "rof")


def differences(length):
    """The forward difference, which is zero at the last point."""
    return sparse.diags([np.r_[-np.ones(length - 1), 0], np.ones(length - 1)], [0, 1])


def by_sparse_lu(f, lam=0.01, sigma=3.0, sharpness=0.02, rounds=4):
    """Xu, Yan, Xia and Jia (2012), with their defaults: weighted least squares in each round.

    One factorisation serves all the channels, in SuperLU's ordering for symmetric matrices.
    """
    height, width = f.shape[:2]
    down = sparse.kron(differences(height), sparse.eye(width), "csr")
    across = sparse.kron(sparse.eye(height), differences(width), "csr")
    u = columns = f.reshape(height * width, -1).astype(float)
    for _ in range(rounds):
        blurred = ndimage.gaussian_filter(u.reshape(height, width, -1), sigma, axes=(0, 1))
        slope = np.maximum(np.hypot(down @ u, across @ u).mean(axis=1), sharpness)
        system = sparse.eye(height * width)
        for d in (down, across):
            inherent = np.maximum(np.abs(d @ blurred.reshape(u.shape)).mean(axis=1), 1e-3)
            system = system + d.T @ sparse.diags(lam / (2 * slope * inherent)) @ d
        factors = splu(system.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        u, sigma = factors.solve(columns), max(sigma / 2, 0.5)
    return u.reshape(f.shape)


def by_opencv(f, radius=3, rounds=1):
    return cv2.ximgproc.bilateralTextureFilter(f.astype(np.float32), fr=radius, numIter=rounds)


def by_model(model, f):
    return tvsolve.choose(f, model).result.u


def tunings(method, f):
    """A method's results over a range of strengths. OpenCV's has two, and both are tried."""
    if method == "opencv":
        return (by_opencv(f, r, n) for r in (1, 2, 3, 4, 5) for n in (1, 2, 3, 5, 8))
    if method == "lu":
        return (by_sparse_lu(f, lam) for lam in np.geomspace(1e-4, 0.1, 16))
    grid = tvsolve.model_info(method).default_lams()
    return (r.u for r in tvsolve.path(f, method, np.geomspace(grid[0], 3, 25), tol=1e-3))


METHODS = {
    **{model: (f"`{model}`", partial(by_model, model)) for model in MODELS},
    "lu": ("The authors' scheme", by_sparse_lu),
    "opencv": ("OpenCV's filter", by_opencv),
}


def quality(block, scenes):
    rows = []
    for method, (label, untuned) in METHODS.items():
        chosen = [psnr(untuned(f), truth) for f, truth in scenes]
        best = [max(psnr(u, truth) for u in tunings(method, f)) for f, truth in scenes]
        rows.append([label, f"{np.mean(chosen):.1f}", f"{np.mean(best):.1f}"])
    publish("quality.md", block, ["Method", "Untuned, dB", "Tuned, dB"], rows)


def processor_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def speed():
    cv2.setNumThreads(1)
    f = tvsweep.sample("astronaut")[:440, :400]
    works = {
        "`rtv`, with the choice of λ": partial(by_model, "rtv", f),
        "The authors' scheme": partial(by_sparse_lu, f),
        "OpenCV's filter, 3 rounds": partial(by_opencv, f, rounds=3),
    }
    # In turn, so that a drift in the machine's speed hits all alike. The first round compiles.
    rounds = [[processor_seconds(work) for work in works.values()] for _ in range(6)][1:]
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
    rows = [[name, f"{t:.2f}", f"{t / times[0]:.1f}"] for name, t in zip(works, times, strict=True)]
    publish("quality.md", "texture speed", ["Method", "Seconds", "Over `rtv`'s"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", metavar="FOLDER")
    folder = parser.parse_args().scenes
    if folder:
        quality("texture, public", list(read_pairs(folder, "image", "structure").values()))
    quality("texture, generated", [scene(name, 128) for name in SCENES])
    speed()

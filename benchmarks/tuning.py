"""How near a search comes to a grid in a fifth of its solves. Writes into docs/comparing.md.

python -m benchmarks.tuning
"""

import tempfile
import warnings

import numpy as np
from benchmarks.page import publish
from skimage.restoration import denoise_nl_means

import tvsweep
from tvsolve.plugin import register_filter

TRIALS, SEEDS = 25, range(5)  # a fifth of the grid's 5 × 5 × 5
QUICK = ("cluster=threads", "cluster.workers=1", "tracking=none", "select=none")
QUICK += ("store.arrays=none", "store.packed=true")
# The images, of which the last is for testing; the settings; the metric; the grid; and the search.
STUDIES = {
    "`nl_means`, PSNR": (
        ["camera", "brick", "astronaut", "chelsea"],
        "model=nl_means degrade=gaussian degrade.sigma=0.1 "
        "image.shrink=2 image.crop=48 image.grey=true",
        "psnr",
        "model.patch=3,5,7,9,11 model.distance=1,3,5,7,9 model.sigma=0.0,0.04,0.08,0.12,0.16",
        "model.patch=3,5,7,9,11 model.distance=interval(1,9) model.sigma=interval(0,0.16)",
    ),
    "`rtv`, cartoon RMSE": (
        ["stripes:48", "tiles:48", "ridges:48", "ellipses:48"],
        "model=rtv lam.num=6",
        "cartoon_rmse",
        "model.sigma=1,2,3,4,5 model.epsilon=0.001,0.003,0.01,0.03,0.1 model.shading=2,4,8,16,32",
        "model.sigma=interval(1,5) model.epsilon=tag(log,interval(0.001,0.1)) "
        "model.shading=tag(log,interval(2,32))",
    ),
}


def nl_means(f, lam, patch, distance, sigma):
    return denoise_nl_means(f, patch, distance, h=lam, sigma=sigma)


def best_on_training(images, words, metric):
    with tempfile.TemporaryDirectory() as out:
        tvsweep.run(images, [*QUICK, *words.split()], out, report=False, quiet=True)
        return tvsweep.summary(out, metric, tuned=True).training[0]


def row(title, images, settings, metric, grid, search):
    *training, test = images
    search = f"{settings} {search} tune.trials={TRIALS}"
    held = f"tune.test={test.partition(':')[0]}*"
    cells = [
        best_on_training(training, words, metric) for words in (settings, f"{settings} {grid}")
    ]
    cells = [f"{score:.4g}" for score in cells]
    for given, words in ((images, f"{search} {held}"), (training, search)):
        scores = [best_on_training(given, f"{words} tune.seed={seed}", metric) for seed in SEEDS]
        cells.append(f"{np.median(scores):.4g} ({min(scores):.4g} to {max(scores):.4g})")
    return [title, *cells]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    defaults = {"patch": 7, "distance": 9, "sigma": 0.0}
    register_filter("nl_means", nl_means, grid=(0.03, 0.16, 7), params=defaults)
    header = ["Study", "Defaults", "Grid of 125", "25 trials, with `tune.test`", "Without it"]
    publish("comparing.md", "search", header, [row(t, *study) for t, study in STUDIES.items()])

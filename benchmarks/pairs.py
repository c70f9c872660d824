"""Images with a known answer, for the benchmarks of quality."""

from pathlib import Path

import numpy as np

import tvsweep

SCENES = ("stripes", "ellipses", "ridges", "engraving", "mosaic")


def psnr(u, truth):
    return float(-10 * np.log10(np.mean((np.asarray(u, float) - truth) ** 2)))


def scene(name, size=192):
    """A generated scene and its true cartoon."""
    return tvsweep.sample(name, size), tvsweep.sample(name, size, part="cartoon")


def read_pairs(folder, given, truth):
    """The images of `folder`/`given`, each with its namesake in `folder`/`truth`, by name."""
    paths = sorted(Path(folder, given).glob("*"))
    if not paths:
        raise SystemExit(f"{folder} needs the folders {given} and {truth}, with images in them")
    return {
        path.stem: (tvsweep.read_image(path), tvsweep.read_image(Path(folder, truth, path.name)))
        for path in paths
    }

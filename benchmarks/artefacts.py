"""The jobs on the artefacts of instruments, on spots and on movies. Writes into docs/quality.md.

python -m benchmarks.artefacts
"""

from functools import partial

import numpy as np
from benchmarks.page import publish
from benchmarks.pairs import psnr
from scipy import ndimage

import tvsolve
import tvsweep

CROPS = {"camera": (60, 130), "brick": (0, 0), "chelsea": (20, 80), "astronaut": (20, 100)}
SIDE = 256
Y, X = np.mgrid[:SIDE, :SIDE]


def striped(clean, rng, angle, fading=0):
    profile = rng.normal(0, 0.05, 4 * SIDE)
    profile -= ndimage.gaussian_filter(profile, 8)
    across = Y * np.cos(np.radians(angle)) - X * np.sin(np.radians(angle)) + 2 * SIDE
    stripes = np.interp(across, np.arange(4 * SIDE), profile)
    return clean + stripes * np.exp(-fading * Y / SIDE), clean


def hot(clean, rng):
    return np.where(rng.random(clean.shape) < 0.001, 1.5, clean), clean


def speckled(clean, rng):
    return clean * rng.gamma(4, 1 / 4, clean.shape), clean


def magnitude(clean, rng):
    head = clean * (np.hypot(Y - SIDE / 2, X - SIDE / 2) < 0.43 * SIDE)
    return np.hypot(head + rng.normal(0, 0.1, head.shape), rng.normal(0, 0.1, head.shape)), head


def movie(clean, rng):
    frames = np.stack([clean[:128, :128]] * 12)
    return frames + rng.normal(0, 0.08, frames.shape), frames


CASES = {
    "Stripes, 90°": (partial(striped, angle=90), tvsolve.destripe),
    "30°": (partial(striped, angle=30), tvsolve.destripe),
    "Fading": (partial(striped, angle=90, fading=2), tvsolve.destripe),
    "Hot pixels": (hot, partial(tvsolve.denoise, noise="impulse")),
    "Speckle": (speckled, partial(tvsolve.denoise, noise="speckle")),
    "MRI": (magnitude, partial(tvsolve.denoise, noise="rician")),
    "Movie": (movie, partial(tvsolve.denoise, axes="tyx")),
}


def frame_by_frame(f):
    return tvsolve.denoise(f).u if f.ndim == 2 else np.stack([frame_by_frame(each) for each in f])


def artefacts():
    rng, columns = np.random.default_rng(0), []
    scenes = [
        np.atleast_3d(tvsweep.sample(name)).mean(axis=-1, dtype=float)[y : y + SIDE, x : x + SIDE]
        for name, (y, x) in CROPS.items()
    ]
    for make, job in CASES.values():
        pairs = [make(scene, rng) for scene in scenes]
        scores = [[psnr(u, clean) for u in (job(f).u, frame_by_frame(f), f)] for f, clean in pairs]
        columns.append([f"{score:.1f}" for score in np.mean(scores, axis=0)])
    labels = ("The job for it", "Plain `denoise`, frame by frame", "The input")
    rows = [list(row) for row in zip(labels, *columns, strict=True)]
    publish("quality.md", "job artefacts", ["Method", *CASES], rows)


def spots():
    rng, radius = np.random.default_rng(0), np.hypot(*(np.indices((480, 480)) % 24 - 12))
    peaks, rows = (10, 20, 100), []
    for ground in (2, 10, 50):
        rows.append([f"{ground} photons"])
        for peak in peaks:
            f = rng.poisson(ground + peak * np.exp(-0.5 * (radius / 1.5) ** 2))
            kept, given = ((x - ground)[radius < 5].sum() for x in (tvsolve.denoise(f).u, f))
            rows[-1].append(f"{kept / given:.0%}")
    publish("quality.md", "job spots", ["Background", *(f"Peak of {n}" for n in peaks)], rows)


if __name__ == "__main__":
    artefacts()
    spots()

"""The jobs beside scikit-image, OpenCV and BM3D. Writes into docs/quality.md.

python -m benchmarks.jobs [cartoon] [denoise] [deblur] [speed] [--scenes FOLDER] [--real FOLDER]

The first folder holds scenes in `image` and `structure`, and the second frames in `noisy` and
`clean`. Their tables are left as they are if the folders are not given.
"""

import argparse
import io
import time
import warnings

import bm3d
import cv2
import numpy as np
from benchmarks.page import publish
from benchmarks.pairs import SCENES, psnr, read_pairs, scene
from benchmarks.speed.measure import seconds
from benchmarks.texture import by_opencv
from PIL import Image
from scipy import ndimage, signal
from skimage import data, restoration
from threadpoolctl import threadpool_limits

import tvsolve
import tvsweep

PHOTOGRAPHS = {"camera": (60, 130), "brick": (0, 0), "chelsea": (20, 80), "astronaut": (20, 100)}
SIDE = 256


def photographs(grey):
    for name, (top, left) in PHOTOGRAPHS.items():
        crop = tvsweep.sample(name)[top : top + SIDE, left : left + SIDE].astype(float)
        if grey or crop.ndim == 3:
            yield crop.mean(axis=-1) if grey and crop.ndim == 3 else crop


def table(block, methods, sets):
    """A row for each method, and its mean PSNR on each set. The best of each column is bold."""
    scores = {
        label: [
            np.mean([psnr(method(*case), case[1]) for case in cases]) for cases in sets.values()
        ]
        for label, method in methods.items()
    }
    best = np.max(list(scores.values()), axis=0).round(1)
    rows = [
        [
            label,
            *(
                f"**{x:.1f}**" if round(x, 1) == top else f"{x:.1f}"
                for x, top in zip(row, best, strict=True)
            ),
        ]
        for label, row in scores.items()
    ]
    publish("quality.md", block, ["Method", *sets], rows)


def tuned(results, truth):
    return max(results, key=lambda u: psnr(u, truth))


# cartoon


def textured(period):
    """The true cartoons of three samples, under a weave, dots and gravel of about this period."""
    side = max(192, 16 * period)
    y, x = np.mgrid[:side, :side] / period
    a, b = 0.8 * x + 0.6 * y, 0.8 * y - 0.6 * x
    waves = np.cos(2 * np.pi * a) + np.cos(2 * np.pi * b)
    gravel = ndimage.gaussian_filter(data.gravel().astype(float), 0.4 * max(24 / period - 1, 0))
    gravel = ndimage.map_coordinates(gravel, [24 * a, 24 * b], order=1, mode="mirror")
    textures = {"shapes": waves, "ellipses": np.tanh(2 * waves - 2), "mosaic": gravel}
    for name, texture in textures.items():
        truth = tvsweep.sample(name, side, part="cartoon")
        texture = texture - ndimage.gaussian_filter(
            texture, period / 2 if name == "mosaic" else side
        )
        texture *= 0.08 / texture.std()
        yield truth + (texture if truth.ndim == 2 else texture[..., None]), truth


def opencv_tuned(f, truth):
    settings = [(radius, rounds) for radius in (1, 2, 3, 5, 8) for rounds in (1, 3)]
    return tuned((by_opencv(f, *each) for each in settings), truth)


CARTOONS = {
    "`cartoon`": lambda f, _: tvsolve.cartoon(f).u,
    "`rtv`, `sigma=auto`": lambda f, _: tvsolve.choose(f, "rtv", sigma="auto").result.u,
    "`rtv`": lambda f, _: tvsolve.choose(f, "rtv").result.u,
    "OpenCV's filter": lambda f, _: by_opencv(f),
    "OpenCV's filter, tuned": opencv_tuned,
    "The input": lambda f, _: f,
}


def cartoon():
    sets = {f"Period {period}": list(textured(period)) for period in (4, 8, 14, 24)}
    table("job cartoon", CARTOONS, sets | {"Samples": [scene(name, 192) for name in SCENES]})


# denoise


def colour_axis(f):
    return -1 if f.ndim == 3 else None


def by_bm3d(f, truth):
    return (bm3d.bm3d_rgb if f.ndim == 3 else bm3d.bm3d)(f, np.std(f - truth))


def by_means(f, truth):
    sigma, sizes = np.std(f - truth), {"patch_size": 5, "patch_distance": 6}
    options = sizes | {"sigma": sigma, "channel_axis": colour_axis(f)}
    return tuned(
        (restoration.denoise_nl_means(f, h=k * sigma, **options) for k in (0.5, 0.8, 1.2)), truth
    )


def by_wavelets(f, truth):
    options = {"channel_axis": colour_axis(f), "convert2ycbcr": f.ndim == 3}
    return restoration.denoise_wavelet(f, sigma=np.std(f - truth), wavelet="sym4", **options)


def best_rof(f, truth, lams=(0.005, 0.5, 40), **options):
    return tuned(
        (r.u for r in tvsolve.path(f, "rof", np.geomspace(*lams), tol=1e-3, **options)), truth
    )


DENOISERS = {
    "`denoise`": lambda f, _: tvsolve.denoise(f).u,
    "`rof`, tuned": best_rof,
    "Non-local means, tuned": by_means,
    "Wavelets": by_wavelets,
    "BM3D": by_bm3d,
    "The input": lambda f, _: f,
}


def denoise():
    rng = np.random.default_rng(0)

    def gaussian(grey, sigma):
        return [(c + rng.normal(0, sigma / 255, c.shape), c) for c in photographs(grey)]

    sets = {f"Grey, σ = {sigma}": gaussian(True, sigma) for sigma in (15, 25, 50)}
    sets["Colour, σ = 25"] = gaussian(False, 25)
    sets["20 photons"] = [(rng.poisson(20 * c) / 20, c) for c in photographs(grey=True)]
    table("job denoise", DENOISERS, sets)


# deblur


def shake():
    """The path of a camera that drifts at random."""
    steps = ndimage.gaussian_filter1d(np.random.default_rng(3).normal(size=(2, 400)), 25)
    path = steps.cumsum(axis=1)
    path -= path.mean(axis=1, keepdims=True)
    kernel = np.histogram2d(*(6 * path / np.abs(path).max()), np.arange(-7.5, 8))[0]
    return kernel / kernel.sum()


def blurred(kernel, sigma, quality=None):
    """Pictures whose scene goes on beyond their borders."""
    rng, r = np.random.default_rng(0), len(kernel) // 2
    for sharp in photographs(grey=True):
        f = signal.convolve(sharp, kernel, "valid")
        f = f + rng.normal(0, sigma, f.shape)
        if quality:
            file = io.BytesIO()
            Image.fromarray(np.uint8(np.rint(255 * f.clip(0, 1)))).save(
                file, "JPEG", quality=quality
            )
            f = np.asarray(Image.open(file)) / 255
        yield f, sharp[r:-r, r:-r], kernel


def padded(method):
    """scikit-image takes the scene for black or periodic. A tapered margin stops its ringing."""

    def run(f, truth, kernel):
        r = 2 * len(kernel)
        wide = np.pad(np.pad(f, r, "edge"), r, "linear_ramp", end_values=f.mean())
        return tuned((u[2 * r : -2 * r, 2 * r : -2 * r] for u in method(wide, kernel)), truth)

    return run


def by_richardson_lucy(f, kernel):
    return (restoration.richardson_lucy(f.clip(0), kernel, n) for n in (2, 4, 8, 16, 32, 64))


def by_wiener(f, kernel):
    return (restoration.wiener(f, kernel, weight) for weight in np.geomspace(1e-4, 1, 17))


DEBLURRERS = {
    "`deblur`": lambda f, _, kernel: tvsolve.deblur(f, kernel).u,
    "`rof`, mirrored borders, tuned": lambda f, truth, kernel: best_rof(
        f, truth, (3e-4, 0.02, 7), blur=kernel, max_iter=100
    ),
    "Richardson–Lucy, tuned": padded(by_richardson_lucy),
    "Wiener, tuned": padded(by_wiener),
    "The input": lambda f, *_: f,
}


def deblur():
    gaussian, disc = tvsolve.blur_kernel("gaussian:1.6"), tvsolve.blur_kernel("disc:3")
    sets = {
        "Gaussian": blurred(gaussian, 0.01),
        "Disc": blurred(disc, 0.01),
        "Shake": blurred(shake(), 0.01),
        "Shake, σ = 0.03": blurred(shake(), 0.03),
        "Shake, JPEG": blurred(shake(), 0.002, quality=80),
    }
    table("job deblur", DEBLURRERS, {name: list(cases) for name, cases in sets.items()})


def speed():
    rng, camera, astronaut = (
        np.random.default_rng(0),
        tvsweep.sample("camera"),
        tvsweep.sample("astronaut"),
    )
    y, x = np.mgrid[:1024, :1024]
    woven = np.tile(astronaut, (2, 2, 1)) + 0.08 * (np.sin(x * 0.7) + np.sin(y * 0.7))[..., None]
    grey, colour = (c + rng.normal(0, 0.1, c.shape) for c in (camera, astronaut))
    shaken = tvsolve.blur(camera, shake()) + rng.normal(0, 0.01, camera.shape)
    woven, grey, colour, shaken = (f.astype(np.float32) for f in (woven, grey, colour, shaken))
    works = [
        (
            "`cartoon`, 1024² in colour",
            lambda: tvsolve.cartoon(woven),
            "OpenCV's filter",
            lambda: by_opencv(woven),
        ),
        (
            "`denoise`, 512² in grey",
            lambda: tvsolve.denoise(grey),
            "BM3D",
            lambda: bm3d.bm3d(grey, 0.1),
        ),
        (
            "`denoise`, 512² in colour",
            lambda: tvsolve.denoise(colour),
            "BM3D",
            lambda: bm3d.bm3d_rgb(colour, 0.1),
        ),
        (
            "`deblur`, 512² with shake",
            lambda: tvsolve.deblur(shaken, shake()),
            "Richardson–Lucy, 32 steps",
            lambda: restoration.richardson_lucy(shaken.clip(0), shake(), 32),
        ),
    ]
    rows = []
    for work, ours, name, theirs in works:
        own, started = seconds(ours, 3), time.process_time()
        theirs()
        other = time.process_time() - started
        rows.append([work, f"{own:.2f}", f"{name}: {other:.2f}", f"{other / own:.2g}"])
    publish("quality.md", "job speed", ["Work", "Seconds", "Beside", "Theirs over ours"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {part.__name__: part for part in (cartoon, denoise, deblur, speed)}
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--scenes", metavar="FOLDER")
    parser.add_argument("--real", metavar="FOLDER")
    args = parser.parse_args()
    cv2.setNumThreads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore", tvsolve.ConvergenceWarning)
    for name in args.parts:
        parts[name]()
    if args.scenes:
        scenes = list(read_pairs(args.scenes, "image", "structure").values())
        table("job cartoon, public", CARTOONS, {"Public scenes": scenes})
    if args.real:
        frames = read_pairs(args.real, "noisy", "clean")
        kinds = sorted({name.partition("_")[0] for name in frames})
        sets = {
            kind: [pair for name, pair in frames.items() if name.startswith(kind)] for kind in kinds
        }
        table("job denoise, real", DENOISERS, sets)

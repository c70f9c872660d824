"""How near the selection rules come to the best λ. Writes into docs/quality.md.

python -m benchmarks.selection [noise] [kinds] [scenes] [--real FOLDER]

FOLDER holds real pairs of images, in the folders `noisy` and `clean`.
"""

import argparse

import numpy as np
from benchmarks.page import publish
from benchmarks.pairs import SCENES, psnr, read_pairs, scene
from scipy.ndimage import gaussian_filter
from skimage.restoration import calibrate_denoiser

import tvsolve
import tvsweep

PHOTOGRAPHS = ("camera", "brick", "chelsea", "astronaut")
SIGMAS = (0.02, 0.05, 0.1)
RULES = ("sure", "discrepancy", "corr_min")


def curves(f, model, **options):
    lams = tvsolve.model_info(model).default_lams()
    rows = [metrics for _, metrics in tvsolve.scored_path(f, model, lams, **options)]
    return {name: np.array([row[name] for row in rows]) for name in tvsolve.METRICS}


def calibrated_index(f, lams):
    """scikit-image's choice for the same solver, by its self-supervised loss."""
    latest = None

    def denoise(image, lam, channel_axis=None):
        nonlocal latest
        latest = tvsolve.decompose(image, "rof", lam, tol=1e-3, start=latest)
        return latest.u

    grid = {"lam": list(lams), "channel_axis": [-1 if f.ndim == 3 else None]}
    return int(np.argmin(calibrate_denoiser(f, denoise, grid, extra_output=True)[1][1]))


def noise():
    rows = []
    for name in PHOTOGRAPHS:
        clean = tvsweep.sample(name)
        for sigma in SIGMAS:
            f = (clean + np.random.default_rng(0).normal(0, sigma, clean.shape)).astype(np.float32)
            path = curves(f, "rof", rule="sure", clean=clean)
            blind = {key: path[key] for key in ("lam", "sure", "v_std", "corr")}
            picks = [tvsolve.Rule(rule).prepare(f, "rof").select(blind).index for rule in RULES]
            picks.append(calibrated_index(f, path["lam"]))
            best = path["psnr"].max()
            lost = ["none" if k is None else f"{best - path['psnr'][k]:.2f}" for k in picks]
            rows.append([f"`{name}`", sigma, f"{best:.2f}", *lost])
    header = ["Image", "σ", "Best PSNR", *(f"`{rule}`" for rule in RULES), "`calibrate_denoiser`"]
    publish("quality.md", "noise", header, rows)


def losses(f, clean):
    """The best PSNR of rof, and how far below it each way of choosing λ comes."""
    best = psnr(tvsolve.choose(f, "rof", "psnr", clean=clean).result.u, clean)
    white = tvsolve.Rule("sure", sigma=float(np.std(f - clean)))
    rules = ("sure", "discrepancy", white)
    return [best, *(best - psnr(tvsolve.choose(f, "rof", rule).result.u, clean) for rule in rules)]


def publish_losses(block, first, rows, *more):
    header = [first, "Best PSNR", "`sure`", "`discrepancy`", "`sure`, told the true σ", *more]
    texts = [[name, *(f"{round(x, 2) + 0.0:.2f}" for x in row)] for name, row in rows.items()]
    publish("quality.md", block, header, texts)


def correlated(clean, rng):
    draw = gaussian_filter(rng.standard_normal(clean.shape), 0.8, axes=(0, 1))
    return clean + 0.05 * draw / draw.std()


def kinds():
    noises = {
        "Photon counts, 100 at white": lambda clean, rng: rng.poisson(100 * clean) / 100,
        "Photon counts, 4 at white": lambda clean, rng: rng.poisson(4 * clean) / 4,
        "Gaussian, σ = 0.05, blurred by 0.8 pixels": correlated,
    }
    rng, photographs = np.random.default_rng(0), [tvsweep.sample(name) for name in PHOTOGRAPHS]
    rows = {
        kind: np.mean([losses(add(c, rng).astype(np.float32), c) for c in photographs], axis=0)
        for kind, add in noises.items()
    }
    publish_losses("kinds", "Noise", rows)


def real(folder):
    rows = {}
    for name, (f, clean) in read_pairs(folder, "noisy", "clean").items():
        by_poisson = psnr(tvsolve.choose(f, "poisson", "sure", tol=1e-3).result.u, clean)
        rows[f"`{name}`"] = [*losses(f, clean), by_poisson]
    rows["Mean"] = np.mean(list(rows.values()), axis=0)
    publish_losses("real", "Frame", rows, "PSNR of `poisson`, `sure`")


def scene_errors(name, model):
    f, cartoon = scene(name)
    try:
        choice = tvsolve.choose(f, model, tol=1e-3)
    except tvsolve.NotApplicableError:
        return ""
    chosen = np.sqrt(np.mean((choice.result.u - cartoon) ** 2))
    best = curves(f, model, cartoon=cartoon, tol=1e-3)["cartoon_rmse"].min()
    return f"{255 * chosen:.1f}{'†' if choice.fallback else ''} / {255 * best:.1f}"


def scenes():
    rows = [
        [f"`{model}`", f"`{info.rule}`", *(scene_errors(name, model) for name in SCENES)]
        for model, info in tvsolve.models().items()
        if info.rule not in ("sure", "discrepancy", "nominal")  # those are for noise, and the jobs
    ]
    publish("quality.md", "scenes", ["Model", "Rule", *(f"`{s}`" for s in SCENES)], rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (noise, kinds, scenes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*")
    parser.add_argument("--real", metavar="FOLDER")
    args = parser.parse_args()
    if args.real:
        real(args.real)
    for name in args.sections or ([] if args.real else sections):
        sections[name]()

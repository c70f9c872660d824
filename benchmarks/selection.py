"""How near the selection rules come to the best λ. Writes the tables of docs/choosing-lambda.md.

python -m benchmarks.selection [noise] [scenes]
"""

import sys

import numpy as np
from benchmarks.page import publish
from skimage.restoration import calibrate_denoiser

import tvsolve
import tvsweep

PHOTOGRAPHS = ("camera", "brick", "chelsea", "astronaut")
SIGMAS = (0.02, 0.05, 0.1)
RULES = ("sure", "discrepancy", "corr_min", "corr_jump")
SCENES = ("stripes", "ellipses", "ridges", "engraving", "mosaic")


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
            losses = ["none" if k is None else f"{best - path['psnr'][k]:.2f}" for k in picks]
            rows.append([f"`{name}`", sigma, f"{best:.2f}", *losses])
    header = ["Image", "σ", "Best PSNR", *(f"`{rule}`" for rule in RULES), "`calibrate_denoiser`"]
    publish("choosing-lambda.md", "noise", header, rows)


def scene_errors(scene, model):
    f, cartoon = tvsweep.sample(scene, 192), tvsweep.sample(scene, 192, part="cartoon")
    try:
        choice = tvsolve.choose(f, model, tol=1e-3)
    except tvsolve.NotApplicableError:
        return ""
    chosen = np.sqrt(np.mean((choice.result.u - cartoon) ** 2))
    best = curves(f, model, cartoon=cartoon, tol=1e-3)["cartoon_rmse"].min()
    return f"{255 * chosen:.1f}{'†' if choice.fallback else ''} / {255 * best:.1f}"


def scenes():
    rows = [
        [f"`{model}`", f"`{info.rule}`", *(scene_errors(scene, model) for scene in SCENES)]
        for model, info in tvsolve.models().items()
    ]
    publish("choosing-lambda.md", "scenes", ["Model", "Rule", *(f"`{s}`" for s in SCENES)], rows)


if __name__ == "__main__":
    for section in sys.argv[1:] or ("noise", "scenes"):
        {"noise": noise, "scenes": scenes}[section]()

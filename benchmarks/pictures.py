"""Draws the pictures of the README and of the manual."""

import numpy as np
from benchmarks.page import DOCS
from PIL import Image

import tvsolve
import tvsweep

PARAMS = {"phi_dual": {"potential": "power"}}


def save(f, result, path):
    space = np.ones((f.shape[0], 4, *f.shape[2:]))
    strip = np.hstack([f, space, result.u, space, 0.5 + 2 * result.v])
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(np.round(255 * strip.clip(0, 1)).astype(np.uint8)).save(path, quality=85)


def before_and_after(job, f, *arguments):
    pair = np.hstack([f, np.ones((f.shape[0], 4, *f.shape[2:])), job(f, *arguments).u])
    path = DOCS / "pictures" / "jobs" / f"{job.__name__}.webp"
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(np.round(255 * pair.clip(0, 1)).astype(np.uint8)).save(path, quality=90)


def jobs():
    rng, astronaut = np.random.default_rng(0), tvsweep.sample("astronaut")[30:230, 90:370]
    before_and_after(tvsolve.cartoon, tvsweep.sample("chelsea")[70:270, 100:380])
    before_and_after(tvsolve.denoise, astronaut + rng.normal(0, 0.08, astronaut.shape))
    moved = tvsolve.blur(tvsweep.sample("camera"), "motion:15:30")[70:270, 130:410]
    before_and_after(tvsolve.deblur, moved + rng.normal(0, 0.004, moved.shape), "motion:15:30")


def main():
    jobs()
    f = tvsweep.sample("chelsea")[:, 70:370]
    save(f, tvsolve.decompose(f, "a2bc", 0.2, tol=1e-3), DOCS / "pictures" / "split.webp")
    f = tvsweep.sample("astronaut")[20:212, 130:322]
    rule = tvsolve.Rule("match_norm", norm=0.03 * f.size**0.5)
    for model in (name for name, info in tvsolve.models().items() if not info.is_job):
        choice = tvsolve.choose(f, model, rule, refine=2, tol=1e-3, **PARAMS.get(model, {}))
        print(f"{model}: λ = {choice.result.lam:.3g}", choice.fallback or "")
        save(f, choice.result, DOCS / "pictures" / "models" / f"{model}.webp")


if __name__ == "__main__":
    main()

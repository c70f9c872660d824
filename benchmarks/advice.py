"""Which model and rule to start with, for each kind of problem. Writes into docs/quality.md.

python -m benchmarks.advice [texture] [gaussian] [photons] [impulses] [blur] [holes] [quantisation]
"""

import sys

import numpy as np
from benchmarks.page import publish
from benchmarks.pairs import SCENES, psnr, scene

import tvsolve
import tvsweep

BLUR = "gaussian:1.5"
LEVELS = 10
TOL = 1e-3
CLEAN = {
    "camera": tvsweep.sample("camera")[80:272, 160:352],
    "brick": tvsweep.sample("brick")[:192, :192],
    "astronaut": tvsweep.sample("astronaut")[20:212, 130:322],
    "chelsea": tvsweep.sample("chelsea")[60:252, 120:312],
    "shapes": tvsweep.sample("shapes", 192),
    "cone": tvsweep.sample("cone", 192),
}


def gaussian(clean, rng, sigma=0.05):
    return clean + rng.normal(0, sigma, clean.shape)


def photons(clean, rng):
    return rng.poisson(30 * clean) / 30


def impulses(clean, rng):
    draw = rng.random(clean.shape)
    return np.where(draw < 0.1, draw < 0.05, clean)


def blur(clean, rng):
    return gaussian(tvsolve.blur(clean, BLUR), rng, 0.01)


def holes(clean, rng):
    f = gaussian(clean, rng, 0.02)
    f[rng.random(clean.shape[:2]) < 0.5] = np.nan
    return f


def quantisation(clean, rng):
    return np.rint(clean * (LEVELS - 1)) / (LEVELS - 1)


def chosen(model, rule, **params):
    def solve(f):
        return tvsolve.choose(f, model, rule, tol=TOL, **params).result.u

    return f"`{model}`, `{rule}`", solve


def within_half_a_step(model):
    def solve(f):
        return tvsolve.decompose(f, model, 0.5 / (LEVELS - 1), tol=TOL).u

    return f"`{model}`, λ = half a step", solve


SMOOTH = ("rof", "huber", "tgv")
CANDIDATES = {
    "texture": [
        chosen("rtv", "texture"),
        chosen("osv", "corr_jump"),
        chosen("rof", "corr_min"),
        chosen("tv_l1", "corr_jump"),
        chosen("meyer", "from_rof"),
    ],
    "gaussian": [*(chosen(m, "sure") for m in SMOOTH), chosen("rof", "discrepancy")],
    "photons": [chosen(m, "sure") for m in ("poisson", *SMOOTH)],
    "impulses": [
        chosen("tv_l1", "corr_jump"),
        chosen("tv_l1_ball", "corr_jump"),
        chosen("rof", "corr_min"),
    ],
    "blur": [
        *(chosen(m, "sure", blur=BLUR) for m in SMOOTH),
        chosen("rof", "discrepancy", blur=BLUR),
    ],
    "holes": [chosen(m, "sure") for m in SMOOTH],
    "quantisation": [
        *map(within_half_a_step, ("surface_linf", "tv_linf")),
        *(chosen(m, "discrepancy") for m in ("surface_linf", "huber")),
    ],
}
DEGRADATIONS = {d.__name__: d for d in (gaussian, photons, impulses, blur, holes, quantisation)}


def cases(problem):
    """The input and the right answer, by the image's name."""
    if problem == "texture":
        return {name: scene(name) for name in SCENES}
    rng, degrade = np.random.default_rng(0), DEGRADATIONS[problem]
    return {name: (degrade(clean, rng).astype(np.float32), clean) for name, clean in CLEAN.items()}


def compare(problem):
    pairs = cases(problem)
    scores = {
        label: [psnr(solve(f), truth) for f, truth in pairs.values()]
        for label, solve in CANDIDATES[problem]
    }
    if problem != "holes":
        scores["The input"] = [psnr(f, truth) for f, truth in pairs.values()]
    ranked = sorted(scores.items(), key=lambda item: -np.mean(item[1]))
    rows = [[label, *(f"{x:.1f}" for x in (np.mean(row), *row))] for label, row in ranked]
    publish("quality.md", problem, ["Model, rule", "Mean", *(f"`{n}`" for n in pairs)], rows)


if __name__ == "__main__":
    for problem in sys.argv[1:] or CANDIDATES:
        compare(problem)

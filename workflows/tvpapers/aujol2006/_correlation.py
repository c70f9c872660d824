"""Sections 4 and 5: ROF at the first minimum of the correlation, and A²BC with μ = β."""

from __future__ import annotations

import math
from dataclasses import replace

from tvpapers import _panels as panels
from tvpapers._claims import Measurement
from tvpapers._lab import ROUGH, Lab
from tvpapers._measures import GREY_LEVELS, contrast_lost, ratio
from tvpapers._results import PaperSolve, reading
from tvpapers._subjects import BARBARA, ELLIPSES, ENGRAVING, RIDGES, STRIPES, PaperImage
from tvpapers.aujol2006 import _claims as claims

SIMPLE = replace(STRIPES, original="the paper's simple example")
SYNTHETIC = replace(RIDGES, original="the paper's synthetic image")
_SCENES = (SIMPLE, ELLIPSES, SYNTHETIC, ENGRAVING)
_PHOTOGRAPH = replace(BARBARA, size=512)  # shrinking averages its texture away
_FALLBACK = 0.1
_GAIN = 3


def rof_and_a2bc(lab: Lab) -> None:
    subjects = (*_SCENES, _PHOTOGRAPH)
    paths = lab.sweep("correlation", subjects)
    rof = {subject: paths.chain(subject).chosen(_FALLBACK) for subject in subjects}
    sweep = lab.sweep("a2bc", [(s, {"lam": rof[s]["lam"]}) for s in subjects], quick=ROUGH)
    a2bc = {subject: sweep.chain(subject).at(rof[subject]["lam"]) for subject in subjects}
    _draw(lab, rof, a2bc)

    lab.judge(claims.GOOD_SPLIT, {lab.name(s): _against_best(rof[s]) for s in _SCENES})
    erosion, error = {}, {}
    for scene in _SCENES:
        pair = a2bc[scene], rof[scene]
        lost = (contrast_lost(solve.u, solve.chain.cartoon) for solve in pair)
        erosion[lab.name(scene)] = reading(ratio(*lost), *pair)
        error[lab.name(scene)] = reading(ratio(*(s["cartoon_rmse"] for s in pair)), *pair)
    lab.judge(claims.LESS_EROSION, erosion)
    lab.judge(claims.BETTER_SPLIT, error)
    lab.judge(
        claims.A2BC_RESIDUAL,
        {lab.name(s): reading(GREY_LEVELS * a2bc[s]["residual_linf"], a2bc[s]) for s in subjects},
    )


def _against_best(chosen: PaperSolve) -> Measurement:
    if chosen.caveat:  # a rule that finds no minimum has given no split at all
        return Measurement(math.inf)
    best = chosen.chain.least("cartoon_rmse")
    return reading(ratio(chosen["cartoon_rmse"], best["cartoon_rmse"]), chosen, best)


def _draw(lab: Lab, rof: dict[PaperImage, PaperSolve], a2bc: dict[PaperImage, PaperSolve]) -> None:
    for number, scene in enumerate((SIMPLE, SYNTHETIC), 1):
        lab.figure(
            number,
            [
                [panels.original(rof[scene].chain), *panels.split(rof[scene], "ROF")],
                [panels.correlation(rof[scene], "ROF"), *panels.split(a2bc[scene], "A²BC")],
            ],
            "ROF at the first minimum of its correlation, and A²BC with the same bound on the "
            "G-norm of v (μ = β).",
        )
    first, second = rof[_PHOTOGRAPH], a2bc[_PHOTOGRAPH]
    lab.figure(
        3,
        [[panels.original(first.chain), panels.correlation(first, "ROF")]],
        "A photograph, and the correlation of ROF's u and v along λ.",
    )
    lab.figure(
        4,
        [[panels.cartoon(first, "ROF"), panels.cartoon(second, "A²BC")]],
        "The cartoons at the λ of Figure 3.",
    )
    lab.figure(
        5,
        [[panels.texture(first, "ROF", _GAIN), panels.texture(second, "A²BC", _GAIN)]],
        "The textures that go with Figure 4.",
    )


def warm_starts(lab: Lab) -> None:
    subjects = (SIMPLE, BARBARA)
    sweep = lab.sweep("warm_starts", subjects)
    readings = {}
    for subject in subjects:
        path = sweep.chain(subject, seed=0)
        cold = [chain.only() for chain in sweep.chains(subject) if chain.settings["seed"]]
        warm = [path.at(solve["lam"]) for solve in cold]
        steps = (sum(solve["iterations"] for solve in solves) for solves in (warm, cold))
        readings[lab.name(subject)] = reading(ratio(*steps), *warm, *cold)
    lab.judge(claims.WARM_STARTS, readings)

"""Le, Lieu and Vese: the dual norm as a fidelity, with convex and non-convex potentials."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

from tvpapers import _panels as panels
from tvpapers._claims import Claim, Measurement, in_decibels, lower
from tvpapers._lab import ROUGH, Lab
from tvpapers._measures import GREY_LEVELS, edge_share, fitted, psnr, ratio, rms
from tvpapers._paper import Paper
from tvpapers._plates import Panel
from tvpapers._results import PaperChain, PaperSolve, PaperSweep, reading
from tvpapers._subjects import BARBARA, LENA, PaperImage

__all__ = ["PAPER"]

_GEOMETRY = "Share of the image's edges in v, at the best λ: this potential over ROF"
_CLAIMS = (
    _ROF_WINS := in_decibels(
        "ROF beats (BV, BV*) on synthetic images",
        "Best PSNR, both certified: ROF minus (BV, BV*)",
        at_least=0,
    ),
    _W_WINS := in_decibels(
        "There, w is best of all",
        "PSNR of w from the paper's flow, minus the best of any model's u",
        at_least=0,
        remark="At a steady state w is the curvature of u, and no longer resembles f.",
    ),
    _EARLY_W_WINS := in_decibels(
        "It is if the flow is stopped early",
        "The same, with w at its best step and given the contrast that fits the clean image best",
        at_least=0,
        follow_up=True,
        remark="This flow's steps in w are long, and it forgets f sooner than the paper's may.",
    ),
    _DUAL_WINS := in_decibels(
        "(BV, BV*) is slightly better on photographs",
        "Best PSNR, both certified: (BV, BV*) minus ROF",
        at_least=0,
    ),
    _FASTER := Claim(
        "The modified flow is faster",
        "Steps from a cold start to the same stopping test: modified over plain",
        at_most=0.9,
        margin=0.05,  # the test is made only every few steps
        remark=(
            "These flows shrink their smoothing ε as they go, and differ only once it is below "
            "half a grey level: the paper's, with a fixed ε, may differ more."
        ),
    ),
    _POWER := lower("The potential t^0.75 leaves less geometry in v", _GEOMETRY),
    _RATIONAL := lower("The potential t²/(1 + 0.001t²) leaves less geometry in v", _GEOMETRY),
    _NO_BETTER := in_decibels(
        "Deblurring does not improve",
        "Best PSNR, both certified: (BV, BV*) minus ROF",
        at_most=0.2,
    ),
)

_FINGERPRINT = PaperImage("ridges", "the fingerprint", role="fingerprint")
_SHAPES = PaperImage("shapes", "the geometric image", size=128)
_SQUARE = PaperImage("square", "the square image", size=128)
_SYNTHETIC, _PHOTOGRAPHS = (_SHAPES, _SQUARE), (BARBARA, LENA)
_SMALL_LENA = replace(LENA, size=128)
_DUAL = "(BV, BV*)"
_FALLBACK = 16.0
_COARSE = {**ROUGH, "select.refine": 0}

_COLUMNS: dict[str, dict[str, Any]] = {
    "ROF": {"model": "rof", "method": "auto"},
    "Modified ROF": {"model": "rof", "modified": True},
    _DUAL: {"model": "phi_dual", "potential": "tv", "modified": False},
    "Modified dual": {"model": "phi_dual", "potential": "tv", "modified": True},
    "Non-convex 1": {"potential": "power"},
    "Non-convex 2": {"potential": "rational"},
}
# The figure, the name of the case, its sweep and its image.
_BLURRED = (
    (7, "blurred", "blur", _SHAPES),
    (8, "blurred, noisy", "blur_noise", _SHAPES),
    (9, "blurred, noisy", "blur_noise", _SMALL_LENA),
)


def _fingerprint(lab: Lab) -> None:
    sweep = lab.sweep("fingerprint", [_FINGERPRINT])
    solve = sweep.chain(_FINGERPRINT).chosen(_FALLBACK)
    lab.figure(
        1,
        [[panels.original(solve.chain), *panels.split(solve, _DUAL)]],
        "The certified (BV, BV*) decomposition. The paper's λ = 0.01 converts by no formula "
        f"that it prints, so a rule chooses: {solve.reason}.",
    )


def _noisy(lab: Lab) -> PaperSweep:
    return lab.sweep("denoising", [*_SYNTHETIC, *_PHOTOGRAPHS], quick=_COARSE)


def _blurred(lab: Lab, name: str) -> PaperSweep:
    subjects = [subject for *_, sweep, subject in _BLURRED if sweep == name]
    return lab.sweep(name, subjects, quick=_COARSE)


def _data(lab: Lab) -> None:
    shapes, square, barbara, lena = (
        _noisy(lab).chain(subject, "dual_norm") for subject in (*_SYNTHETIC, *_PHOTOGRAPHS)
    )
    blurred = [
        _with_error(_blurred(lab, sweep).chain(subject, "rof"), case.capitalize())
        for _, case, sweep, subject in _BLURRED
    ]

    def pair(chain: PaperChain) -> list[Panel]:
        return [panels.original(chain, "Original"), _with_error(chain, "Noisy")]

    lab.figure(
        2,
        [[*pair(shapes), *blurred[:2]], [*pair(square), *pair(lena)], [blurred[2], *pair(barbara)]],
        "The images and their degraded forms. RMSE is in grey levels; the paper's own figure, "
        "which divides by the number of pixels and not by its root, follows in brackets. The "
        "paper does not state its noise: σ is 20/255 here, and 5/255 after blur.",
    )


def _with_error(chain: PaperChain, title: str) -> Panel:
    error = GREY_LEVELS * rms(chain.f - chain.clean)
    theirs = error / math.sqrt(chain.f.size)
    return Panel(f"{title}\nRMSE {error:.1f} ({theirs:.4f})", chain.f, (chain,))


def _dual_image(solve: PaperSolve, name: str) -> Panel:
    w = solve.picture("w")
    return Panel(f"{name}: w\n{psnr(w, solve.chain.clean):.2f} dB", w, (solve,))


def _early_w(lab: Lab, subject: PaperImage) -> tuple[float, Panel]:
    """w at the step where it is nearest to the clean image, and its PSNR there."""
    subjects = (*_SYNTHETIC, *_PHOTOGRAPHS)
    lams = {s: _noisy(lab).chain(s, **_COLUMNS[_DUAL]).chosen()["lam"] for s in subjects}
    sweep = lab.sweep("dual_image", [(s, {"lam": lam}) for s, lam in lams.items()])
    solves = [chain.at(lams[subject]) for chain in sweep.chains(subject)]
    clean = solves[0].chain.clean
    images = {solve: fitted(solve.picture("w"), clean) for solve in solves}
    best = max(solves, key=lambda solve: psnr(images[solve], clean))
    quality = psnr(images[best], clean)
    title = f"{_DUAL}: early w\nStep {best['iterations']:g}, {quality:.2f} dB"
    return quality, Panel(title, images[best], (best,))


def _denoising(lab: Lab) -> None:
    sweep = _noisy(lab)
    readings: dict[Claim, dict[str, Measurement]] = defaultdict(dict)
    for number, subject in enumerate((*_SYNTHETIC, *_PHOTOGRAPHS), 3):
        best = {name: sweep.chain(subject, **key).chosen() for name, key in _COLUMNS.items()}
        rof, exact, image = best["ROF"], sweep.best(subject, "dual_norm"), lab.name(subject)
        early_psnr, early = _early_w(lab, subject)
        first = [panels.degraded(rof.chain), early]
        lab.figure(
            number,
            [
                [panels.cartoon(solve, name) for name, solve in best.items()],
                [panels.texture(solve, name, 2) for name, solve in best.items()],
                [*first, *(_dual_image(best[name], name) for name in list(best)[2:])],
            ],
            "Denoising, each model at its λ of best PSNR. ROF is certified, and the others are the "
            "paper's flows, begun at w = f and continued along λ. Solved to a certificate, "
            f"(BV, BV*) reaches {exact['psnr']:.2f} dB. The final w has the mean and variance of "
            "f. (n) is from a flow begun afresh, at the step and contrast that fit the clean "
            "image best.",
        )
        lead = rof["psnr"] - exact["psnr"]
        if subject in _SYNTHETIC:
            top = max(*best.values(), exact, key=lambda solve: solve["psnr"])
            readings[_ROF_WINS][image] = reading(lead, rof, exact)
            readings[_W_WINS][image] = reading(best[_DUAL]["psnr_w"] - top["psnr"], best[_DUAL])
            readings[_EARLY_W_WINS][image] = reading(early_psnr - top["psnr"], top)
        else:
            readings[_DUAL_WINS][image] = reading(-lead, rof, exact)
        for claim, name in ((_POWER, "Non-convex 1"), (_RATIONAL, "Non-convex 2")):
            shares = (edge_share(s.v, rof.chain.f, rof.chain.clean) for s in (best[name], rof))
            readings[claim][image] = reading(ratio(*shares), best[name], rof)
    for claim, found in readings.items():
        lab.judge(claim, found)


def _modified_flow(lab: Lab) -> None:
    subjects = (_SHAPES, BARBARA)
    sweep = lab.sweep("flows", subjects, quick=ROUGH)
    readings = {}
    for model, name in (("rof", "ROF"), ("phi_dual", _DUAL)):
        for subject in subjects:
            pair = [sweep.chain(subject, model, modified=flag).only() for flag in (True, False)]
            steps = ratio(*(solve["iterations"] for solve in pair))
            readings[f"{lab.name(subject)}, {name}"] = reading(steps, *pair)
    lab.judge(_FASTER, readings)


def _deblurring(lab: Lab) -> None:
    readings = {}
    for number, case, name, subject in _BLURRED:
        rof, dual = (_blurred(lab, name).best(subject, model) for model in ("rof", "dual_norm"))
        gain = 8 if name == "blur_noise" else 64
        lab.figure(
            number,
            [
                [
                    panels.degraded(rof.chain, f"{case.capitalize()} f"),
                    *panels.split(rof, "ROF", gain),
                ],
                [panels.original(rof.chain, "Original"), *panels.split(dual, _DUAL, gain)],
            ],
            "Deblurring of the paper's 5 × 5 kernel, each model at its λ of best PSNR; v is f − Ku."
            + (" The only noise is that of rounding to 8 bits." if name == "blur" else ""),
        )
        readings[f"{lab.name(subject)}, {case}"] = reading(dual["psnr"] - rof["psnr"], rof, dual)
    lab.judge(_NO_BETTER, readings)


PAPER = Paper(
    name="le2005",
    citation="Le, Lieu and Vese, “(Φ, Φ*) image decomposition models and minimization algorithms”.",
    figures=9,
    photographs=(_FINGERPRINT, BARBARA, LENA),
    claims=_CLAIMS,
    sections={
        _fingerprint: (1,),
        _denoising: (3, 4, 5, 6),
        _modified_flow: (),
        _deblurring: (7, 8, 9),
        _data: (2,),
    },
)

"""Duval, Aujol and Vese: the projected gradient, and ROF, OSV, A²BC and TV-L¹ in colour."""

from __future__ import annotations

import numpy as np

from tvpapers import _panels as panels
from tvpapers._claims import Claim, Measurement, in_decibels
from tvpapers._lab import ROUGH, Lab
from tvpapers._measures import GREY_LEVELS, oscillation, psnr, ratio, steps_to_reach
from tvpapers._paper import Paper
from tvpapers._results import reading
from tvpapers._subjects import PaperImage

__all__ = ["PAPER"]

_CLAIMS = (
    _ALIKE := Claim(
        "On OSV, the projected gradient at step 0.031 and Chambolle's scheme behave alike",
        "Steps to come within 1% of the optimum: Chambolle's over the projected gradient's",
        at_least=0.5,
        at_most=2,
    ),
    _GAIN := in_decibels(
        "Colour ROF and OSV gain about 7 dB at σ = 15",
        "PSNR gained at the best λ",
        at_least=6,
        at_most=8,
    ),
    _CLOSE := in_decibels(
        "They are within 0.4 dB of each other",
        "Best PSNR: ROF minus OSV",
        at_least=-0.4,
        at_most=0.4,
    ),
    _OSCILLATES := Claim(
        "OSV's noise part oscillates more than ROF's",
        "‖∇v‖₂ / ‖v‖₂ at the best λ: OSV over ROF",
        at_least=1,
    ),
    _SALT_PEPPER := in_decibels(
        "Colour TV-L¹ removes salt-and-pepper noise",
        "PSNR gained at 10% noise and the best λ",
        at_least=10,
    ),
)

_FIRST = PaperImage("astronaut", "the paper's first photograph", role="colour1", colour=True)
_SECOND = PaperImage("chelsea", "the paper's second photograph", role="colour2", colour=True)
_MOSAIC = PaperImage("mosaic", "one of the paper's textured images", size=128, colour=True)
_PAPER_LAMS = {_FIRST: 15 / GREY_LEVELS, _SECOND: 25 / GREY_LEVELS}
_NAMES = {"rof": "ROF", "osv": "OSV"}
_SCHEMES = {
    "Chambolle, 1/64": ("chambolle", 1 / 64),
    "Chambolle, 0.031": ("chambolle", 0.031),
    "Projected gradient, 0.031": ("projected_gradient", 0.031),
}
_LIMIT_STEPS = 2000
_NEAR = 0.01


def _convergence(lab: Lab) -> None:
    sweep = lab.sweep("schemes", [_FIRST])
    optimum = sweep.chain(_FIRST, method="auto").only()
    solves = {
        name: sweep.chain(_FIRST, method=method, step=step, max_iter=_LIMIT_STEPS).only()
        for name, (method, step) in _SCHEMES.items()
    }
    excess = {
        name: (solve.history("iteration"), solve.history("energy") / optimum["lower_bound"] - 1)
        for name, solve in solves.items()
    }
    ladder = [chain.only() for chain in sweep.chains(_FIRST, method="chambolle", step=1 / 64)]
    *earlier, limit = sorted(ladder, key=lambda solve: solve["iterations"])
    steps = np.array([solve["iterations"] for solve in earlier])
    distances = {
        name: (steps, np.array([np.sum(np.square(solve.u - end.u)) for solve in earlier]))
        for name, end in (("To step 2,000", limit), ("To the certified minimiser", optimum))
    }
    energy_axes = ("Iteration", "Energy / certified optimum − 1")
    distance_axes = ("Iteration", "Squared L² distance")
    row = [
        panels.curves("Energy", excess, energy_axes, tuple(solves.values()), logs="xy"),
        panels.curves("Chambolle, 1/64", distances, distance_axes, (limit, optimum), logs="y"),
    ]
    lab.figure(
        1,
        [row],
        "Three schemes on colour OSV, with the noise and λ of Figure 2. Chambolle's scheme is "
        "proved to converge only up to a step of 1/64.",
    )

    needed = {name: steps_to_reach(*curve, _NEAR) for name, curve in excess.items()}
    _, projected = needed.popitem()
    lab.judge(_ALIKE, {k: reading(ratio(n, projected), optimum) for k, n in needed.items()})


def _denoising(lab: Lab) -> None:
    sweep = lab.sweep("gaussian", _PAPER_LAMS)
    gains: dict[str, Measurement] = {}
    differences, oscillations, noise_parts = {}, {}, []
    for number, (subject, lam) in enumerate(_PAPER_LAMS.items(), 2):
        best = {name: sweep.best(subject, model) for model, name in _NAMES.items()}
        rof, osv = best.values()
        printed = [panels.cartoon(s.chain.at(lam), f"{k}, paper's λ") for k, s in best.items()]
        tuned = [panels.cartoon(s, f"{k}, best λ") for k, s in best.items()]
        lab.figure(
            number,
            [
                [panels.original(rof.chain, "Original"), *printed],
                [panels.degraded(rof.chain), *tuned],
            ],
            f"Gaussian noise of σ = 15/255, removed at the paper's λ = {lam * GREY_LEVELS:g}/255 "
            "and at the λ of best PSNR. PSNR is the usual one; the paper's values appear to use "
            "the natural logarithm, which makes them 2.3 times as large.",
        )
        noise_parts.append([panels.texture(solve, name, 3) for name, solve in best.items()])
        image, noisy = lab.name(subject), psnr(rof.chain.f, rof.chain.clean)
        gains |= {f"{image}, {k}": reading(s["psnr"] - noisy, s) for k, s in best.items()}
        differences[image] = reading(rof["psnr"] - osv["psnr"], rof, osv)
        oscillations[image] = reading(ratio(oscillation(osv.v), oscillation(rof.v)), rof, osv)
    lab.figure(4, noise_parts, "The noise parts of Figures 2 and 3, at the best λ.")
    lab.judge(_GAIN, gains)
    lab.judge(_CLOSE, differences)
    lab.judge(_OSCILLATES, oscillations)


def _decomposition(lab: Lab) -> None:
    sweep = lab.sweep("texture", [_MOSAIC, _SECOND], quick=ROUGH)
    a2bc, l1 = (
        [sweep.chain(subject, model).only() for subject in (_MOSAIC, _SECOND)]
        for model in ("a2bc", "tv_l1")
    )
    lab.figure(5, [[panels.original(s.chain) for s in a2bc]], "The images of Figure 6.")
    lab.figure(
        6,
        [
            [panel for solve in solves for panel in panels.split(solve, name, 2)]
            for name, solves in (("A²BC", a2bc), ("TV-L¹", l1))
        ],
        "Cartoon and texture by colour A²BC (above) and colour TV-L¹ (below). The paper gives no "
        "parameters for these.",
    )


def _salt_pepper(lab: Lab) -> None:
    sweep = lab.sweep("salt_pepper", _PAPER_LAMS)
    best = {subject: sweep.best(subject, "tv_l1") for subject in _PAPER_LAMS}
    shown = best[_FIRST]
    top = [panels.original(shown.chain, "Original"), panels.degraded(shown.chain)]
    caption = "Colour TV-L¹ on salt-and-pepper noise in 10% of the values, at the best λ."
    lab.figure(7, [top, panels.split(shown, "TV-L¹")], caption)
    lab.judge(
        _SALT_PEPPER,
        {
            lab.name(subject): reading(s["psnr"] - psnr(s.chain.f, s.chain.clean), s)
            for subject, s in best.items()
        },
    )


PAPER = Paper(
    name="duval2008",
    citation=(
        "Duval, Aujol and Vese, “A projected gradient algorithm for color image decomposition”."
    ),
    figures=7,
    photographs=(_FIRST, _SECOND),
    claims=_CLAIMS,
    sections={
        _convergence: (1,),
        _denoising: (2, 3, 4),
        _decomposition: (5, 6),
        _salt_pepper: (7,),
    },
)

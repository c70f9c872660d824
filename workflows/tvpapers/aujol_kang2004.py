"""Aujol and Kang: Meyer's model in colour, with brightness and chromaticity treated apart."""

from __future__ import annotations

import numpy as np

from tvpapers import _panels as panels
from tvpapers._claims import in_decibels, lower
from tvpapers._lab import Lab
from tvpapers._measures import edge_share, ratio
from tvpapers._paper import Paper
from tvpapers._plates import Panel
from tvpapers._results import PaperSolve, PaperSweep, reading
from tvpapers._subjects import PaperImage

__all__ = ["PAPER"]

_CLAIMS = (
    _AS_WELL := in_decibels(
        "At σ = 0.8 the decomposition denoises as well as the CB model",
        "Best PSNR: the decomposition minus the CB model",
        at_least=-0.5,
    ),
    _FEWER_EDGES := lower(
        "It leaves fewer edges in v",
        "Share of the image's edges in v: the decomposition over the CB model",
    ),
    _MIXED := lower(
        "The mixed variant leaves the fewest",
        "Share of the image's edges in v: the mixed variant over each other one",
    ),
)

_FIRST, _SECOND, _ = _NOISY = tuple(
    PaperImage(sample, "the paper's photograph", role=f"colour{number}", colour=True)
    for number, sample in enumerate(("astronaut", "chelsea", "mosaic"), 1)
)
_UNTUNED = {"model.lam_chroma": 0.3, "model.lam_bright": 0.1}
_VARIANTS = {"vectorial": "Vectorial", "mixed": "Mixed", "cb": "CB for both"}


def _decomposition(lab: Lab) -> None:
    sweep = lab.sweep("texture", [_SECOND, _FIRST])
    for number, subject in enumerate((_SECOND, _FIRST), 1):
        solve = sweep.chain(subject).only()
        lab.figure(
            number,
            [[panels.original(solve.chain), *panels.split(solve, "Decomposition", 3)]],
            "The paper's algorithm and values: 5 rounds of 30 sweeps of the digital TV filter, "
            "with μ = 0.1, 0.04 for chromaticity and 0.01 for brightness.",
        )


def _edges(solve: PaperSolve) -> float:
    return edge_share(solve.v, solve.chain.f, solve.chain.clean)


def _tuned(lab: Lab) -> PaperSweep:
    return lab.sweep("denoising", _NOISY, quick=_UNTUNED)


def _denoising(lab: Lab) -> None:
    quality, edges = {}, {}
    for number, subject in enumerate(_NOISY, 3):
        ours, baseline = (_tuned(lab).best(subject, model) for model in ("cb_meyer", "cb_rof"))
        named = ((ours, "Decomposition"), (baseline, "CB model"))
        lab.figure(
            number,
            [
                [panels.degraded(ours.chain), *(panels.cartoon(*pair) for pair in named)],
                [panels.original(ours.chain, "Original"), *(panels.texture(*p) for p in named)],
            ],
            "Gaussian noise of σ = 0.8, cut to [0, 1], removed by the decomposition and by the "
            "chromaticity-brightness (CB) model. Each has its parameters of best PSNR.",
        )
        quality[lab.name(subject)] = reading(ours["psnr"] - baseline["psnr"], ours, baseline)
        edges[lab.name(subject)] = reading(ratio(_edges(ours), _edges(baseline)), ours, baseline)
    lab.judge(_AS_WELL, quality)
    lab.judge(_FEWER_EDGES, edges)


def _variants(lab: Lab) -> None:
    subject, others = _FIRST, lab.sweep("variants", [_FIRST], quick=_UNTUNED)
    best = {
        name: (_tuned(lab) if key == "mixed" else others).best(subject, "cb_meyer", variant=key)
        for key, name in _VARIANTS.items()
    }
    lab.figure(
        6,
        list(zip(*(_parts_of_v(solve, name) for name, solve in best.items()), strict=True)),
        "The noise part of Figure 3 under the three ways to treat u and v, each with its "
        "parameters of best PSNR; then its chromaticity and its brightness.",
    )
    mixed = best.pop("Mixed")
    lab.judge(
        _MIXED,
        {name: reading(ratio(_edges(mixed), _edges(s)), mixed, s) for name, s in best.items()},
    )


def _parts_of_v(solve: PaperSolve, name: str) -> list[Panel]:
    brightness = np.linalg.norm(solve.v, axis=-1)
    chromaticity = solve.v / np.maximum(brightness, 1e-12)[..., None]
    return [
        Panel(f"{name}: 0.5 + v\nu has {solve['psnr']:.2f} dB", 0.5 + solve.v, (solve,)),
        Panel(f"{name}: (1 + v/|v|)/2", (1 + chromaticity) / 2, (solve,)),
        Panel(f"{name}: |v|", brightness, (solve,)),
    ]


PAPER = Paper(
    name="aujol-kang2004",
    citation="Aujol and Kang, “Color image decomposition and restoration”.",
    figures=6,
    photographs=_NOISY,
    claims=_CLAIMS,
    sections={_decomposition: (1, 2), _denoising: (3, 4, 5), _variants: (6,)},
)

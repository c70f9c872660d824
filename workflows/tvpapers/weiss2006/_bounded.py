"""Sections 3 and 7: total variation and minimal surface under an L∞ bound."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from tvpapers import _panels as panels
from tvpapers._lab import Lab
from tvpapers._measures import psnr, ratio, rms
from tvpapers._plates import BLUE, GREEN, RED, Panel
from tvpapers._results import PaperChain, PaperSolve, PaperSweep, reading
from tvpapers._subjects import BARBARA, LENA, PaperImage
from tvpapers.weiss2006 import _claims as claims

_RAMP = PaperImage("cone", "the paper's ramp, by a row of its flank")
_CONE = PaperImage("cone", "the paper's truncated cone")
_NAMES = {"tv_linf": "TV", "surface_linf": "Minimal surface"}


def _solves(sweep: PaperSweep, subject: PaperImage) -> dict[str, PaperSolve]:
    return {name: sweep.chain(subject, model).only() for model, name in _NAMES.items()}


def ramp(lab: Lab) -> None:
    solves = _solves(lab.sweep("ramp"), _RAMP)
    f, bound = solves["TV"].chain.f[0], solves["TV"]["lam"]

    def draw(axes: Axes) -> None:
        axes.plot(f, color=GREEN, label="f")
        axes.plot(f + bound, "--", color=RED, linewidth=0.9, label="f ± α")
        axes.plot(f - bound, "--", color=RED, linewidth=0.9)
        for (name, solve), colour in zip(solves.items(), (BLUE, "black"), strict=True):
            axes.plot(solve.u[0], color=colour, label=f"{name}: {solve['tv']:.3f}")
        axes.set(xlabel="Pixel", ylabel="Value", ylim=(-0.25, 1.5))
        axes.legend(loc="upper left", borderpad=0)

    lab.figure(
        1,
        [[Panel("Two minimisers, and their total variation", draw, tuple(solves.values()))]],
        "In one dimension, every rising path through the tube f ± α from its lowest top to its "
        "highest bottom has the least total variation. The two models find two of them.",
    )


def restoration(lab: Lab) -> None:
    uniform = lab.sweep("uniform", [LENA, BARBARA])
    quantized = lab.sweep("quantize", [_CONE, LENA, BARBARA])
    noisy, cone, stepped = (
        _solves(uniform, LENA),
        _solves(quantized, _CONE),
        _solves(quantized, LENA),
    )

    lab.figure(4, _four(noisy, "Noisy f"), "Uniform noise of ±0.2, removed under that bound.")
    pictures = [panel for row in _four(cone, "Quantized f") for panel in row]
    lab.figure(
        5,
        [pictures, [_profile(panel, cone["TV"].chain) for panel in pictures]],
        "A cone quantized to 10 levels and restored within half a level, with the middle row of "
        "each picture below it. Both models move the flat top and foot by α, which lowers "
        "their PSNR.",
    )
    lab.figure(
        6, _four(stepped, "Quantized f"), "A photograph at 10 levels, restored within half a level."
    )
    lab.figure(
        7,
        [[_noise(noisy["TV"], "Uniform noise"), _noise(stepped["TV"], "Quantization noise")]],
        "The noise of Figures 4 and 6, each scaled to its bound α, and its mean gradient.",
    )

    for claim, name in ((claims.TV_FAILS, "TV"), (claims.SURFACE_SUCCEEDS, "Minimal surface")):
        lab.judge(claim, {"cone": reading(_flank_error(cone[name]), cone[name])})
    gains, leads = {}, {}
    for subject in (LENA, BARBARA):
        tv = _solves(uniform, subject)["TV"]
        gains[lab.name(subject)] = reading(tv["psnr"] - psnr(tv.chain.f, tv.chain.clean), tv)
        tv, surface = _solves(quantized, subject).values()
        leads[lab.name(subject)] = reading(surface["psnr"] - tv["psnr"], tv, surface)
    lab.judge(claims.DENOISES, gains)
    lab.judge(claims.SURFACE_ON_PHOTOGRAPH, leads)


def _flank_error(solve: PaperSolve) -> float:
    """Both models move the flat top and foot by α, which says nothing about the steps."""
    chain = solve.chain
    flank = np.abs(chain.clean - 0.5) < 0.5 - 2 * solve["lam"]
    return ratio(rms((solve.u - chain.clean)[flank]), rms((chain.f - chain.clean)[flank]))


def _four(solves: dict[str, PaperSolve], title: str) -> list[list[Panel]]:
    chain = solves["TV"].chain
    top = [panels.original(chain, "Original"), panels.degraded(chain, title)]
    return [top, [panels.cartoon(solve, name) for name, solve in solves.items()]]


def _profile(picture: Panel, chain: PaperChain) -> Panel:
    row = np.asarray(picture.content)[len(chain.f) // 2]

    def draw(axes: Axes) -> None:
        axes.plot(row, linewidth=1)
        axes.set(xlabel="Column", ylabel="Value", ylim=(-0.03, 1.03), yticks=[0, 0.5, 1])

    return Panel("Its middle row", draw)


def _noise(solve: PaperSolve, title: str) -> Panel:
    noise = (solve.chain.f - solve.chain.clean) / solve["lam"]
    slope = np.hypot(np.diff(noise, axis=0)[:, :-1], np.diff(noise, axis=1)[:-1]).mean()
    return Panel(
        f"{title} n: 0.5 + n/2α\nMean |∇n| = {slope:.2f}α", 0.5 + noise / 2, (solve.chain,)
    )

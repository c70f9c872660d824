"""Section 7: TV-Gabor, for texture of a known frequency and direction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from tvpapers import _panels as panels
from tvpapers._lab import Lab
from tvpapers._measures import ratio, rms
from tvpapers._plates import Panel
from tvpapers._results import PaperChain, PaperSolve, reading
from tvpapers._subjects import PaperImage
from tvpapers.aujol2006 import _claims as claims
from tvpapers.aujol2006._correlation import SIMPLE

DOLLAR = PaperImage("engraving", "the dollar note", role="dollar")
_ENGRAVING = replace(DOLLAR, role=None)
_ELLIPSES = PaperImage("ellipses", "the paper's ellipses and small blocks")
_FALLBACK = 0.2
_FREQUENCY, _SIGMA = 0.25, 1.0  # of the paper's example
_NAME = "TV-Gabor"


def kernels(lab: Lab) -> None:
    nu = np.linspace(0.002, 0.5, 250)
    taps = np.arange(-4, 5)
    waves = np.cos(2 * np.pi * np.outer(nu, taps))
    gabor = waves @ _gabor(taps)
    inverses = {"ROF": np.ones_like(nu), "OSV": np.sin(np.pi * nu) ** 2, _NAME: gabor / gabor.max()}
    radial = waves @ _gabor(np.hypot(taps, taps[:, None])).sum(axis=0)
    radial /= radial.max()
    cut = {"As printed": (nu, radial), "As solved here": (nu, radial.clip(min=0))}
    direct = {name: (nu, 1 / values) for name, values in inverses.items()}
    inverse = {name: (nu, values) for name, values in inverses.items()}
    x = "Frequency (cycles a pixel)"
    row = [
        panels.curves("K", direct, (x, "Eigenvalue"), logs="y"),
        panels.curves("K⁻¹", inverse, (x, "Eigenvalue")),
        panels.curves("K⁻¹ of the radial filter", cut, (x, "Eigenvalue")),
    ]
    lab.figure(
        10,
        [row],
        "The weight K of each frequency in the three fidelity terms, and its inverse, in one "
        "dimension and scaled so that K⁻¹ peaks at 1. The Gabor filter has frequency 0.25 and "
        "σ = 1. (c) is added: along an axis, the paper's radial filter with these values has "
        "negative eigenvalues, which are set to 0 here. No image is used.",
    )


def _gabor(distance: np.ndarray) -> np.ndarray:
    return np.cos(2 * np.pi * _FREQUENCY * distance) * np.exp(-(distance**2) / (2 * _SIGMA**2))


def radial(lab: Lab) -> None:
    solve = lab.sweep("gabor_radial", [SIMPLE]).chain(SIMPLE).chosen(_FALLBACK)
    top = [panels.original(solve.chain), panels.correlation(solve, _NAME)]
    caption = "TV-Gabor with the radial filter of frequency 0.25 and σ = 1, which has no direction."
    lab.figure(11, [top, panels.split(solve, _NAME)], caption)


def directional(lab: Lab) -> None:
    lines = lab.sweep("gabor_lines", [_ENGRAVING, DOLLAR])
    chains = [
        lab.sweep("gabor_ellipses", [_ELLIPSES]).chain(_ELLIPSES),
        lines.chain(_ENGRAVING),
        lines.chain(DOLLAR),
    ]
    gabor = {chain.subject: chain.chosen(_FALLBACK) for chain in chains}
    matched = lab.sweep("gabor_rof", [(s, {"select.norm": g["v_l2"]}) for s, g in gabor.items()])
    rof = {subject: matched.chain(subject).chosen() for subject in gabor}
    _draw_ellipses(lab, gabor[_ELLIPSES], rof[_ELLIPSES])
    _draw_lines(lab, gabor[DOLLAR], rof[DOLLAR])

    readings = {}
    for scene in (_ELLIPSES, _ENGRAVING):
        wanted = _wanted_texture(gabor[scene].chain)
        pair = replace(gabor[scene], caveat=None), rof[scene]  # any λ serves, at equal ‖v‖
        readings[lab.name(scene)] = reading(ratio(*(rms(s.v - wanted) for s in pair)), *pair)
    lab.judge(claims.SELECTIVE, readings)


def _wanted_texture(chain: PaperChain) -> np.ndarray:
    """Both ellipses' waves; of the engraving, the lines of the face without the hatching."""
    texture = chain.f - chain.cartoon
    if chain.subject == _ELLIPSES:
        return texture
    face = chain.cartoon[texture != 0].max()  # the brighter of the two textured regions
    return texture * (chain.cartoon == face)


def _draw_ellipses(lab: Lab, gabor: PaperSolve, rof: PaperSolve) -> None:
    lab.figure(
        12,
        [[panels.original(gabor.chain), panels.cartoon(gabor, _NAME), panels.cartoon(rof, "ROF")]],
        "Cartoons by TV-Gabor, tuned to the ellipses' two waves, and by ROF at the same ‖v‖₂. "
        "The thin bars take the part of the paper's small blocks, and belong in u.",
    )
    lab.figure(
        13,
        [[panels.texture(gabor, _NAME, 3), panels.texture(rof, "ROF", 3)]],
        "The textures that go with Figure 12.",
    )
    lab.figure(
        14,
        [[_spectrum(gabor.chain), panels.correlation(gabor, _NAME)]],
        "The spectrum of the image of Figure 12, whose peaks give the filter's frequency and "
        "directions, and TV-Gabor's correlation.",
    )


def _draw_lines(lab: Lab, gabor: PaperSolve, rof: PaperSolve) -> None:
    lab.figure(
        15,
        [[panels.original(gabor.chain), _spectrum(gabor.chain), panels.correlation(gabor, _NAME)]],
        "Engraved lines, their spectrum, and the correlation of TV-Gabor in the y direction.",
    )
    named = ((gabor, _NAME), (rof, "ROF"))
    lab.figure(
        16,
        [[*panels.split(solve, name), panels.texture(solve, name, 4)] for solve, name in named],
        "TV-Gabor in the y direction against ROF at the same ‖v‖₂, with v also at four times "
        "its contrast.",
    )


def _spectrum(chain: PaperChain) -> Panel:
    magnitude = np.abs(np.fft.fftshift(np.fft.fft2(chain.f - chain.f.mean())))
    decibels = 20 * np.log10(magnitude / (magnitude.max() or 1) + 1e-9)

    def draw(axes: Axes) -> None:
        axes.imshow(decibels, cmap="gray_r", vmin=-60, vmax=-10, extent=(-0.5, 0.5, 0.5, -0.5))
        ticks = [-0.5, 0, 0.5]
        axes.set(xlabel="x (cycles a pixel)", ylabel="y (cycles a pixel)")
        axes.set(xticks=ticks, yticks=ticks)
        axes.spines[:].set_visible(True)

    return Panel("Fourier magnitude of f\n−60 dB (white) to −10 dB (black)", draw, (chain,))

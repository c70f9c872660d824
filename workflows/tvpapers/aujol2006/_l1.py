"""Section 6: TV-L¹, and the scheme that replaces total variation by Haar thresholding."""

from __future__ import annotations

import numpy as np

from tvpapers import _panels as panels
from tvpapers._claims import Measurement
from tvpapers._lab import ROUGH, Lab
from tvpapers._measures import GREY_LEVELS, ratio, rms, sharpest_change
from tvpapers._results import PaperSolve, reading
from tvpapers._subjects import PaperImage
from tvpapers.aujol2006 import _claims as claims
from tvpapers.aujol2006._correlation import SYNTHETIC

_SHAPES = PaperImage("shapes", "the paper's image with salt-and-pepper noise", size=128)
_TILES = PaperImage("tiles", "the paper's simple example", size=128)
_SEEDS = (0, 1, 2)
_JUMP_STEPS = 3
_NOISE_FALLBACK, _TEXTURE_FALLBACK = 1.0, 2.0
_SCHEME, _EXACT = "Thresholding", "Exact TV-L¹"


def thresholding(lab: Lab) -> None:
    noise = lab.sweep("salt_pepper", [_SHAPES], quick=ROUGH)
    textured = lab.sweep("l1_texture", [SYNTHETIC], quick=ROUGH)
    plain = lab.sweep("l1_haar", [_TILES], quick={"solver.max_iter": 500}).chain(_TILES).only()
    denoised = noise.chain(_SHAPES, "besov_l1").settled(_NOISE_FALLBACK)
    exact = [noise.chain(_SHAPES, "tv_l1", seed=s).settled(_NOISE_FALLBACK) for s in _SEEDS]
    split, exact_split = (
        textured.chain(SYNTHETIC, model).chosen(_TEXTURE_FALLBACK)
        for model in ("besov_l1", "tv_l1")
    )

    early = _after_sharpest_change(denoised)
    lab.figure(
        6,
        [
            [panels.degraded(denoised.chain), *panels.split(early, "After the jump")],
            [panels.correlation(denoised, _SCHEME, early), *panels.split(denoised, "Settled")],
        ],
        "The thresholding scheme on 10% salt-and-pepper noise: just after the sharpest change of "
        "the correlation (○), and where it has settled (×).",
    )
    top = [panels.original(split.chain), panels.correlation(split, _SCHEME)]
    caption = "The thresholding scheme on texture, with translation-invariant Haar wavelets."
    lab.figure(7, [top, panels.split(split, _SCHEME)], caption)
    lab.figure(
        8,
        [[panels.original(plain.chain), *panels.split(plain, _SCHEME)]],
        "The scheme with orthonormal Haar wavelets, on an image aligned with them. The RMS error "
        f"of u against the true cartoon is {GREY_LEVELS * plain['cartoon_rmse']:.2f} grey levels.",
    )
    lab.figure(
        9,
        [
            [panels.degraded(exact[0].chain), *panels.split(exact[0], _EXACT)],
            [panels.original(exact_split.chain), *panels.split(exact_split, _EXACT)],
        ],
        "Exact TV-L¹ on the images of Figures 6 and 7. The paper takes these from a cone "
        "program; here the duality gap certifies them.",
    )

    seeded = {f"seed {seed}": solve for seed, solve in zip(_SEEDS, exact, strict=True)}
    lab.judge(claims.RESTORES, {k: reading(s["psnr"], s) for k, s in seeded.items()})
    tuned = {case: solve.chain.least("rmse") for case, solve in seeded.items()}
    lab.judge(claims.RESTORES_TUNED, {k: reading(s["psnr"], s) for k, s in tuned.items()})
    chosen = {case: solve.chain.chosen(_NOISE_FALLBACK) for case, solve in seeded.items()}
    lab.judge(claims.RESTORES_CHOSEN, {k: reading(s["psnr"], s) for k, s in chosen.items()})
    lab.judge(
        claims.JUMP,
        {k: Measurement(sharpest_change(s.chain["corr"], _JUMP_STEPS)) for k, s in seeded.items()},
    )
    pairs = {"noisy shapes": (denoised, exact[0]), lab.name(SYNTHETIC): (split, exact_split)}
    lab.judge(
        claims.CLOSE_TO_EXACT,
        {k: reading(ratio(rms(a.u - b.u), rms(b.v)), a, b) for k, (a, b) in pairs.items()},
    )
    schemes = {case: scheme for case, (scheme, _) in pairs.items()} | {lab.name(_TILES): plain}
    lab.judge(
        claims.THRESHOLDING_RESIDUAL,
        {k: reading(GREY_LEVELS * s["residual_linf"], s) for k, s in schemes.items()},
    )


def _after_sharpest_change(solve: PaperSolve) -> PaperSolve:
    changes = np.nan_to_num(np.abs(np.diff(solve.chain["corr"])))
    return PaperSolve(solve.chain, int(changes.argmax()) + 1, "just after the sharpest change")

"""Aujol, Gilboa, Chan and Osher: choosing λ by correlation, A²BC, TV-L¹ and TV-Gabor."""

from tvpapers._paper import Paper
from tvpapers._subjects import BARBARA
from tvpapers.aujol2006 import _correlation, _gabor, _l1
from tvpapers.aujol2006._claims import CLAIMS

__all__ = ["PAPER"]

PAPER = Paper(
    name="aujol2006",
    citation=(
        "Aujol, Gilboa, Chan and Osher, “Structure-Texture Image Decomposition: Modeling, "
        "Algorithms, and Parameter Selection”."
    ),
    figures=16,
    photographs=(BARBARA, _gabor.DOLLAR),
    claims=CLAIMS,
    sections={
        _correlation.rof_and_a2bc: (1, 2, 3, 4, 5),
        _correlation.warm_starts: (),
        _l1.thresholding: (6, 7, 8, 9),
        _gabor.kernels: (10,),
        _gabor.radial: (11,),
        _gabor.directional: (12, 13, 14, 15, 16),
    },
)

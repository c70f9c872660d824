"""Weiss, Aubert and Blanc-Féraud: Meyer's model by subgradients, and bounded noise."""

from tvpapers._paper import Paper
from tvpapers._subjects import BARBARA, LENA
from tvpapers.weiss2006 import _bounded, _meyer
from tvpapers.weiss2006._claims import CLAIMS

__all__ = ["PAPER"]

PAPER = Paper(
    name="weiss2006",
    citation=(
        "Weiss, Aubert and Blanc-Féraud, “Some applications of l∞-constraints in image processing”."
    ),
    figures=7,
    photographs=(BARBARA, LENA),
    claims=CLAIMS,
    sections={
        _bounded.ramp: (1,),
        _meyer.subgradient: (2, 3),
        _meyer.against_rof: (),
        _bounded.restoration: (4, 5, 6, 7),
    },
)

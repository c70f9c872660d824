"""Aujol and Kang's models, which treat brightness |f| and chromaticity f/|f| apart."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

from tvsolve._errors import NotApplicableError, number, one_of
from tvsolve._methods import colour
from tvsolve._models.base import Model
from tvsolve._models.registry import register
from tvsolve._solver import Methods
from tvsolve._units import Units


@dataclasses.dataclass(eq=False)
class ColourModel(Model):
    lam_conversion = "The paper works on the 0-1 scale: its values are lam as printed."
    convex = False

    lam_chroma: float = 0.04
    black: float = 0.0

    def __post_init__(self) -> None:
        self.lam_chroma = number("lam_chroma", self.lam_chroma, 0, strict=True)
        self.black = number("black", self.black)

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"black": units.offset}

    def check_image(self, shape: tuple[int, ...]) -> None:
        if shape[0] == 1:
            grey_model = "a2bc" if self.has_residual() else "rof"
            raise NotApplicableError(
                f"{self.name} needs a colour image, and f is grey: use {grey_model} instead"
            )


@register
class CbRof(ColourModel):
    """`rof` on the brightness `|f|` with λ, and on the chromaticity `f/|f|` with `lam_chroma`.

    The chromaticity is held to the unit sphere. `black` is the value that stands for no light.

    Examples
    --------
    >>> import tvsolve
    >>> reds = [[[0.2, 0, 0], [0.8, 0, 0]]]
    >>> tvsolve.decompose(reds, "cb_rof", 0.1).u[..., 0].round(2)
    array([[0.3, 0.7]])

    References
    ----------
    Aujol and Kang (2004), "Color image decomposition and restoration".
    """

    name = "cb_rof"
    summary = "Colour noise, with separate control of brightness and hue"
    formula = "rof on |f| with λ, and on f/|f| on the unit sphere with lam_chroma"
    lam_meaning = "as for rof, on the brightness"
    grid = (0.004, 0.6, 25)
    cost = 3.0
    methods: ClassVar[Methods] = {"auto": colour.CbRofSolver, "digital_filter": colour.CbRofFilter}


@register
class CbMeyer(ColourModel):
    """`u = cb_rof(f - v)` with `lam_bright`, and `v = (f - u) - rof(f - u, λ)`, in turn.

    `variant` is `mixed` (the paper's), `vectorial` (no chromaticity) or `cb` (in both steps).

    Examples
    --------
    >>> import tvsolve
    >>> reds = [[[0.2, 0, 0], [0.8, 0, 0]]]
    >>> tvsolve.decompose(reds, "cb_meyer", 0.1).v[..., 0].round(2)
    array([[-0.1,  0.1]])

    References
    ----------
    Aujol and Kang (2004), "Color image decomposition and restoration", section 3.1.
    """

    name = "cb_meyer"
    summary = "a2bc for colour, with the cartoon smoothed by cb_rof"
    formula = "u = cb_rof(f - v) and v = (f - u) - rof(f - u, λ), in turn"
    lam_meaning = "the largest G-norm of v: the paper's μ"
    grid = (0.006, 0.4, 12)
    rule = "from_rof"
    cost = 100.0
    memory = 28.0
    methods: ClassVar[Methods] = {
        "auto": colour.CbMeyerSolver,
        "digital_filter": colour.CbMeyerFilter,
    }

    lam_bright: float = 0.01
    variant: str = "mixed"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.lam_bright = number("lam_bright", self.lam_bright, 0, strict=True)
        self.variant = one_of("variant", self.variant, ("mixed", "vectorial", "cb"))

    def defaults_in(self, units: Units) -> dict[str, float]:
        return super().defaults_in(units) | {"lam_bright": self.lam_bright * units.scale}

    def rule_curve(self, rule: str) -> str:
        return "v_gnorm" if rule == "discrepancy" else "lam"

    def has_residual(self) -> bool:
        return True

    def layout(self) -> tuple[object, ...]:
        return self.name, self.variant

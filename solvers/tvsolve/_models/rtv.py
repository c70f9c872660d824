"""Relative total variation, which tells texture from edges by whether gradients cancel."""

from __future__ import annotations

import copy
import math
from typing import Any, ClassVar, Self

import numpy as np

from tvsolve._arrays import to_host
from tvsolve._errors import number, whole
from tvsolve._methods.reweighted import Reweighted
from tvsolve._models.base import Model
from tvsolve._models.registry import build, register
from tvsolve._problem import Problem
from tvsolve._solver import Methods
from tvsolve._texture import find_textures
from tvsolve._units import detail

_EPSILON = 0.15  # of the strength of the texture; the best on scenes of known structure
_USUAL_SIGMA, _WIDEST_SIGMA = 3.0, 100.0
_SIGMA_A_PERIOD = 0.5  # a Gaussian this wide leaves 1% of a wave


@register
class Rtv(Model):
    """`Σ ε|∇u| / (|G_σ ∗ ∇u| + ε) + ‖f - u‖²/(2λ)`, by a few `rounds` of weighted total variation.

    The gradients of a texture cancel under a Gaussian blur of `sigma` pixels, and those of an edge
    do not. So texture is charged in full, and edges hardly at all. By default `epsilon` follows the
    strength of the image's texture. Gentle slopes are smoothed over `shading` pixels, as by
    `huber`, so that they do not turn into steps; 0 turns that off.

    `sigma="auto"` takes half the period of the strongest texture, and at least 3. `shading` then
    grows in proportion, and there is one more round for each doubling.

    Examples
    --------
    Fine stripes go, and the edge under them keeps its contrast.

    >>> import numpy as np, tvsolve
    >>> edge = np.repeat([0.0, 1.0], 20)
    >>> u = tvsolve.decompose(edge + np.tile([0.2, -0.2], 20), "rtv", 1.0, axes="x").u
    >>> bool(abs(u - edge).max() < 0.02)
    True

    References
    ----------
    Xu, Yan, Xia and Jia (2012), "Structure extraction from texture via relative total variation".
    """

    name = "rtv"
    summary = "Texture, however strong, with the edges kept sharp: mosaics and fabrics"
    formula = "Σ ε|∇u|/(|G_σ∗∇u| + ε) + ‖f - u‖²/(2λ)"
    lam_meaning = "as for rof inside a region; about 4 times the strength of the texture"
    lam_conversion = "The paper's λ weighs another form of the prior, and does not carry over."
    grid = (0.02, 3.0, 16)
    rule = "texture"
    convex = False
    cost = 12.0
    memory = 20.0
    methods: ClassVar[Methods] = {"auto": Reweighted}
    features = Reweighted.features

    sigma: Any = _USUAL_SIGMA
    epsilon: Any = "auto"
    rounds: int = 4
    shading: float = 8.0

    def __post_init__(self) -> None:
        self.finds_sigma = isinstance(self.sigma, str) and self.sigma == "auto"
        if not self.finds_sigma:
            self.sigma = number("sigma", self.sigma, 0, strict=True)
        if not self.finds_sigma and self.sigma > _WIDEST_SIGMA:
            raise ValueError(f"sigma is a width in pixels: keep it to {_WIDEST_SIGMA:g} or less")
        if self.epsilon != "auto":
            self.epsilon = number("epsilon", self.epsilon, 0, strict=True)
        self.rounds = whole("rounds", self.rounds, 1)
        self.shading = number("shading", self.shading, 0)

    def fitted(self, problem: Problem) -> Self:
        model, weights = copy.copy(self), problem.grid.weights
        if self.finds_sigma:
            planes = (to_host(problem.f) - to_host(problem.means)) / (problem.contrast or 1)
            textures = find_textures(planes.astype(np.float32), weights)
            period = max(textures, key=lambda texture: texture.salience.sum()).period
            model.sigma = max(_SIGMA_A_PERIOD * period, _USUAL_SIGMA)
            model.rounds += round(math.log2(model.sigma / _USUAL_SIGMA))
            model.shading *= model.sigma / _USUAL_SIGMA
        if self.epsilon == "auto":
            planes = to_host(problem.with_holes(problem.f))
            widths = [model.sigma * w for w in weights]
            model.epsilon = _EPSILON * detail(planes, widths) or problem.slope or 1.0
        return model

    def convex_model(self, problem: Problem, lam: float) -> Model:
        """The weighted convex model that each round solves."""
        model = build("rof", {})
        if self.shading and lam:
            model = build("huber", {"epsilon": lam / self.shading**2})
        model.lay_out(problem.frame, self.needs | {"tv_weight"})
        return model

"""`tv_l1` with the total variation replaced by Haar wavelet details."""

from __future__ import annotations

from typing import Any, ClassVar

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._certificates.wavelet import certify, prior_terms
from tvsolve._errors import flag, whole
from tvsolve._methods.wavelet import WaveletAlternating, WaveletPrimalDual
from tvsolve._models.registry import register
from tvsolve._models.tv_l1 import L1Model
from tvsolve._operators.haar import Haar, InvariantHaar, Wavelet
from tvsolve._problem import Problem
from tvsolve._solver import LEAST_LAM, Methods, Solver

_MOST_LEVELS = 16


@register
class BesovL1(L1Model):
    """`Σ|c| + Σ|f - u|/λ`, where c are the Haar details of `u`, `levels` deep.

    `invariant` averages the prior over all shifts of the image, and `alpha` is as for `tv_l1`.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> spot = np.zeros((8, 8))
    >>> spot[2, 3] = 1
    >>> float(tvsolve.decompose(spot, "besov_l1", 2.0).v[2, 3].round(2))
    1.0

    References
    ----------
    Aujol, Gilboa, Chan and Osher (2006), "Structure-texture image decomposition: modeling,
    algorithms, and parameter selection", section 6.
    """

    name = "besov_l1"
    summary = "A quicker, blockier cousin of tv_l1"
    formula = "Σ|Haar details of u| + Σ|f - u|/λ"
    lam_meaning = "as for tv_l1: a length in pixels, up to about 2^levels"
    grid = (0.4, 6.0, 20)
    cost = 20.0
    memory = 60.0
    methods: ClassVar[Methods] = {"auto": WaveletPrimalDual, "alternating": WaveletAlternating}

    levels: int = 3
    invariant: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.levels = whole("levels", self.levels, 1)
        self.invariant = flag("invariant", self.invariant)
        if self.levels > _MOST_LEVELS:
            raise ValueError(f"levels must be at most {_MOST_LEVELS}, not {self.levels}")

    def layout(self) -> tuple[object, ...]:
        return self.name, self.levels, self.invariant

    def wavelet(self, problem: Problem, dtype: str) -> Wavelet:
        kind: Any = InvariantHaar if self.invariant else Haar
        work, size = problem.workspace(dtype), problem.shape[1:]
        return problem.once((kind, dtype), lambda: kind(work, size, self.levels))

    def untouched(self, problem: Problem) -> Score:
        work, wavelet = problem.workspace("float64"), self.wavelet(problem, "float64")
        prior = prior_terms(work, problem, wavelet, problem.f)[0]
        return Score(prior if problem.tv else 0.0, problem.f)

    def certify(self, solver: Solver, u: Array, p: Array) -> Score:
        problem, lam = solver.problem, solver.lam or LEAST_LAM
        wavelet = self.wavelet(problem, "float64")
        return certify(solver.work, problem, lam, wavelet, self.fidelity(), u, p)

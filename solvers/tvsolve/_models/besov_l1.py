"""`tv_l1` with the total variation replaced by Haar wavelet details."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from tvsolve._arrays import Array, namespace
from tvsolve._engine.ops import clamp, dot, length, maximum, square, total
from tvsolve._engine.workspace import Workspace
from tvsolve._errors import flag, whole
from tvsolve._methods.solver import Score, Solver
from tvsolve._methods.wavelet import WaveletAlternating, WaveletPrimalDual
from tvsolve._models.tv_l1 import L1Model
from tvsolve._operators.haar import Haar, InvariantHaar
from tvsolve._problem import Problem
from tvsolve._registry import register

_MOST_LEVELS = 16


def _prior_terms(s: Any) -> Any:
    s.feasible = clamp(s.p, s.weights)
    prior = s.weights * length(s.coefficients)
    return total(prior), total(prior - dot(s.feasible, s.coefficients))


def _overshoot(s: Any) -> Any:
    s.excess = maximum(s.inner_lam * length(s.d), 1.0)
    return (total(s.fit.penalty(s.given - s.u, s.inner_lam)),)


def _bound(s: Any) -> Any:
    d = s.d / s.excess
    return (total(dot(s.given, d) - 0.5 * s.fit.alpha * square(d)),)


def _block_maxima(plane: Array, side: int) -> Array:
    """Each pixel's value replaced by the largest in its block. The values are at least 0."""
    xp, (height, width) = namespace(plane), plane.shape
    tall, wide = min(side, height), min(side, width)
    rows, columns = -(-height // tall), -(-width // wide)
    padded = xp.zeros((rows * tall, columns * wide), dtype=plane.dtype, device=plane.device)
    padded[:height, :width] = plane
    blocks = xp.reshape(padded, (rows, tall, columns, wide))
    maxima = xp.max(xp.max(blocks, axis=1, keepdims=True), axis=3, keepdims=True)
    return xp.reshape(xp.broadcast_to(maxima, blocks.shape) + 0, padded.shape)[:height, :width]


@register
class BesovL1(L1Model):
    name = "besov_l1"
    summary = "A quicker, blockier cousin of tv_l1"
    formula = "Σ|Haar details of u| + Σ|f - u|/λ"
    lam_meaning = "as for tv_l1: a length in pixels, up to about 2^levels"
    grid = (0.4, 6.0, 20)
    cost = 20.0
    memory = 60.0
    methods: ClassVar[Mapping[str, type[Solver]]] = {
        "auto": WaveletPrimalDual,
        "alternating": WaveletAlternating,
    }

    levels: int = 3
    invariant: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.levels, self.invariant = (
            whole("levels", self.levels, 1),
            flag("invariant", self.invariant),
        )
        if self.levels > _MOST_LEVELS:
            raise ValueError(f"levels must be at most {_MOST_LEVELS}, not {self.levels}")

    def layout(self) -> tuple[Any, ...]:
        return self.name, self.levels, self.invariant

    def wavelet(self, problem: Problem, dtype: str) -> Haar | InvariantHaar:
        kind: Any = InvariantHaar if self.invariant else Haar
        size = problem.shape[1:]
        return problem.once(
            (kind, dtype), lambda: kind(problem.workspace(dtype), size, self.levels)
        )

    def _prior(self, work: Workspace, problem: Problem, u: Array, p: Array) -> tuple[Any, ...]:
        wavelet = self.wavelet(problem, "float64")
        weights = problem.once("weights", lambda: work.copy(wavelet.weights, "float64"))
        coefficients = wavelet(work.copy(u, "float64"))
        bands = work.sibling(p=coefficients if p is None else p, weights=weights)
        return *bands.run(_prior_terms, wide=True, coefficients=coefficients), bands.feasible

    def untouched(self, problem: Problem) -> tuple[Any, float]:
        prior = self._prior(problem.workspace("float64"), problem, problem.f, None)[0]
        return super().untouched(problem)[0], prior if problem.tv else 0.0

    def score(self, work: Workspace, problem: Problem) -> Score:
        """A minimiser may leave the range of f, so the dual is scaled until |d| ≤ 1/λ.

        The orthonormal problem falls apart into its coarsest blocks, and each has its own scale.
        """
        prior, prior_gap, p = self._prior(work, problem, work.u, work.p)
        (fidelity,) = work.run(_overshoot, wide=True, d=self.wavelet(problem, "float64").adjoint(p))
        side = max(problem.shape[1:]) if self.invariant else 2**self.levels
        (bound,) = work.run(_bound, wide=True, excess=_block_maxima(work.excess, side))
        return Score(prior + fidelity, bound, prior_gap)

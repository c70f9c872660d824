"""Osher, Solé and Vese's model."""

from __future__ import annotations

from tvsolve._models.hilbert import Diagonal, HilbertModel
from tvsolve._operators.transforms import Cosine
from tvsolve._problem import Problem
from tvsolve._registry import register


@register
class Osv(HilbertModel):
    name = "osv"
    summary = "Like rof, but it leaves the contrast of large shapes alone"
    formula = "TV(u) + ⟨v, (-Δ)⁻¹v⟩/(2λ)"
    lam_meaning = "acts like rof with λ times the squared angular frequency"
    lam_conversion = "On the 0-255 scale, TV + ‖v‖²/(2λ) in H⁻¹ has lam = λ/255."
    grid = (5e-4, 5.0, 25)
    is_laplacian = True

    def norm(self) -> float:
        return 8.0

    def diagonalise(self, problem: Problem) -> Diagonal:
        cosine = Cosine(problem.shape[1:], problem.threads)
        return Diagonal(cosine, cosine.laplacian)

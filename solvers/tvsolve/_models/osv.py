"""Osher, Solé and Vese's model."""

from __future__ import annotations

from tvsolve._certificates.fields import cosine_of
from tvsolve._certificates.hilbert import Diagonal
from tvsolve._models.hilbert import HilbertModel
from tvsolve._models.registry import register
from tvsolve._problem import Problem


@register
class Osv(HilbertModel):
    """`TV(u) + ⟨v, (-Δ)⁻¹v⟩/(2λ)`, for a `v` of zero mean: the fidelity is the H⁻¹ norm.

    Examples
    --------
    >>> import tvsolve
    >>> tvsolve.decompose([0, 1.0], "osv", 0.1, axes="x", tol=1e-9).u.round(3)
    array([0.2, 0.8])

    References
    ----------
    Osher, Solé and Vese (2003), "Image decomposition and restoration using total variation
    minimization and the H⁻¹ norm".
    """

    name = "osv"
    summary = "Like rof, but it leaves the contrast of large shapes alone"
    formula = "TV(u) + ⟨v, (-Δ)⁻¹v⟩/(2λ)"
    lam_meaning = "acts like rof with λ times the squared angular frequency"
    lam_conversion = "On the 0-255 scale, TV + ‖v‖²/(2λ) in H⁻¹ has lam = λ/255."
    grid = (5e-4, 5.0, 25)
    features = frozenset({"volumes"})
    is_laplacian = True

    def norm(self) -> float:
        return 8.0

    def diagonalise(self, problem: Problem) -> Diagonal:
        cosine = cosine_of(problem)
        return Diagonal(cosine, cosine.laplacian)

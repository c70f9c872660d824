"""The solver for `a2bc` where α is so large that the cartoon is constant."""

from __future__ import annotations

from tvsolve._certificates.fields import cosine_of, with_divergence
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import div
from tvsolve._methods.accelerated import AcceleratedPDHG
from tvsolve._methods.protocols import SupportsA2bc


class FlatResidual(AcceleratedPDHG):
    """Projects f onto the ball ‖v‖_G ≤ λ, which gives the texture of `rof`, for a constant u.

    So the steps are those of `AcceleratedPDHG`, with the flux g = -λp.

    References
    ----------
    Chambolle (2004), "An algorithm for total variation minimization and applications".
    """

    model: SupportsA2bc
    check_cost = 30

    def score(self) -> Score:
        work, problem = self.work, self.problem
        flux = work.copy(self.state.p, "float64") * -self.lam
        with work.grid.active():
            wanted = (div(flux) - problem.f) / self.model.alpha
        p = with_divergence(work, cosine_of(problem), work.zero_field(problem.shape), wanted)
        u = work.zeros(problem.shape, "float64") + problem.means
        return self.model.certify_flux(self, flux, p, u=u)

"""Total variation that is quadratic for gentle slopes."""

from __future__ import annotations

from tvsolve._errors import number
from tvsolve._models.deblurring import DeblurringModel
from tvsolve._models.registry import register
from tvsolve._terms import priors
from tvsolve._units import Units


@register
class Huber(DeblurringModel):
    """`Σh(|∇u|) + ‖f - Ku‖²/(2λ)`, where `h(t)` is `t²/(2ε)` up to ε, and `t - ε/2` beyond.

    Slopes below `epsilon` are smoothed as by diffusion, so they do not turn into steps.

    Examples
    --------
    >>> import tvsolve
    >>> tvsolve.decompose([0, 0.03], "huber", 0.01, axes="x", epsilon=0.02, tol=1e-9).u.round(4)
    array([0.0075, 0.0225])

    References
    ----------
    Chambolle and Pock (2011), "A first-order primal-dual algorithm for convex problems with
    applications to imaging".
    """

    name = "huber"
    summary = "Like rof, at its speed, but gentle slopes stay smooth"
    formula = "Σh(|∇u|) + ‖f - Ku‖²/(2λ), with h quadratic up to ε"
    lam_meaning = "as for rof; slopes below ε are blurred over √(λ/ε) pixels"
    grid = (0.004, 0.5, 25)
    rule = "sure"
    cost = 1.0
    memory = 12.0
    balance = 1.0
    features = DeblurringModel.features | {"operator"}

    epsilon: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self.epsilon = number("epsilon", self.epsilon, 0, strict=True)

    def defaults_in(self, units: Units) -> dict[str, float]:
        return {"epsilon": self.epsilon * units.scale}

    def prior(self) -> priors.HuberPrior:
        return priors.HuberPrior(self.epsilon)

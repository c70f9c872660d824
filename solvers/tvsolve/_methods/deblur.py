"""The solver for a prior and a pointwise fidelity with `blur=` or `operator=`."""

from __future__ import annotations

import math
from typing import NamedTuple

from tvsolve._arrays import Array
from tvsolve._certificates.null_space import NullSpace, null_space
from tvsolve._certificates.score import Score
from tvsolve._engine.ops import clip, div, dot, square, total, where
from tvsolve._engine.state import PerStep, State, Sums
from tvsolve._methods.admm import ADMM_RELAXATION
from tvsolve._methods.extremes import grown_slope
from tvsolve._methods.iterate import Iterate, Splitting, iterate_of, relax_toward, relaxations
from tvsolve._methods.protocols import SupportsDeblurring
from tvsolve._operators.transforms import reciprocal
from tvsolve._problem import Problem
from tvsolve._solver import Arrays
from tvsolve._terms.fidelities import Fidelity, Quadratic


class _Settings(NamedTuple):
    """The constants for one kind of K, fitted on photographs.

    Steps are fixed multiples of the image's mean gradient: once a certificate has reconciled an
    iterate, the shares of its gap say nothing about them.
    """

    penalty: float  # σ, times the mean gradient
    relaxation: float = ADMM_RELAXATION
    force_share: float = 1.0  # of the model's σ_y, which is less where M is far above most of KᵀK
    # For each call of K. Without the DCT, they grow with the root of their condition number.
    inner_steps: int = 1
    decay: float = 0.0  # the steps in which the gap falls by e, times σ_y λ


_SYMMETRIC_BLUR = _Settings(0.7)
_BLUR = _Settings(0.35, 1.95, inner_steps=4, decay=0.68)
_WIDE_BLUR = _Settings(0.7, 1.7, force_share=0.15, inner_steps=2, decay=0.3)
# A caller's operator may be slow, so these take more inner steps to save calls.
_FLAT_SPECTRUM = _Settings(0.35, 1.95, inner_steps=6, decay=0.55)
_STEEP_SPECTRUM = _Settings(0.7, 1.55, force_share=0.5, inner_steps=5, decay=0.9)
_BOUND_PENALTY = 1.0  # of the bounds, over the geometric mean of σ and σ_y
# With the DCT in a volume, these for σ and the bounds took a third to a half of the steps.
_VOLUME_PENALTIES = (0.35, 0.1)
_MOST_INNER_STEPS = 64
# After a batch, σ_y moves halfway toward this many times the ratio of the distances that y and u
# went, within these factors of its first value.
_FORCE_BALANCE, _FORCE_FACTORS = 1.5, (1 / 30, 3.0)
# Where λ flattens wider regions than this, or K leaves deeper ones unseen, only steps with the DCT
# cross them quickly. Both are in pixels.
_WIDE, _DEEP = 50, 24
_FIRST_CHECK_ENDS = (12, 120)  # steps
# A step that passes the bound on KᵀK by more than rounding raises it, with a margin.
_ROUNDING, _MARGIN = 1.001, 1.1


class Deblurring(Iterate):
    force: Array = None  # y, the fidelity's multiplier; None where it is simply (Ku - f)/λ
    reaction: Array = None  # m, the multiplier of the bounds, if there are any
    reaction_sigma: float = 0.0
    adjoint_force: Array = None  # Kᵀy, where y is carried
    shift: Array = None  # the residual of u's equation, and then its step
    anchor: Array = None  # u as y last saw it
    move: Array = None  # from there to the mean of the inner steps' targets
    kept: float = 0.0  # the weights of that mean so far, and of the next target
    share: float = 1.0
    stiffness: Array = None  # σ_y M, where that is a number for each pixel
    pixel_tau: Array = None  # and the step of u that this leaves
    anchor_relaxation: float = 1.0


class _CosineSystem(State):
    """The linear system of the u step, in the DCT domain."""

    inverse: Array  # of the linear system
    hessian: Array  # σ_y M
    gradient: Array = None  # at u, of the quadratic term that has this Hessian
    shift: Array = None
    relaxation: float = 1.0


class _Data(State):
    """The fidelity's side of the iteration, whose arrays have the shape of the data."""

    f: Array
    lam: float
    fidelity: Fidelity
    known: Array | None
    sigma: float = 0.0
    force: Array = None
    fitted: Array = None  # K times the anchor,
    moved: Array = None  # and times its move
    relaxation: float = 1.0


def _average(s: Deblurring, target: Array) -> None:
    if s.move is not None:
        s.move = s.kept * s.move + s.share * (target - s.anchor)


def _descend(s: Deblurring) -> None:
    free = s.u + s.pixel_tau * (div(s.p) - s.adjoint_force - s.stiffness * (s.u - s.anchor))
    target = clip(free, s.low, s.high)
    if s.reaction is not None:
        s.reaction = (free - target) / s.pixel_tau
    _average(s, target)
    relax_toward(s, free)


def _residual(s: Deblurring) -> None:
    s.shift = div(s.p)
    for multiplier in (s.adjoint_force, s.reaction):
        if multiplier is not None:
            s.shift = s.shift - multiplier


def _solve(s: _CosineSystem) -> None:
    s.shift = s.inverse * (s.shift - s.gradient)
    s.gradient = s.gradient + s.relaxation * s.hessian * s.shift


def _shift(s: Deblurring) -> None:
    _average(s, s.u + s.shift)
    s.u_bar = s.u + 2 * s.shift
    s.u = s.u + s.relaxation * s.shift
    if s.reaction is not None:
        free = s.u_bar + s.reaction * (1 / s.reaction_sigma)
        target = s.reaction_sigma * (free - clip(free, s.low, s.high))
        s.reaction = target + (s.relaxation - 1) * (target - s.reaction)


def _move_anchor(s: Deblurring) -> None:
    s.anchor = s.anchor + s.anchor_relaxation * s.move


def _pixel_stiffness(s: Deblurring) -> Sums:
    return (total(dot(s.move, s.stiffness * s.move)),)


def _cosine_stiffness(s: _CosineSystem) -> Sums:
    return (total(dot(s.shift, s.hessian * s.shift)),)


def _ascend_force(s: _Data) -> None:
    free = s.f - s.fitted - 2 * s.moved - s.force * (1 / s.sigma)
    target = s.sigma * (s.fidelity.given(s.f).prox(free, 1 / s.sigma, s.lam) - free)
    if s.known is not None:
        target = where(s.known > 0.0, target, 0.0)
    s.force = target + (s.relaxation - 1) * (target - s.force)
    s.fitted = s.fitted + s.relaxation * s.moved


def _curvature(s: _Data) -> Sums:
    return (total(s.sigma * square(s.moved)),)


class DeblurAdmm(Splitting[SupportsDeblurring, Deblurring]):
    """ADMM on z = ∇u, and on Ku and u too where a multiplier y or m is needed. A step is

        û = u + (σ∇ᵀ∇ + σ_y M + σ_m)⁻¹ (div p - Kᵀy - m),   ū = 2û - u
        p̂, ŷ, m̂ = the proxes of the conjugates at p + σ∇ū, y + σ_y Kū and m + σ_m ū

    followed by over-relaxation, where M bounds KᵀK. Take a symmetric kernel, and a quadratic
    fidelity on all pixels. Then M is KᵀK, y is simply (Ku - f)/λ, and a step is one DCT and its
    inverse, with no convolution.

    Otherwise a step calls K once, and its adjoint once. Between those calls, u, p and m take
    several inner steps, in which σ_y M ties u to where y last saw it. Their mean stands for û. M is
    diagonal in the DCT if the spectrum of K falls steeply, as in tomography, or if λ or a hole is
    large. Otherwise it has a number for each pixel, ‖∇‖² stands for ∇ᵀ∇, and the inner steps need
    no transform. An M that was only estimated is raised whenever a step shows it to be too small.

    References
    ----------
    Setzer, Steidl and Teuber (2010), "Deblurring Poissonian images by split Bregman techniques".
    Pock and Chambolle (2011), "Diagonal preconditioning for first order primal-dual algorithms in
    convex optimization". Lan, Ouyang and Zhou (2023), "Graph topology invariant gradient and
    sampling complexity for decentralized and stochastic optimization", for the inner steps.
    Applegate and others (2021), "Practical large-scale linear programming using primal-dual hybrid
    gradient", for the tuning of σ_y.
    """

    variables = Deblurring
    features = frozenset({"volumes", "missing", "tv_weight", "bounds", "blur", "operator"})
    extrapolation = 0.5
    patience = 50_000
    check_cost = 30

    def __init__(
        self,
        model: SupportsDeblurring,
        problem: Problem,
        lam: float,
        dtype: str,
        step: float | None = None,
    ) -> None:
        super().__init__(model, problem, lam, dtype, step)
        self.operator = self.model.forward(problem)
        is_quadratic = isinstance(self.model.fidelity(), Quadratic)
        is_diagonal = self.operator.diagonal and is_quadratic and problem.known is None
        width = 1 / (model.curvature(problem, lam) * problem.slope * self.operator.gain)
        self.by_pixels = self.operator.by_pixels and not is_diagonal and width < _WIDE
        self.by_pixels = self.by_pixels and self.operator.unseen_depth < _DEEP
        self.is_blur = problem.observed is problem.f
        if is_diagonal:
            self.settings = _SYMMETRIC_BLUR
        elif self.is_blur:
            self.settings = _BLUR if self.by_pixels else _WIDE_BLUR
        else:
            self.settings = _FLAT_SPECTRUM if self.by_pixels else _STEEP_SPECTRUM
        self.inner_steps = self.settings.inner_steps
        if not is_diagonal:
            self.carried, self.check_cost = (*self.carried, "force"), 20
        if problem.bounds != (None, None):
            self.carried += ("reaction",)

    @property
    def kind(self) -> tuple[object, ...]:
        return *super().kind, self.problem.observed.shape

    def cold_start(self, guess: Array | None) -> Arrays:
        start = super().cold_start(self.f / self.operator.gain if guess is None else guess)
        shapes = {"force": self.problem.observed.shape, "reaction": self.f.shape}
        return start | {x: self.work.zeros(shapes[x]) for x in shapes if x in self.carried}

    def prepare(self, start: Arrays) -> None:
        problem, work = self.problem, self.work
        self.state = state = iterate_of(self.variables, self, start)
        f = self.f if self.is_blur else work.copy(problem.observed)
        self.data = _Data(f=f, lam=state.lam, fidelity=state.fidelity, known=problem.known)
        if state.force is not None:
            state.move = work.zeros(problem.shape)
        self._set_penalties(problem.slope)

    def _set_penalties(self, slope: float) -> None:
        self.mean_gradient = slope
        state, data, operator = self.state, self.data, self.operator
        penalty, bound_penalty = self.settings.penalty, _BOUND_PENALTY
        if self.problem.grid.ndim == 3 and not self.by_pixels:
            penalty, bound_penalty = _VOLUME_PENALTIES
        self.set_steps(penalty * operator.gain / slope)
        data.sigma = curvature = self.model.curvature(self.problem, self.lam)
        if state.force is not None:
            mean = (state.sigma * curvature) ** 0.5 / operator.gain
            share, most = self.model.force_penalty
            data.sigma = min(self.settings.force_share * share * mean, most * curvature)
            data.sigma *= self.tuning.get("force", 1.0)
        weight = data.sigma * self.tuning.get("raised", 1.0)
        if self.by_pixels:
            state.stiffness = self.work.copy(weight * operator.pixel_bound)
            state.pixel_tau = self.work.copy(1 / (1 / state.tau + state.stiffness))
            root = (state.tau * weight) ** -0.5 / operator.gain
            steps = max(self.settings.inner_steps * max(root, 1), operator.unseen_depth / 2)
            self.inner_steps = min(round(steps), _MOST_INNER_STEPS)
            return
        if state.reaction is not None:
            state.reaction_sigma = bound_penalty * (state.sigma * data.sigma) ** 0.5
        system = state.sigma / self.image_share * operator.cosine.laplacian + state.reaction_sigma
        hessian = weight * operator.normal_bound
        self.coefficients = _CosineSystem(
            inverse=self.work.copy(reciprocal(system + hessian)), hessian=self.work.copy(hessian)
        )

    def steps_to_first_check(self) -> int:
        if self.warm or self.state.force is None:
            return self.check_cost
        rate = self.data.sigma / self.model.curvature(self.problem, self.lam) / self.settings.decay
        return round(clip(-math.log(self.tol) / rate, *_FIRST_CHECK_ENDS))

    def advance(self, steps: int) -> None:
        if self.done and (slope := grown_slope(self, self.mean_gradient)) > self.mean_gradient:
            self._set_penalties(slope)
        state, data, operator = self.state, self.data, self.operator
        data.fitted = operator(state.u)
        if state.force is None:
            gradient = operator.cosine.forward(operator.adjoint(data.fitted - data.f) * data.sigma)
            self._cosine_steps(gradient, relaxations(steps, ADMM_RELAXATION))
            return
        u, force = self.work.copy(state.u), self.work.copy(state.force)
        self._outer_steps(steps)
        if self.done:
            self._balance(state.u - u, state.force - force)

    def _balance(self, move: Array, force_move: Array) -> None:
        """Tune σ_y, by which a step weighs a move of u against one of y."""
        self.state.move = self.work.copy(move)
        of_force = float(self.work.xp.sum(force_move * force_move)) / self.data.sigma
        if (of_image := self._stiffness_of_move()) > 0 and of_force > 0:
            factor = clip(_FORCE_BALANCE * math.sqrt(of_force / of_image), 1 / 9, 9) ** 0.5
            self.tuning["force"] = clip(self.tuning.get("force", 1.0) * factor, *_FORCE_FACTORS)
            self._set_penalties(self.mean_gradient)

    def _outer_steps(self, steps: int) -> None:
        state, data, operator, work = self.state, self.data, self.operator, self.work
        data.force, state.anchor = state.force, work.copy(state.u)
        constants = self._faint_constants()
        for data.relaxation in relaxations(steps, self.settings.relaxation).values:
            state.adjoint_force = work.refill(state.adjoint_force, operator.adjoint(data.force))
            self._inner_steps()
            data.moved = work.refill(data.moved, operator(state.move))
            work.run(data, _ascend_force)
            if constants:
                data.force = work.copy(constants.balanced(data.force, None)[0])
            if not self.is_blur:
                self._check_bound()
        state.force = data.force
        if constants:
            state.u = work.copy(state.u + constants.fit(data.f - operator(state.u))[0])

    def _check_bound(self) -> None:
        """Raise an estimated M, if the last move has shown that it does not bound KᵀK."""
        (found,), allowed = self.work.run(self.data, _curvature), self._stiffness_of_move()
        if found > _ROUNDING * allowed > 0:
            self.tuning["raised"] = self.tuning.get("raised", 1.0) * _MARGIN * found / allowed
            self._set_penalties(self.mean_gradient)

    def _faint_constants(self) -> NullSpace | None:
        """The constants, if they are free and an operator hardly sees them.

        The steps then leave them out, by keeping y orthogonal to their data, and a fit finds them.
        """
        if self.is_blur or self.state.reaction is not None:
            return None
        constants = null_space(self.problem, self.operator)
        return constants if constants.is_faint else None

    def _cosine_steps(self, gradient: Array, factors: PerStep) -> None:
        state, coefficients, work = self.state, self.coefficients, self.work
        cosine, coefficients.gradient = self.operator.cosine, gradient
        for done, state.relaxation in enumerate(factors.values):
            work.run(state, _residual)
            coefficients.shift = cosine.forward(state.shift, overwrite=True)
            coefficients.relaxation, state.kept = state.relaxation, float(done > 0)
            work.run(coefficients, _solve)
            state.shift = cosine.inverse(coefficients.shift, overwrite=True)
            work.run(state, _shift, *self.prior_stages)

    def _inner_steps(self) -> None:
        """Take the steps between two calls of K, and move the anchor toward their mean."""
        state, work, count = self.state, self.work, self.inner_steps
        state.share, state.anchor_relaxation = 1 / count, self.data.relaxation
        factor = max(self.settings.relaxation, ADMM_RELAXATION)
        factors = PerStep([factor] * (count - 1) + [self.data.relaxation])
        if self.by_pixels:
            state.relaxation, state.kept = factors, PerStep([0.0] + [1.0] * (count - 1))
            work.run(state, _descend, *self.prior_stages, steps=count)
        else:
            lag = self.operator.cosine.forward(state.u - state.anchor)
            self._cosine_steps(self.coefficients.hessian * lag, factors)
        work.run(state, _move_anchor)

    def _stiffness_of_move(self) -> float:
        """σ_y ⟨d, M d⟩ for the state's move d."""
        if self.by_pixels:
            return self.work.run(self.state, _pixel_stiffness)[0]
        self.coefficients.shift = self.operator.cosine.forward(self.state.move)
        return self.work.run(self.coefficients, _cosine_stiffness)[0]

    def score(self) -> Score:
        state = self.state
        return self.model.certify(self, state.u, state.p, state.force, state.reaction)

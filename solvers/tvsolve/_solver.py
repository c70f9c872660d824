"""The base class of all algorithms, and their warm starts."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import GenericAlias
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, TypeVar

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.state import State
from tvsolve._errors import DivergenceError
from tvsolve._problem import ImageChange, Problem
from tvsolve._terms.fidelities import Fidelity
from tvsolve._terms.priors import Prior

if TYPE_CHECKING:
    from typing import Generic
else:

    class Generic:
        """Allows `Solver[...]`. The real base would conflict with a plug-in's generic mixins."""

        __class_getitem__ = classmethod(GenericAlias)


Arrays = dict[str, Array]

LEAST_LAM = 1e-30  # stands for λ = 0 in formulas that divide by it
_MOST_IMBALANCE = 10.0  # of the gap's two shares, that one check answers
_MOST_EXTRAPOLATION = 1.5  # of the last move along log λ; a longer leap is not on the same curve


@dataclass(frozen=True)
class WarmStart:
    """The final arrays and tuning of a solve, to start another. They are never modified."""

    kind: tuple[object, ...]  # only a solver of the same kind can go on from it
    lam: float
    arrays: Arrays
    tuning: dict[str, float]
    change: ImageChange | None = None  # of f since then, if the start is not this path's own


class StepRule(NamedTuple):
    """The default step of a published method, and the limit of its proved range."""

    default: float
    limit: float
    inclusive: bool = True


class SolverModel(Protocol):
    """The members of `Model` that every solver may use."""

    name: ClassVar[str]
    convex: ClassVar[bool]
    balance: ClassVar[float]

    def prior(self) -> Prior: ...
    def fidelity(self) -> Fidelity: ...
    def has_residual(self) -> bool: ...
    def layout(self) -> tuple[object, ...]: ...
    def algorithm(self, method: str) -> type[Solver]: ...
    def step_lam(self, problem: Problem, lam: float, dtype: str) -> float: ...


ModelT = TypeVar("ModelT", bound=SolverModel)
StateT = TypeVar("StateT", bound=State)


def _within(factor: float, most: float) -> float:
    return min(max(factor, 1 / most), most)


class _Secant(State):
    last: Array
    before: Array
    weight: float
    ahead: Array = None


def _extrapolate(s: _Secant) -> None:
    s.ahead = s.last + s.weight * (s.last - s.before)


class Solver(ABC, Generic[ModelT, StateT]):
    """The base class of algorithms. An instance is one solve, at one λ and in one precision.

    A subclass builds its `state` in `prepare`, and moves it in `advance`. The loop calls `score`
    between batches of steps, and stops when the gap is small enough. Subclass
    `Solver[MyModel, MyState]` to have `model` and `state` type-checked.

    Attributes
    ----------
    model, problem, lam
        What is being solved. `problem.grid.norm_squared` bounds ‖∇‖², for step sizes.
    f
        The image as (C, *space), in the working precision.
    work
        It makes arrays (`zeros`, `zero_field`, `copy`), and `work.run(state, *stages, steps=1)`
        runs stages, compiled where it can.
    state
        A `State` with at least the fields in `carried`.
    done
        The number of steps before the current batch.
    carried
        The arrays of the state that start the next solve along a path.
    features
        What it can handle, of "volumes", "missing", "tv_weight", "bounds" and "blur".
    check_cost, patience
        The cost of `score` in steps, and the default of `max_iter`.
    """

    carried: tuple[str, ...] = ("u", "p")
    features: ClassVar[frozenset[str]] = frozenset()
    check_cost: int = 4
    patience: ClassVar[int] = 200_000
    extrapolation: ClassVar[float] = 0.0  # the share of the last move along λ that is repeated
    first_check: ClassVar[float] = 0.3  # when it comes, as a share of the last solve's steps
    change: ImageChange | None = None  # of f since its warm start, unless that is a step along λ
    rounding = 1.0  # how much the rounding of u is amplified in the error
    round_steps: ClassVar[int] = 1  # where there is no gap: the steps that `change` is taken over
    ceiling = math.inf  # an energy that only a diverging solve passes
    # At a check, σ moves by the imbalance to this power. The shares react with a delay, so larger
    # powers made it swing. In all it moves by the second at most: any fixed step converges.
    adaptation, most_drift = 0.17, 30.0
    chosen_as = "auto"  # the name of its method, for errors
    state: StateT

    def __init__(
        self, model: ModelT, problem: Problem, lam: float, dtype: str, step: float | None = None
    ) -> None:
        self.model, self.problem, self.lam = model, problem, lam
        rule = self.step_rule(model)
        self.asked_step = step
        self.step = step or (rule.default if rule else math.nan)
        self.work, self.f = problem.workspace(dtype), problem.data(dtype)
        self.radius = problem.radius(dtype)
        self.tuning: dict[str, float] = {}  # what a warm start keeps beside the arrays
        self.warm, self.done, self.tol = False, 0, 0.0
        self.balance, self._drift = model.balance, 1.0

    @classmethod
    def with_params(cls, params: Mapping[str, object]) -> type[Solver]:
        """This algorithm with the values of its registered parameters as attributes."""
        return type(cls.__name__, (cls,), dict(params)) if params else cls

    @classmethod
    def step_rule(cls, model: ModelT) -> StepRule | None:
        """The default and the limit of `step`, or None if the method takes none."""
        return None

    @property
    def kind(self) -> tuple[object, ...]:
        layout = self.model.layout()
        return type(self).__name__, self.carried, layout, self.problem.shape

    def begin(self, starts: Sequence[WarmStart], guess: Array | None = None) -> None:
        """Start from the last solutions along a path, else from a guess of u, else cold."""
        starts = [start for start in starts if start.kind == self.kind]
        self.warm = bool(starts)
        if not starts:
            self.prepare(self.cold_start(guess))
            return
        last, weight, arrays = starts[-1], self._weight(starts), {}
        for name, array in last.arrays.items():
            if weight:
                secant = _Secant(last=array, before=starts[-2].arrays[name], weight=weight)
                self.work.run(secant, _extrapolate)
            arrays[name] = secant.ahead if weight else self.work.copy(array)
        self.tuning = dict(last.tuning)
        if last.change and (last.change.fine or last.lam == self.lam):
            self.tuning.pop("tol", None)  # its count of steps says nothing of this solve's
            self.change = last.change
        self.prepare(arrays)

    def _weight(self, starts: Sequence[WarmStart]) -> float:
        lams = [start.lam for start in starts[-2:]]
        if len(set(lams)) < 2 or min(self.lam, *lams) == 0:
            return 0.0
        if starts[-2].change and starts[-2].change.fine:  # it lies on another image's curve
            return 0.0
        ahead = math.log(self.lam / lams[1]) / math.log(lams[1] / lams[0])
        return self.extrapolation * ahead if -1 <= ahead <= _MOST_EXTRAPOLATION else 0.0

    def cold_start(self, guess: Array | None) -> Arrays:
        """The `carried` arrays of a first solve: by default u = f or the guess, and p = 0."""
        u = self.work.copy(self.f if guess is None else guess)
        return {"u": u, "p": self.work.zero_field(self.problem.shape)}

    @abstractmethod
    def prepare(self, start: Arrays) -> None:
        """Build `state` from the `carried` arrays, which it may keep and overwrite.

        It may be called twice in one solve. When float32 can get no closer, a new instance goes on
        in float64. It is given only the `carried` arrays and `tuning`, and its `done` is not 0.
        """

    @abstractmethod
    def advance(self, steps: int) -> None:
        """Take this many steps."""

    def steps_to_first_check(self) -> int:
        """The least number of steps before the first check, once `tol` is set."""
        return self.check_cost

    def score(self) -> Score:
        """Evaluate the iterate: by default, the model's certificate for the state's `u` and `p`."""
        solver: Solver = self  # unchecked: a solver without these overrides this method
        return solver.model.certify(self, solver.state.u, solver.state.p)

    def adapt(self, score: Score) -> None:
        """Tune σ, where there is one, until the gap's shares are in the model's balance.

        A long dual step closes the prior's share, and a short one the fidelity's.
        """
        if "sigma" not in self.tuning or not math.isfinite(score.energy + score.prior_gap):
            return
        least = 1e-14 * score.energy + 1e-300
        rest = max(score.energy - score.bound - score.prior_gap, least)
        imbalance = _within(self.balance * max(score.prior_gap, least) / rest, _MOST_IMBALANCE)
        drift = _within(self._drift * imbalance**self.adaptation, self.most_drift)
        self.tuning["sigma"] *= drift / self._drift
        self._drift = drift

    def divergence(self, detail: str = "") -> DivergenceError:
        remedy = "" if math.isnan(self.step) else f": try a step below {self.step:g}"
        return DivergenceError(f"{self.model.name} diverged at lam={self.lam:g}{detail}{remedy}")

    def gap_floor(self) -> float:
        """The least denominator of the relative gap, which is otherwise the energy."""
        return 1e-3 * self.problem.tv

    def carried_arrays(self) -> Arrays:
        return {name: getattr(self.state, name) for name in self.carried}

    def warm_start(self) -> WarmStart:
        return WarmStart(self.kind, self.lam, self.carried_arrays(), self.tuning)

    def widened(self) -> Solver:
        """A solver that continues this solve in float64."""
        wide = type(self)(self.model, self.problem, self.lam, "float64", self.asked_step)
        wide.done, wide.tol, wide.chosen_as = self.done, self.tol, self.chosen_as
        wide.begin([self.warm_start()])
        return wide


Methods = Mapping[str, type[Solver]]

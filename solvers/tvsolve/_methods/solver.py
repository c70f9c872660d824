"""What the loop asks of every algorithm, and the warm starts that all of them share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from tvsolve._arrays import Array
from tvsolve._errors import DivergenceError
from tvsolve._problem import Problem

# Within one solve a step changes by this factor at most: any fixed step converges.
_MOST_DRIFT = 30.0


class Score(NamedTuple):
    energy: float
    bound: float = math.nan
    prior_gap: float = math.nan  # the prior's share of energy - bound: Σ |∇u| - ⟨p, ∇u⟩


class Parts(NamedTuple):
    """A solution, as (C, H, W) arrays."""

    u: Array
    ku: Array | None = None  # where K is not the identity
    v: Array | None = None  # where v is not f - K u
    w: Array | None = None
    g_norm: float = math.nan  # an upper bound on ‖v‖_G, where the solve gives one


@dataclass(frozen=True)
class State:
    """Where a solve ended. Its arrays are never written to again."""

    kind: tuple[Any, ...]  # only a solver of the same kind can go on from it
    lam: float
    arrays: dict[str, Array]
    tuning: dict[str, float]


class StepRule(NamedTuple):
    """A paper method's step: its default, and the end of its proved range."""

    default: float
    limit: float
    inclusive: bool = True


def _clip(factor: float, most: float) -> float:
    return min(max(factor, 1 / most), most)


def _extrapolate(s: Any) -> None:
    s.next = s.last + s.weight * (s.last - s.before)


class Solver(ABC):
    """One solve in progress, at one λ and in one precision."""

    carried: ClassVar[tuple[str, ...]] = ("u", "p")  # the arrays of a warm start
    momentum: ClassVar[float] = 0.0  # the share of the last move along λ that is repeated
    check_cost: int = 4  # of `score`, in steps
    patience: ClassVar[int] = 200_000  # the default of max_iter
    foresight: ClassVar[float] = 0.3  # the share of a neighbour's steps before the first check
    rounding = 1.0  # how much the rounding of u is amplified in the error
    round_steps: ClassVar[int] = 1  # where there is no gap: the steps that `change` is taken over
    ceiling = math.inf  # an energy that only a diverging solve reaches

    def __init__(
        self, model: Any, problem: Problem, lam: float, dtype: str, step: float | None = None
    ) -> None:
        self.model, self.problem, self.lam = model, problem, lam
        rule = self.step_rule(model)
        self.asked_step = step
        self.step = step or (rule.default if rule else math.nan)
        self.work = problem.workspace(dtype)
        # Projecting a little inside the unit ball keeps a field feasible after rounding.
        self.work.update(lam=lam, unit=1 - (5e-7 if dtype == "float32" else 1e-15))
        self.tuning: dict[str, float] = {}  # what a warm start keeps beside the arrays
        self.warm = False
        self.done = 0
        self.balance, self._drift = model.balance, 1.0

    @classmethod
    def step_rule(cls, model: Any) -> StepRule | None:
        """None where the method takes no `step`."""
        return None

    @property
    def kind(self) -> tuple[Any, ...]:
        return type(self).__name__, self.model.layout(), self.problem.shape

    def begin(self, states: Sequence[State], guess: Array | None = None) -> None:
        """Start from the last states along a path, else from a guess of u, else cold."""
        states = [state for state in states if state.kind == self.kind]
        self.warm = bool(states)
        if not states:
            self.begin_cold(guess)
        else:
            last, weight = states[-1], self._weight(states)
            for name, array in last.arrays.items():
                if weight:
                    scratch = self.work.sibling(last=array, before=states[-2].arrays[name])
                    scratch.run(_extrapolate, weight=weight)
                setattr(self.work, name, scratch.next if weight else self.work.copy(array))
            self.tuning = dict(last.tuning)
        self.prepare()

    def _weight(self, states: Sequence[State]) -> float:
        lams = [state.lam for state in states[-2:]]
        if len(set(lams)) < 2 or min(lams) == 0:
            return 0.0
        ahead = math.log(self.lam / lams[1]) / math.log(lams[1] / lams[0])
        return self.momentum * ahead if -1 <= ahead <= 1.5 else 0.0

    def begin_cold(self, guess: Array | None) -> None:
        work = self.work
        work.u = work.copy(work.f if guess is None else guess)
        work.p = work.zeros((2, *self.problem.shape))

    def prepare(self) -> None:  # noqa: B027
        """Set step sizes and the like, once the starting arrays are in place."""

    @abstractmethod
    def advance(self, steps: int) -> None: ...

    @abstractmethod
    def score(self) -> Score:
        """The energy of `parts()`, and a lower bound on the optimum."""

    def adapt(self, score: Score) -> None:
        """Tune `sigma`, where there is one, until the gap's shares are in the model's balance.

        A long dual step closes the prior's share, and a short one the fidelity's.
        """
        if "sigma" not in self.tuning:
            return
        least = 1e-14 * score.energy + 1e-300
        rest = max(score.energy - score.bound - score.prior_gap, least)
        ratio = self.balance * max(score.prior_gap, least) / rest
        drift = _clip(self._drift * _clip(ratio, 10) ** 0.17, _MOST_DRIFT)
        self.tuning["sigma"] *= drift / self._drift
        self._drift = drift

    def parts(self) -> Parts:
        """The solution that was scored last."""
        return Parts(self.work.u)

    def divergence(self) -> DivergenceError:
        remedy = "" if math.isnan(self.step) else f": try a step below {self.step:g}"
        return DivergenceError(f"{self.model.name} diverged at lam={self.lam:g}{remedy}")

    def gap_floor(self) -> float:
        """The gap is relative to the energy, or to this if that is smaller."""
        return 1e-3 * self.problem.tv

    def carried_arrays(self) -> dict[str, Array]:
        return {name: self.work.values[name] for name in self.carried}

    def state(self) -> State:
        return State(self.kind, self.lam, self.carried_arrays(), self.tuning)

    def widened(self) -> Solver:
        """This solve, going on in float64."""
        wide = type(self)(self.model, self.problem, self.lam, "float64", self.asked_step)
        wide.begin([self.state()])
        wide.done = self.done
        return wide

"""The solvers of Aujol and Kang's colour models, composed of ROF smoothers."""

from __future__ import annotations

from typing import ClassVar, TypeVar

from tvsolve._arrays import Array
from tvsolve._certificates.score import Score
from tvsolve._engine.state import State
from tvsolve._methods.protocols import SupportsCbMeyer, SupportsColour
from tvsolve._methods.smoothers import (
    ChromaBrightness,
    ChromaBrightnessRest,
    DigitalFilter,
    RofSmoother,
    Smoother,
    darkest_of,
    separate,
)
from tvsolve._solver import Arrays, Solver, StateT

# A smoother's first primal step over its λ: after a warm start, and in each round of cb_meyer.
_WARM_SHARE, _INNER_SHARE = 0.2, 0.15
_MOST_MOMENTUM = 0.9  # beyond it, the few steps that the smoothers get no longer keep up
ColourModelT = TypeVar("ColourModelT", bound=SupportsColour)


class ColourSolver(Solver[ColourModelT, StateT]):
    """The base of the colour solvers, which subtract the model's `black` level from f."""

    smoother: ClassVar[type[RofSmoother]] = RofSmoother
    cartoon: Smoother

    def cold_start(self, guess: Array | None) -> Arrays:
        return {} if guess is None else {"guess": self.work.copy(guess - self.model.black)}

    def prepare(self, start: Arrays) -> None:
        if self.model.black:
            self.f = self.work.copy(self.problem.f - self.model.black)
        self.start, self.first_cartoon = start, start.get("guess", self.f)

    def rof(
        self, name: str, lam: float, first: Array, share: float, sphere: bool = False
    ) -> RofSmoother:
        """A smoother that starts from the warm start's arrays of this name, else from `first`."""
        if self.warm:
            start = {key: self.start[f"{name}.{key}"] for key in "up"}
        else:
            start = {"u": self.work.copy(first), "p": self.work.zero_field(first.shape)}
        return self.smoother(self, lam, start, share, sphere)

    def cartoon_smoother(self, lams: tuple[float, ...], share: float) -> Smoother:
        """The cartoon's smoother: vectorial for one λ, and brightness-chromaticity for two."""
        if len(lams) == 1:
            return self.rof("cartoon", lams[0], self.first_cartoon, share)
        brightness, chroma = separate(self.work, self.first_cartoon, darkest_of(self.problem))
        return ChromaBrightness(
            self.work,
            self.rof("cartoon.brightness", lams[0], brightness, share),
            self.rof("cartoon.chroma", lams[1], chroma, share, sphere=True),
        )

    def smoothers(self) -> dict[str, Smoother]:
        return {"cartoon": self.cartoon}

    def carried_arrays(self) -> Arrays:
        return {
            f"{name}.{key}": array
            for name, smoother in self.smoothers().items()
            for key, array in smoother.arrays().items()
        }

    def score(self) -> Score:
        u, black = self.cartoon.u, self.model.black
        return Score(self.cartoon.energy(), u + black if black else u)


class CbRofSolver(ColourSolver[SupportsColour, State]):
    """Steps of `AcceleratedPDHG` on |f|, and on f/|f| with u scaled back to length 1 after each.

    References
    ----------
    Aujol and Kang (2004), "Color image decomposition and restoration", section 3.1.
    """

    extrapolation = 0.8
    patience = 20_000
    check_cost = 10
    round_steps = 10

    def prepare(self, start: Arrays) -> None:
        super().prepare(start)
        lams = self.lam, self.model.lam_chroma
        self.cartoon = self.cartoon_smoother(lams, _WARM_SHARE if self.warm else 1.0)

    def advance(self, steps: int) -> None:
        self.cartoon.advance(self.f, steps, self.done)


class CbRofFilter(CbRofSolver):
    """The paper's method: the digital TV filter of Chan, Osher and Shen (2001) on both parts."""

    smoother = DigitalFilter
    extrapolation = 0.0


class _Rounds(State):
    f: Array
    v: Array
    v_bar: Array  # v extrapolated
    momentum: float = 0.0
    u: Array = None
    structure: Array = None  # f - v_bar
    rest: Array = None  # f - u
    smooth_rest: Array = None


def _without_texture(s: _Rounds) -> None:
    s.structure = s.f - s.v_bar


def _without_cartoon(s: _Rounds) -> None:
    s.rest = s.f - s.u


def _texture(s: _Rounds) -> None:
    v = s.rest - s.smooth_rest
    s.v_bar = v + s.momentum * (v - s.v)
    s.v = v


class CbMeyerSolver(ColourSolver[SupportsCbMeyer, _Rounds]):
    """Alternating minimisation for `cb_meyer`. An iteration is one round of

        u ← cb_rof(f - v),   v ← (f - u) - rof(f - u, λ)

    The rounds are a projected gradient descent on v, so they take Nesterov's momentum. The
    smoothers need only a few steps in each, as they go on from where they were.

    References
    ----------
    Aujol and Kang (2004), "Color image decomposition and restoration", section 3.1.
    """

    extrapolation = 0.5
    patience = 5_000
    check_cost = 4
    sweeps = 6  # of each smoother in a round

    def momentum(self, done: int) -> float:
        return min(done / (done + 3), _MOST_MOMENTUM)

    def prepare(self, start: Arrays) -> None:
        super().prepare(start)
        work, model, zero = self.work, self.model, self.work.zeros(self.f.shape)
        v = start["v"] if self.warm else work.copy(self.f - self.first_cartoon)
        self.state = _Rounds(f=self.f, v=v, v_bar=work.copy(v))
        # Far above the variation of f, of a unit vector and of a v within its bound.
        self.ceiling = 10 * (self.problem.tv + self.problem.pixels * (3 + 10 * self.lam))
        lams = (model.lam_bright, model.lam_chroma)[: 1 if model.variant == "vectorial" else 2]
        self.cartoon = self.cartoon_smoother(lams, _INNER_SHARE)
        self.remainder: Smoother
        if model.variant == "cb" and isinstance(self.cartoon, ChromaBrightness):
            brightness = self.rof("remainder.brightness", self.lam, zero[:1, ...], _INNER_SHARE)
            chroma = self.rof("remainder.chroma", self.lam, zero, _INNER_SHARE)
            self.remainder = ChromaBrightnessRest(self.f, self.cartoon, brightness, chroma)
        else:
            self.remainder = self.rof("remainder", self.lam, zero, _INNER_SHARE)

    def smoothers(self) -> dict[str, Smoother]:
        return {"cartoon": self.cartoon, "remainder": self.remainder}

    def carried_arrays(self) -> Arrays:
        return super().carried_arrays() | {"v": self.state.v}

    def advance(self, steps: int) -> None:
        state, work = self.state, self.work
        for done in range(self.done, self.done + steps):
            work.run(state, _without_texture)
            self.cartoon.advance(state.structure, self.sweeps, done * self.sweeps, restart=True)
            state.u = self.cartoon.u
            work.run(state, _without_cartoon)
            self.remainder.advance(state.rest, self.sweeps, done * self.sweeps, restart=True)
            state.smooth_rest, state.momentum = self.remainder.u, self.momentum(done)
            work.run(state, _texture)

    def score(self) -> Score:
        return super().score()._replace(v=self.state.v, g_norm=self.lam)


class CbMeyerFilter(CbMeyerSolver):
    """The paper's method: 30 sweeps of the digital filter for each smoother, and no momentum."""

    smoother = DigitalFilter
    extrapolation = 0.0
    patience = 2_000
    check_cost = 1
    sweeps = 30

    def momentum(self, done: int) -> float:
        return 0.0

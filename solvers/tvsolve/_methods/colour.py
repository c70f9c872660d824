"""Aujol and Kang's colour models, put together from smoothers."""

from __future__ import annotations

from typing import Any, ClassVar

from tvsolve._arrays import Array
from tvsolve._methods.smoothers import (
    ChromaBrightness,
    ChromaBrightnessRest,
    DigitalFilter,
    Rof,
    Smoother,
    separate,
)
from tvsolve._methods.solver import Parts, Score, Solver

_INNER_SHARE = 0.15  # the first primal step of a smoother in each round, over its λ


class ColourSolver(Solver):
    smoother: ClassVar[type[Rof]] = Rof
    cartoon: Smoother

    def begin_cold(self, guess: Array | None) -> None:
        self.guess = guess

    def _rof(self, name: str, lam: float, first: Array, share: float, sphere: bool = False) -> Rof:
        """Goes on from the warm start's arrays of this name, or else from `first`."""
        work = self.work
        if self.warm:
            start = {key: work.values[f"{name}.{key}"] for key in "up"}
        else:
            start = {"u": work.copy(first), "p": work.zeros((2, *first.shape))}
        return self.smoother(work, lam, start, share, sphere, self.problem.slope)

    def build(self, name: str, lams: tuple[float, ...], first: Array, share: float) -> Smoother:
        """Vectorial with one λ; with two, they are for brightness and chromaticity."""
        if len(lams) == 1:
            return self._rof(name, lams[0], first, share)
        brightness, chroma = separate(self.work.sibling(), first, first.shape[0] ** -0.5)
        return ChromaBrightness(
            self.work,
            self._rof(f"{name}.brightness", lams[0], brightness, share),
            self._rof(f"{name}.chroma", lams[1], chroma, share, sphere=True),
        )

    def first_cartoon(self) -> Array:
        return self.work.f if self.warm or self.guess is None else self.work.copy(self.guess)

    def smoothers(self) -> dict[str, Smoother]:
        return {"cartoon": self.cartoon}

    def carried_arrays(self) -> dict[str, Array]:
        return {
            f"{name}.{key}": array
            for name, smoother in self.smoothers().items()
            for key, array in smoother.arrays().items()
        }

    def score(self) -> Score:
        return Score(self.cartoon.energy())


class CbRof(ColourSolver):
    momentum = 0.8
    patience = 20_000
    check_cost = 10
    round_steps = 10

    def prepare(self) -> None:
        lams = self.lam, self.model.lam_chroma
        self.cartoon = self.build("cartoon", lams, self.first_cartoon(), 0.2 if self.warm else 1.0)

    def advance(self, steps: int) -> None:
        self.cartoon.advance(self.work.f, steps, self.done)

    def parts(self) -> Parts:
        return Parts(self.cartoon.u)


class CbRofFilter(CbRof):
    smoother = DigitalFilter
    momentum = 0.0


def _without_texture(s: Any) -> None:
    s.structure = s.f - s.ahead


def _without_cartoon(s: Any) -> None:
    s.rest = s.f - s.u


def _texture(s: Any) -> None:
    v = s.rest - s.smooth_rest
    s.ahead = v + s.inertia * (v - s.v)
    s.v = v


class CbMeyer(ColourSolver):
    """u = smooth(f - v), then v = (f - u) - smooth(f - u). An iteration is one such round.

    The rounds are a projected gradient descent on v, so they take momentum. The smoothers need
    only a few steps in each, as they go on from where they were.
    """

    momentum = 0.5
    patience = 5_000
    check_cost = 4
    sweeps = 6

    def inertia(self, done: int) -> float:
        return min(done / (done + 3), 0.9)

    def prepare(self) -> None:
        work, first = self.work, self.first_cartoon()
        if not self.warm:
            work.v = work.copy(work.f - first)
        work.ahead = work.copy(work.v)
        # Far above the variation of f, of a unit vector and of a v within its bound.
        self.ceiling = 10 * (self.problem.tv + self.problem.pixels * (3 + 10 * self.lam))
        model, zero = self.model, work.zeros(first.shape)
        lams = (model.lam_bright, model.lam_chroma)[: 1 if model.variant == "vectorial" else 2]
        self.cartoon = self.build("cartoon", lams, first, _INNER_SHARE)
        self.remainder: Smoother
        if model.variant == "cb" and isinstance(self.cartoon, ChromaBrightness):
            parts = (
                self._rof("remainder.brightness", self.lam, zero[:1, ...], _INNER_SHARE),
                self._rof("remainder.chroma", self.lam, zero, _INNER_SHARE),
            )
            self.remainder = ChromaBrightnessRest(work, self.cartoon, parts)
        else:
            self.remainder = self._rof("remainder", self.lam, zero, _INNER_SHARE)

    def smoothers(self) -> dict[str, Smoother]:
        return {"cartoon": self.cartoon, "remainder": self.remainder}

    def carried_arrays(self) -> dict[str, Array]:
        return super().carried_arrays() | {"v": self.work.v}

    def advance(self, steps: int) -> None:
        work = self.work
        for done in range(self.done, self.done + steps):
            work.run(_without_texture)
            self.cartoon.advance(work.structure, self.sweeps, done * self.sweeps, restart=True)
            work.run(_without_cartoon, u=self.cartoon.u)
            self.remainder.advance(work.rest, self.sweeps, done * self.sweeps, restart=True)
            work.run(_texture, smooth_rest=self.remainder.u, inertia=self.inertia(done))

    def parts(self) -> Parts:
        return Parts(self.cartoon.u, v=self.work.v, g_norm=self.lam)


class CbMeyerFilter(CbMeyer):
    smoother = DigitalFilter
    momentum = 0.0
    patience = 2_000
    check_cost = 1
    sweeps = 30

    def inertia(self, done: int) -> float:
        return 0.0

"""The rounds of one solve: which tiles go on, for how many steps, and when to stop.

A step carries news one pixel far, so a round with fewer steps than the halo is wide is exactly that
of the whole image. Longer rounds cost less for each step, and are taken while they close the gap.
Whatever the rounds did, only the certificate of the stitched state decides.
"""

from __future__ import annotations

import dataclasses
import math
import statistics
from collections.abc import Mapping
from typing import Any

from tvsolve._certificates.score import Score
from tvsolve._continuation import first_precision
from tvsolve._loop import Check, ConvergenceMonitor, needed_steps, needs_double
from tvsolve._solver import Solver
from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.work import GapTerms, RoundParams, TileResult

# In halos: the steps of a first round, and of the longest of the others. They were measured on
# noisy photographs, where longer rounds let the errors at the rim outweigh the steps saved.
_FIRST_REACH, _REACH = 8, 3
_OVERSHOOT = 1.2  # of the steps that seem to be needed: another round costs more than this
_LEAST_SHARE, _LEAST_STEPS = 0.25, 8  # of a round; the share is of the steps so far
_COLD_TOL = 0.8  # of the tolerance, for a tile alone, which leaves the rest to the seams
_IDLE_TOL = 0.2  # of the tolerance: tiles that together hold less of the gap sit a round out
# The least τ is this times λ over a round's steps. After so many rounds it falls as 1/√k, without
# which a tolerance of 1e-7 took two to three times the steps.
_LEAST_TAU, _LEAST_TAU_ROUNDS = 0.6, 3
# If twice the steps leave more than the first share of the error, no tile sits out, since a quiet
# one can hold back its neighbours. Above the second, the rounds are shortened by the third.
_SLOW, _STALLED, _SHORTENING = 0.5, 0.9, 0.75


@dataclasses.dataclass
class RoundState:
    """All that the rounds at one λ have found, but for the arrays."""

    lam: float
    dtype: str
    start_lam: float | None  # that of the state that the first round starts from
    tuning: dict[str, float]
    reach: int  # the most steps that the next round may take
    gaining: bool = True
    checks: list[Check] = dataclasses.field(default_factory=list)
    shares: dict[int, GapTerms] = dataclasses.field(default_factory=dict)

    @classmethod
    def restored(cls, values: Mapping[str, Any]) -> RoundState:
        """From its fields, after they have been through JSON."""
        checks = [Check(*check) for check in values["checks"]]
        shares = {int(tile): GapTerms(*share) for tile, share in values["shares"].items()}
        return cls(**{**values, "checks": checks, "shares": shares})


class _TiledMonitor(ConvergenceMonitor):
    moved = math.nan

    def motion(self, solver: Solver, score: Score) -> float:
        return math.sqrt(self.moved / solver.problem.pixels)


class RoundScheduler:
    """Goes on from an `earlier` state of the same λ, and starts warm from one of another."""

    def __init__(
        self,
        whole: TiledProblem,
        lam: float,
        tol: float,
        max_iter: int | None = None,
        earlier: RoundState | None = None,
    ) -> None:
        model, problem = whole.outline()
        if earlier is None or earlier.lam != lam:
            start_lam, tuning = (earlier.lam, dict(earlier.tuning)) if earlier else (None, {})
            dtype = first_precision(model, problem, lam)
            earlier = RoundState(lam, dtype, start_lam, tuning, _REACH * whole.tiling.halo)
        self.round_state, self._tiling, self._tol, self._monitor = (
            earlier,
            whole.tiling,
            tol,
            _TiledMonitor(),
        )
        # It takes no step. It tunes the step sizes of all tiles, as it would its own.
        self._tuner = model.algorithm("auto")(model, problem, lam, earlier.dtype)
        self._limit = max_iter or self._tuner.patience
        measures, (low, high) = whole.measures, problem.bounds
        admitted = (low is None or low <= measures.lowest) and (
            high is None or measures.highest <= high
        )
        complete = measures.known_pixels == measures.pixels
        self._keeps_all = admitted and lam == 0 and complete and not model.has_residual()
        self._may_keep_all = self._keeps_all or (admitted and measures.tv == 0)

    @property
    def converged(self) -> bool:
        return bool(self.round_state.checks) and self.round_state.checks[-1].error <= self._tol

    @property
    def _done(self) -> int:
        return self.round_state.checks[-1].iteration if self.round_state.checks else 0

    @property
    def _exact_steps(self) -> int:
        return self._tiling.halo - 2  # the rim is up to two pixels wide

    def needs_coarse_start(self) -> bool:
        """Whether a first solve has wide holes to fill. Halving would smear extreme pixels."""
        cold = not self.round_state.checks and self.round_state.start_lam is None
        plain = not (self._may_keep_all or self._tuner.problem.fences)
        return cold and plain and self._tiling.wide_holes and self._tiling.count > 1

    def order_after(self, coarse: RoundState) -> RoundParams:
        """The first round, from the solution of a coarse problem and with its dual step."""
        self.round_state.start_lam = self.round_state.lam
        self.round_state.tuning = {key: x for key, x in coarse.tuning.items() if key == "sigma"}
        order = self.order()
        assert order is not None, "no step has been taken"
        return order

    def order(self) -> RoundParams | None:
        """What the next round is to do, or None after the last."""
        round_state, done = self.round_state, self._done
        if self.converged or done >= self._limit:
            return None
        steps, tuning = min(self._steps(), self._limit - done), dict(round_state.tuning)
        if "tau" in tuning and steps > self._exact_steps:
            # A shorter primal step could not undo the errors that come in from the rim.
            easing = math.sqrt(min(1, _LEAST_TAU_ROUNDS / max(len(round_state.checks), 1)))
            tuning["tau"] = max(tuning["tau"], easing * _LEAST_TAU * round_state.lam / steps)
        start_lam = round_state.lam if round_state.checks else round_state.start_lam
        return RoundParams(
            round_state.lam,
            steps,
            done,
            round_state.dtype,
            _COLD_TOL * self._tol,
            start_lam,
            tuning,
        )

    def _steps(self) -> int:
        round_state, tiling = self.round_state, self._tiling
        # Inside a hole, nothing damps the errors that come in from a held rim.
        short = tiling.wide_holes and round_state.start_lam is not None
        first = round_state.reach if short else _FIRST_REACH * tiling.halo
        if not round_state.checks:
            if self._may_keep_all:
                return 0
            return math.ceil(min(first, _OVERSHOOT * round_state.tuning.get("steps", first)))
        # Aim beyond the step where the error, falling as 1/k², meets the tolerance.
        wanted = self._done * (math.sqrt(round_state.checks[-1].error / self._tol) - 1) * _OVERSHOOT
        return math.ceil(
            min(max(wanted, _LEAST_SHARE * self._done, _LEAST_STEPS), round_state.reach)
        )

    def tiles(self) -> list[int]:
        """Those that take part in the next round. The others together hold little of the gap."""
        round_state = self.round_state
        if (
            not round_state.checks
            or not round_state.gaining
            or not math.isnan(round_state.checks[-1].change)
        ):
            return list(range(self._tiling.count))
        spare = _IDLE_TOL * self._tol * max(round_state.checks[-1].energy, self._tuner.gap_floor())
        ranked = sorted(round_state.shares, key=lambda tile: round_state.shares[tile].gap)
        return sorted(
            tile for tile in ranked if (spare := spare - round_state.shares[tile].gap) < 0
        )

    def record(
        self, tile_results: Mapping[int, TileResult], shares: Mapping[int, GapTerms], seconds: float
    ) -> None:
        """Take a round's results, and the new shares of those tiles and their neighbours."""
        round_state, tuner = self.round_state, self._tuner
        round_state.shares |= shares
        energy, gap, prior_gap = map(math.fsum, zip(*round_state.shares.values(), strict=True))
        if not math.isfinite(energy + gap):
            raise tuner.divergence()
        score = Score(energy, None, energy if self._keeps_all else energy - gap, prior_gap)
        for key in ("sigma", "tau"):
            if values := [each.tuning[key] for each in tile_results.values() if key in each.tuning]:
                round_state.tuning[key] = statistics.geometric_mean(values)
        steps = max(each.steps for each in tile_results.values())
        tuner.work.dtype = round_state.dtype = max(each.dtype for each in tile_results.values())
        tuner.done, tuner.tuning = self._done + steps, round_state.tuning
        self._monitor.moved = sum(each.moved for each in tile_results.values())
        if steps:
            measures = self._monitor(tuner, score, steps)
        else:
            measures = (*self._monitor.certified(tuner, score), math.nan)
        elapsed = seconds + (round_state.checks[-1].seconds if round_state.checks else 0.0)
        round_state.checks.append(Check(tuner.done, elapsed, energy, *measures))
        self._adapt(score)

    def _adapt(self, score: Score) -> None:
        round_state, error = self.round_state, self.round_state.checks[-1].error
        self._tuner.adapt(score)
        round_state.tuning["steps"] = max(1, needed_steps(self._done, error, self._tol))
        if self.converged:
            return
        if round_state.dtype == "float32" and needs_double(
            round_state.checks, self._tol, self._tuner
        ):
            round_state.dtype = "float64"
        earlier = [check.error for check in round_state.checks if 2 * check.iteration <= self._done]
        before = min(earlier, default=math.inf)
        round_state.gaining = error < _SLOW * before
        if error >= _STALLED * before:
            round_state.reach = max(int(_SHORTENING * round_state.reach), self._exact_steps)

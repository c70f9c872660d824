"""Proposes the parameters of a search's next trials, by Optuna."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.stats import qmc

from tvsweep._core.metadata import Label
from tvsweep._core.plan import Point, Search
from tvsweep._core.values import Interval
from tvsweep._planning.searches import rounded, size_of

with warnings.catch_warnings():
    # In a notebook, its progress bar, which is never shown, asks for a package of widgets.
    warnings.filterwarnings("ignore", "IProgress not found")
    import optuna
    from optuna import distributions

# A point that was tried is drawn again so often: by Optuna, and then at random.
_GUIDED_DRAWS, _RANDOM_DRAWS = 8, 4096


class Sampler:
    """Proposes points. It has no state: the seed and the scores so far decide each proposal.

    So a search that is resumed goes on as it would have without the break.
    """

    def __init__(self, search: Search, seed: int) -> None:
        self._search, self._seed = search, seed
        self._space = {key: _ordered(values) for key, values in search.space.items()}

    def design(self) -> list[Point]:
        """The first points, which need no scores: the defaults, and a Latin hypercube.

        Where the trials are enough for every point of the space, these are all of them.
        """
        space, points = self._space, [self._search.start]
        if size_of(space) <= self._search.trials:
            every = itertools.product(*map(_listed, space.values()))
            others = [dict(zip(space, values, strict=True)) for values in every]
        else:
            cube = qmc.LatinHypercube(len(space), seed=self._seed).random(2 * len(space) + 1)
            others = list(map(self._in_cube, cube))
        for point in others:
            points += [] if point in points else [point]
        return points[: self._search.trials]

    def propose(self, merits: Sequence[tuple[Point, float | None]], number: int) -> Point | None:
        """A new point, from those tried with their merits, which are None if not yet known.

        It is None if all have been tried. `number` counts the trial, and varies the seed.
        """
        tried = [point for point, _ in merits]
        if len(tried) >= size_of(self._space):
            return None
        rng = np.random.default_rng([self._seed, number])
        study = self._study(merits, int(rng.integers(2**32)))
        space = {key: _distribution(values) for key, values in self._space.items()}
        for _ in range(_GUIDED_DRAWS):
            if (point := self._decoded(study.ask(space).params)) not in tried:
                return point
        drawn = map(self._in_cube, rng.random((_RANDOM_DRAWS, len(space))))
        return next((point for point in drawn if point not in tried), None)

    def _study(self, merits: Sequence[tuple[Point, float | None]], seed: int) -> optuna.Study:
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
                sampler = optuna.samplers.TPESampler(
                    n_startup_trials=0, multivariate=True, constant_liar=True, seed=seed
                )
            study = optuna.create_study(sampler=sampler, direction="maximize")
        finally:
            optuna.logging.set_verbosity(verbosity)
        space = {key: _distribution(values) for key, values in self._space.items()}
        states = optuna.trial.TrialState
        for point, merit in merits:
            state = states.RUNNING if merit is None else states.COMPLETE
            study.add_trial(
                optuna.trial.create_trial(
                    state=state, value=merit, params=self._encoded(point), distributions=space
                )
            )
        return study

    def _encoded(self, point: Point) -> dict[str, object]:
        return {
            key: values.index(point[key]) if isinstance(values, tuple) else point[key]
            for key, values in self._space.items()
        }

    def _decoded(self, params: Mapping[str, float]) -> dict[str, Label]:
        return {
            key: values[int(params[key])]
            if isinstance(values, tuple)
            else rounded(params[key], values)
            for key, values in self._space.items()
        }

    def _in_cube(self, shares: np.ndarray) -> dict[str, Label]:
        """The point at these shares of each parameter's range."""
        params = {}
        for (key, values), share in zip(self._space.items(), shares.tolist(), strict=True):
            if isinstance(values, tuple):
                params[key] = share * len(values)
            elif values.is_log:
                params[key] = values.low * (values.high / values.low) ** share
            else:
                margin = 0.5 * values.is_whole  # so that the ends are as likely as the rest
                params[key] = values.low - margin + share * (values.high - values.low + 2 * margin)
        return self._decoded(params)


def _listed(values: Interval | tuple[Label, ...]) -> Sequence[Label]:
    return values if isinstance(values, tuple) else range(int(values.low), int(values.high) + 1)


def _are_numbers(values: tuple[Label, ...]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _ordered(values: Interval | tuple[Label, ...]) -> Interval | tuple[Label, ...]:
    """Numbers are put in order, so that the score of one says something about its neighbours."""
    is_sortable = isinstance(values, tuple) and _are_numbers(values)
    return tuple(sorted(values)) if is_sortable else values  # type: ignore[type-var,arg-type]


def _distribution(values: Interval | tuple[Label, ...]) -> distributions.BaseDistribution:
    """Optuna's form of a parameter's range. Listed values are known to it by their indices."""
    if isinstance(values, tuple):
        if _are_numbers(values):
            return distributions.IntDistribution(0, len(values) - 1)
        return distributions.CategoricalDistribution(range(len(values)))
    if values.is_whole:
        return distributions.IntDistribution(int(values.low), int(values.high), log=values.is_log)
    return distributions.FloatDistribution(values.low, values.high, log=values.is_log)

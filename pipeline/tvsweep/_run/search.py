"""Runs a plan's searches in rounds: propose trials, solve their chains, and read their scores.

Where no images are set aside for testing, each is tested in turn, and so must have had no part in
proposing the trials that it is tested on. So the images are split into two folds, and each fold has
a sampler that learns only its scores. Every trial is still solved on all the training images.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from tvsweep._core.digests import fingerprint
from tvsweep._core.errors import InputError, one_line
from tvsweep._core.metadata import SHOWN_DIGITS, StoredSearch, StoredTrial, is_test_image
from tvsweep._core.plan import Chain, Plan, Point, Search
from tvsweep._planning.chains import distinct
from tvsweep._results.entries import assignment, describe
from tvsweep._results.summary import summarise
from tvsweep._run.sampling import Sampler
from tvsweep._store import ChainReader

# However many workers there are, a sampler gets so many rounds in which to learn from its scores.
_FEWEST_ROUNDS = 4

# Records the searches, solves the chains, and returns those that it can read by their identities.
SolveRound = Callable[[Sequence[Chain], Mapping[str, StoredSearch]], Mapping[str, ChainReader]]


class _SearchState:
    """One search: its trials so far, and the scores of those that are solved."""

    def __init__(self, search: Search, plan: Plan, stored: Mapping[str, StoredSearch]) -> None:
        self.search, self._sampler = search, Sampler(search, plan.tune.seed)
        first, test = search.first, plan.tune.test or ()
        images = sorted((chain.image for chain in first), key=lambda image: image.name)
        held = {i.digest for i in images if is_test_image(test, i.name, i.provenance)}
        training = [*dict.fromkeys(i.digest[:SHOWN_DIGITS] for i in images if i.digest not in held)]
        self._folds = [training] if test or not training[1:] else [training[::2], training[1::2]]
        self._training = training
        solves = sorted((c.identity, c.lams, c.tol, c.max_iter or 0) for c in self._trained(first))
        space = {key: str(values) for key, values in search.space.items()}
        self.key = fingerprint([solves, space, self._folds, search.metric, plan.tune.seed])[:16]
        self.trials = list(stored[self.key]["trials"]) if self.key in stored else []
        self.width = len(solves)  # the chains of one trial
        self.chains: list[tuple[Chain, ...]] = []  # of each trial that has been handed out
        self._merits: list[list[float]] = []  # of each that is solved: by fold, and then on all

    def _trained(self, chains: Sequence[Chain]) -> tuple[Chain, ...]:
        return tuple(c for c in chains if c.image.digest[:SHOWN_DIGITS] in self._training)

    @property
    def name(self) -> str:
        chain = self.search.first[0]
        return chain.model if chain.method == "auto" else f"{chain.model} {chain.method}"

    @property
    def samplers(self) -> int:
        return len(self._folds)

    def record(self) -> StoredSearch:
        first, *others = (
            {**c.labels, "model": c.model, "method": c.method, "degrade": c.degradation.name}
            for c in self.search.first
        )
        settings = {
            key: value
            for key, value in first.items()
            if key not in self.search.space and all(o.get(key) == value for o in others)
            if not key.startswith(("select", "seed"))
        }
        return {
            "settings": settings,
            "metric": self.search.metric,
            "folds": self._folds,
            "wanted": self.search.trials,
            "trials": list(self.trials),
        }

    def next_chains(self, batch: int) -> list[Chain]:
        """The chains of the next round, with up to `batch` new trials from each sampler."""
        if not self.chains:
            tried = [trial["point"] for trial in self.trials]
            fresh = [point for point in self._sampler.design() if point not in tried]
            room = max(0, self.search.trials - len(tried))
            self.trials += [StoredTrial(point=dict(point), fold=None) for point in fresh[:room]]
        elif self.best is not None:
            most = max(1, self.search.trials // (_FEWEST_ROUNDS * self.samplers))
            for _ in range(min(batch, most) * self.samplers):
                self._propose()
        new = [self._planned(trial["point"]) for trial in self.trials[len(self.chains) :]]
        self.chains += new
        return [chain for chains in new for chain in chains]

    def _propose(self) -> None:
        number = len(self.trials)
        if number >= self.search.trials:
            return
        fold = number % self.samplers
        known = [
            (trial["point"], self._merits[k][fold] if k < len(self._merits) else None)
            for k, trial in enumerate(self.trials)
            if trial["fold"] in (None, fold)
        ]
        if (point := self._sampler.propose(known, number)) is not None:
            self.trials.append({"point": dict(point), "fold": fold})

    def _planned(self, point: Point) -> tuple[Chain, ...]:
        try:
            return self._trained(self.search.chains(point))
        except InputError as error:  # each value was checked, but not each combination
            message = f"The search of {self.name} passed over a trial: {one_line(error)}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return ()

    @property
    def is_waiting(self) -> bool:
        return len(self._merits) < len(self.chains)

    def score(self, solved: Mapping[str, ChainReader], note: Callable[[str], None]) -> None:
        """Read the scores of the trials that were handed out last."""
        for number in range(len(self._merits), len(self.chains)):
            read = [solved[c.identity] for c in self.chains[number] if c.identity in solved]
            is_whole = len(read) == self.width and all(c.metadata.state == "finished" for c in read)
            scores = [
                _shared_score(read, fold, self.search.metric) if is_whole else (-math.inf, "")
                for fold in (*self._folds, self._training)
            ]
            self._merits.append([merit for merit, _ in scores])
            point = self.trials[number]["point"]
            values = " ".join(assignment(key, value, {}) for key, value in point.items())
            note(
                f"{self.name}, trial {number + 1} of {max(self.search.trials, len(self.trials))}: "
                f"{values} gives {scores[-1][1] or 'no score'}"
                + (", the best so far." if self.best == number else ".")
            )

    @property
    def best(self) -> int | None:
        """The index of the trial with the best score on all the training images."""
        merits = [each[-1] for each in self._merits]
        return merits.index(max(merits)) if max(merits, default=-math.inf) > -math.inf else None

    def final_chains(self) -> list[Chain]:
        """The chains of all the trials, and those of the best one on the test images."""
        chains = [chain for own in self.chains for chain in own]
        if self.best is not None:
            return [*chains, *self.search.chains(self.trials[self.best]["point"])]
        warnings.warn(
            f"The search of {self.name} stopped, as no trial has a {self.search.metric} on every "
            "image at a λ that they share. Mend what failed, or give all the images one grid of λ.",
            RuntimeWarning,
            stacklevel=2,
        )
        return chains


def _shared_score(
    chains: Sequence[ChainReader], digests: Sequence[str], metric: str
) -> tuple[float, str]:
    """A trial's merit on some images, which is higher if better, and its score in words."""
    entries = describe(c for c in chains if c.metadata.image_digest[:SHOWN_DIGITS] in digests)
    scores = [(-math.inf, "")]
    with suppress(InputError):  # none of these images has that metric
        found = summarise(entries, metric)
        for row in found.rows:
            if not math.isnan(mean := row.estimate("shared").mean):
                words = f"{metric} {found.metric.show(mean)} at λ = {row.lam_shared:.4g}"
                scores.append((found.metric.better * mean, words))
    return max(scores)


def _recorded(
    stored: Mapping[str, StoredSearch], states: Sequence[_SearchState]
) -> dict[str, StoredSearch]:
    """All the sweep's searches. An earlier one that these replace wants no more trials."""

    def subject(search: StoredSearch) -> dict[str, object]:
        return {
            k: v for k, v in search["settings"].items() if not k.startswith(("model.", "solver."))
        }

    current = {state.key: state.record() for state in states}
    subjects = list(map(subject, current.values()))
    return {
        key: search | {"wanted": len(search["trials"])} if subject(search) in subjects else search
        for key, search in stored.items()
    } | current


def run_searches(
    plan: Plan,
    stored: Mapping[str, StoredSearch],
    solve: SolveRound,
    capacity: Callable[[], int],
    note: Callable[[str], None],
) -> Plan:
    """Carry out a plan's searches, and return it with their chains in the place of them.

    The `stored` trials come first, so that a search goes on where it was cut off. `capacity` gives
    the number of chains that can be solved at once.
    """
    states = list(
        {(s := _SearchState(each, plan, stored)).key: s for each in plan.searches}.values()
    )
    chains = list(plan.chains)  # they fill the workers in the first round
    while True:
        batch = max(1, capacity() // sum(state.width * state.samplers for state in states))
        chains += [chain for state in states for chain in state.next_chains(batch)]
        if not any(state.is_waiting for state in states):
            break
        solved = solve(distinct(chains), _recorded(stored, states))
        for state in states:
            state.score(solved, note)
        chains = []
    found = [chain for state in states for chain in state.final_chains()]
    return replace(plan, chains=distinct([*plan.chains, *found]), searches=())

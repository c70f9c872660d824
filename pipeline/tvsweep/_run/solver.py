"""Solves one chain along λ. Every step starts from the store, so any of it may be repeated."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from importlib import import_module
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

import tvsolve
from tvsweep._cluster.gpu import GpuError, blaming_the_gpu, prove, trial_image
from tvsweep._cluster.plugin_bundle import unpack
from tvsweep._core.regions import Sliceable
from tvsweep._run import scoring
from tvsweep._run.inputs import Inputs
from tvsweep._run.selection import (
    choose,
    curves,
    is_prepared,
    keep_rule,
    kept_rule,
    problem_options,
)
from tvsweep._run.work import AbandonedError, Task, is_direct, needs_solving
from tvsweep._store import lock
from tvsweep._store.chunks import DamagedError
from tvsweep._store.reader import axes_option
from tvsweep._store.writer import ChainWriter

# Records are saved after this much work, which is the most that a crash can undo.
_SAVE_SECONDS = 1.0
# On a slow store they are saved less often, so that saving takes at most this share of the time.
_SAVE_SHARE = 0.05
_LONGEST_SAVE_SECONDS = 5.0


class FinishedSolve(NamedTuple):
    """A solve that is ready to be recorded."""

    metrics: Mapping[str, float]
    history: Mapping[str, np.ndarray]
    device: str
    u: Callable[[], Sliceable]  # on the host
    pictures: Mapping[str, np.ndarray]  # that are to be stored,
    written: int = 0  # unless these bytes of them already are


class ChainSolver:
    """One task's work on a chain. `on_save` is told the number of solves saved so far."""

    def __init__(
        self, task: Task, writer: ChainWriter, inputs: Inputs, on_save: Callable[[int], None]
    ) -> None:
        self.solved = 0
        self.diverged: dict[float, str] = {}
        self.solving: float | None = None  # the λ in hand
        self._task, self._job, self._chain = task, task.job, task.job.chain
        self._writer, self._group = writer, writer.group
        self._on_save = on_save
        self._device = Device(task)
        self._inputs = inputs
        self._scorer = scoring.ReferenceScorer(self._group, inputs, unpack(task.bundle))
        self._tried: set[int] = set()
        self._save_at = time.monotonic() + _SAVE_SECONDS
        self._problem = problem_options(self._group.attrs, inputs.tv_weight)
        asked = self._chain.rule
        if not is_prepared(self._group, asked):
            keep_rule(self._group, asked, self._prepared(asked))
        self._rule = kept_rule(self._group)

    def prepare(self) -> list[float]:
        """Bring the stored solves up to date, and return the values of λ to solve."""
        group = self._group
        damaged = group.damaged_slots(checksums=self._job.checksums)
        self._withdraw(damaged)
        scoring.withdraw_stale_scores(self._writer)
        damaged += self._score_stored()
        if self._rule.name == "sure":
            # Tiles draw another probe, and scores by two probes are not comparable.
            settings = [self._rule.sigma, self._rule.seed, *(["tiles"] if self._chain.tile else [])]
            if group.attrs.get("sure_settings") != settings:
                group.columns["sure"][:] = np.nan
            # The noise model stays with the scores, should another rule be applied later.
            group.attrs |= {"sure_settings": settings, "sure_noise": self._rule.noise}
        if any(isinstance(value, str) and value == "auto" for value in self._chain.params.values()):
            group.attrs["fitted"] = self._fitted_params()
        if damaged or group.columns["done"].any():
            self.save()
        self._writer.save_attrs()
        lams = {self._slot(lam) for lam in self._chain.lams} | set(damaged)
        return self._missing(float(group.columns["lam"][slot]) for slot in lams)

    def complete(self) -> None:
        """Solve what is missing, refine, select, and keep the pictures that are asked for."""
        self.solve(self.prepare(), may_stop=self._chain.stop_early)
        self._refine()
        columns = self._group.columns
        selected = choose(self._writer, self._rule)
        if selected is not None and self._job.arrays == "selected":
            columns["kept"][selected] = True
            if not columns["stored_bytes"][selected]:
                self._solve_run([float(columns["lam"][selected])], may_stop=False)
        if self._job.arrays == "all":
            columns["kept"] |= columns["stored_bytes"] > 0
        self.save()
        unwanted = np.flatnonzero((columns["stored_bytes"] > 0) & ~columns["kept"])
        self._writer.finish_pictures(unwanted.tolist())

    def solve(self, lams: Iterable[float], *, may_stop: bool = False) -> None:
        """Solve those of `lams` that need it, each run of neighbours as one warm-started path."""
        for run in self._runs(self._missing(lams)):
            if may_stop and self._decided_below(run[0]):
                return
            self._solve_run(run, may_stop=may_stop)
        self._writer.await_pictures()

    def save(self) -> None:
        started = time.monotonic()
        if not lock.is_held(self._job.folder, self._task.token):
            raise AbandonedError
        self._writer.flush()
        now = time.monotonic()
        wait = min(max(_SAVE_SECONDS, (now - started) / _SAVE_SHARE), _LONGEST_SAVE_SECONDS)
        self._save_at = now + wait

    def _prepared(self, asked: tvsolve.Rule) -> tvsolve.Rule:
        return asked.prepare(self._inputs.f, self._chain.model, **self._problem)

    def _withdraw(self, slots: list[int]) -> None:
        self._group.columns["done"][slots] = False
        self._group.columns["stored_bytes"][slots] = 0

    def _score_stored(self) -> list[int]:
        """Score the pictures that need it. Returns the slots of those that proved damaged."""
        group, damaged = self._group, []
        for slot in group.finished():
            if group.columns["stored_bytes"][slot] and self._needs_scoring(slot):
                try:
                    group.set_row(slot, self._scorer.of_stored(slot))
                except DamagedError:
                    damaged.append(int(slot))
                if time.monotonic() >= self._save_at:
                    self.save()
        self._withdraw(damaged)
        return damaged

    def _needs_scoring(self, slot: int) -> bool:
        return scoring.needs_scoring(self._group, slot, self._job.metrics)

    def _fitted_params(self) -> dict[str, Any]:
        """The values that the model takes from the image, such as tv_gabor's frequency."""
        chain = self._chain
        probe = tvsolve.decompose(
            self._inputs.f, chain.model, chain.lams[0], max_iter=1, **self._problem
        )
        used = {key: np.asarray(value).tolist() for key, value in probe.params.items()}
        return {key: value for key, value in used.items() if value != chain.params.get(key)}

    def _slot(self, lam: float) -> int:
        slot = self._group.slot_of(lam)
        assert slot is not None, "every λ is given a slot before it is solved"
        return slot

    def _missing(self, lams: Iterable[float]) -> list[float]:
        group, lams = self._group, sorted(lams)
        unsolved = needs_solving(group, lams, self._chain, self._job.arrays)

        def is_unscored(slot: int) -> bool:
            if self._rule.name == "sure" and np.isnan(group.columns["sure"][slot]):
                return True
            return not group.columns["stored_bytes"][slot] and self._needs_scoring(slot)

        return [
            lam
            for lam, slot, wanted in zip(lams, group.slots_of(lams).tolist(), unsolved, strict=True)
            if (wanted or is_unscored(slot)) and slot not in self._tried
        ]

    def _runs(self, lams: Sequence[float]) -> Iterator[list[float]]:
        """Split where a stored picture is a better start than the previous λ of the list."""
        columns = self._group.columns
        stored = np.sort(columns["lam"][columns["done"] & (columns["stored_bytes"] > 0)])

        def neighbours(lam: float) -> tuple[int, int]:
            exact = columns["lam"][self._slot(lam)]
            return int(stored.searchsorted(exact, "left")), int(stored.searchsorted(exact, "right"))

        return (list(run) for _, run in groupby(lams, neighbours))

    def _start_slot(self, lam: float) -> int | None:
        """The stored u of this λ, or else of the nearest below, as an unbroken path would use."""
        group = self._group
        self._writer.await_pictures()
        slots = [s for s in group.finished() if group.columns["stored_bytes"][s]]
        below = [
            s for s in slots if group.columns["lam"][s] <= group.columns["lam"][self._slot(lam)]
        ]
        return below[-1] if below else None

    def _solves(self, lams: Sequence[float]) -> Iterator[FinishedSolve]:
        """One warm-started path."""
        start = None
        if (slot := self._start_slot(lams[0])) is not None:
            with suppress(DamagedError):
                start = self._group.picture("u", slot)
        with self._device.solving(self._group.attrs["params"]):
            yield from self._path(lams, start)

    def _path(self, lams: Sequence[float], start: np.ndarray | None) -> Iterator[FinishedSolve]:
        chain, device = self._chain, self._device
        results = tvsolve.scored_path(
            device.put(self._inputs.f),
            chain.model,
            list(lams),
            rule=self._rule,
            clean=device.put(self._inputs.clean),
            cartoon=device.put(self._inputs.cartoon),
            method=chain.method,
            tol=chain.tol,
            max_iter=chain.max_iter,
            step=chain.step,
            start=device.put(start),
            threads=self._task.threads,
            **problem_options(self._group.attrs, device.put(self._inputs.tv_weight)),
        )
        for lam, (result, metrics) in zip(lams, results, strict=True):
            if not is_direct(chain) and not math.isfinite(result.energy):
                raise tvsolve.DivergenceError(f"The energy is {result.energy}.")
            names = self._pictures_to_store(self._slot(lam))
            pictures = {name: device.get(getattr(result, name)) for name in names}
            u = partial(device.get, result.u)
            if tvsolve.model_info(chain.model).is_job:  # first, so that no stored solve lacks it
                recipes = self._group.attrs.get("recipes", {}) | {f"{lam:.6g}": result.recipe}
                self._writer.save_attrs(recipes=recipes)
            yield FinishedSolve(metrics, result.history, device.name(result.u), u, pictures)

    def _pictures_to_store(self, slot: int) -> Sequence[str]:
        columns = self._group.columns
        # A picture that is already stored must go on matching its record.
        wanted = self._stores_each or columns["stored_bytes"][slot] or columns["kept"][slot]
        return self._group.attrs["pictures"] if wanted else ()

    @property
    def _stores_each(self) -> bool:
        """Until a λ is selected, which saves solving that one again."""
        return self._job.arrays != "none"

    def _is_save_due(self) -> bool:
        return time.monotonic() >= self._save_at

    def _solve_run(self, lams: list[float], *, may_stop: bool) -> None:
        while lams:
            solves = self._solves(tuple(lams))
            try:
                while lams:
                    self.solving = lams[0]
                    self._record(lams[0], next(solves))
                    del lams[0]
                    if may_stop and lams and self._decided_below(lams[0]):
                        lams.clear()
            except tvsolve.DivergenceError as error:
                self._tried.add(self._slot(lams[0]))
                self.diverged[lams.pop(0)] = str(error)
        self.solving = None

    def _record(self, lam: float, solve: FinishedSolve) -> None:
        due = self._is_save_due()
        if due and not lock.is_held(self._job.folder, self._task.token):
            raise AbandonedError
        slot, chain, columns = self._slot(lam), self._chain, self._group.columns
        values = {name: float(value) for name, value in solve.metrics.items()} | {
            "tol": chain.tol,
            "max_iter": math.nan if chain.max_iter is None else chain.max_iter,
            "device": solve.device,
            "kept": bool(self._job.arrays == "all" or columns["kept"][slot]),
        }
        if self._scorer.is_needed:
            values |= self._scorer.of_new(solve.u())
        self._writer.add_solve(slot, values, solve.history, solve.pictures, solve.written)
        self._tried.add(slot)
        self.solved += 1
        if due:
            self.save()
            self._on_save(self.solved)

    def _decided_below(self, lam: float) -> bool:
        slots = self._group.finished()
        slots = slots[
            self._group.columns["lam"][slots] < self._group.columns["lam"][self._slot(lam)]
        ]
        return len(slots) > 0 and self._rule.select(self._curves(slots)).decided

    def _curves(self, slots: np.ndarray) -> dict[str, np.ndarray]:
        return curves(self._group, slots, self._rule)

    def _refine(self) -> None:
        # Each round sees only the grid and the rounds before it, so a rerun asks for the same λ.
        seen = {self._slot(lam) for lam in self._chain.lams}
        for _ in range(self._chain.refine):
            slots = np.array([slot for slot in self._group.finished() if slot in seen], int)
            lams = self._rule.refinement(self._curves(slots)) if len(slots) else ()
            if not lams:
                return
            self.save()
            self._writer.add_lams(lams)
            self.solve(lams)
            seen |= {self._slot(lam) for lam in lams}


@lru_cache(1024)
def _fault(run: str, model: str, axes: str, channels: int, options: str) -> str | None:
    """Kept for one `run`, since a plug-in can change between two."""
    f = trial_image(len(axes.removesuffix("c")), channels)
    try:
        with blaming_the_gpu(model):
            prove(f, model, **axes_option(axes), **json.loads(options))
    except GpuError as error:
        return str(error)
    return None


class Device:
    """The CPU, or the worker's current CuPy device."""

    def __init__(self, task: Task) -> None:
        self._token, self._chain = task.token, task.job.chain
        gpu = task.gpu and not is_direct(self._chain)
        self._cupy = import_module("cupy") if gpu else None

    @contextmanager
    def solving(self, params: Mapping[str, Any]) -> Iterator[None]:
        """A GPU first proves itself on a small image, with the chain's model and method."""
        if self._cupy is None:
            yield
            return
        chain, image = self._chain, self._chain.image
        options = json.dumps({**params, "method": chain.method, "tol": chain.tol})
        channels = image.shape[-1] if "c" in image.axes else 0
        if fault := _fault(self._token, chain.model, image.axes, channels, options):
            raise GpuError(fault)
        with blaming_the_gpu(chain.model):
            yield

    def put(self, array: np.ndarray | None) -> Any:
        return array if array is None or self._cupy is None else self._cupy.asarray(array)

    def get(self, array: Any) -> np.ndarray:
        return array if self._cupy is None else self._cupy.asnumpy(array)

    @staticmethod
    def name(array: Any) -> str:
        """Taken from the result itself, so that it cannot claim a device that was not used."""
        device = array.device
        return f"cuda:{device.id}" if hasattr(device, "id") else str(device)

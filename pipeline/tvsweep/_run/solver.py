"""Solves one chain along λ. Every step starts from the store, so any of it may be repeated."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache
from importlib import import_module
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

import tvsolve
from tvsolve._pipeline_api import picture_metrics, search_lams
from tvsweep._cluster.gpu import GpuError, as_gpu_errors, prove, trial_image
from tvsweep._cluster.plugin_bundle import unpack
from tvsweep._core.errors import DamagedError
from tvsweep._core.regions import Lazy, Sliceable
from tvsweep._core.values import Keywords
from tvsweep._run.inputs import load_image, load_scan
from tvsweep._run.scoring import ReferenceScorer, needs_scoring
from tvsweep._run.selection import (
    apply_rule,
    inverse_rule,
    prepare_rule,
    prepared_rule,
    rule_curves,
)
from tvsweep._run.trace import Trace
from tvsweep._run.work import Task, is_direct, is_inverse, needs_solving, unsound_solves
from tvsweep._store import ChainReader, ChainWriter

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
    pictures: Mapping[str, np.ndarray]  # that are to be stored
    u: np.ndarray | None = None  # on the host, if the user's metrics need it
    written: int = 0  # the bytes of pictures that tiles have already stored


class ChainSolver:
    """Does one task's work on a chain. `on_save` is told the number of solves saved so far."""

    def __init__(self, task: Task, writer: ChainWriter, on_save: Callable[[int], None]) -> None:
        self.solved = 0
        self.diverged: dict[float, str] = {}
        self.solving: float | None = None  # the λ in hand
        self._task, self._job, self._chain = task, task.job, task.job.chain
        self._writer, self._on_save, self._device = writer, on_save, Device(task)
        self._image = load_image(task.job, writer.metadata.reference)
        self._scorer = ReferenceScorer(writer.metadata, self._image, unpack(task.bundle))
        self._tried: set[float] = set()  # as they are stored
        self._save_at = time.monotonic() + _SAVE_SECONDS
        self._rule = prepared_rule(writer, self._chain.rule, self._prepared)

    def prepare(self) -> list[float]:
        """Bring the stored solves up to date, and return the values of λ to solve."""
        writer, stored = self._writer, self._writer.read()
        damaged = stored.curves["lam"][unsound_solves(stored, self._job)].tolist()
        writer.withdraw(damaged)
        writer.withdraw_stale_scores()
        damaged += self._score_stored()
        if self._rule.name == "sure":
            # Tiles draw another probe, and scores by two probes are not comparable.
            settings = [self._rule.sigma, self._rule.seed, *(["tiles"] if self._chain.tile else [])]
            if writer.metadata.sure_settings != settings:
                writer.clear_metric("sure")
            # The noise model stays with the scores, should another rule be applied later.
            writer.update(sure_settings=settings, sure_noise=self._rule.noise)
        if any(isinstance(value, str) and value == "auto" for value in self._chain.params.values()):
            writer.update(fitted=self._fitted_params())
        if self._chain.trace and not is_direct(self._chain):
            writer.update(has_traces=True)
        if writer.metadata.plain:
            writer.update(plain_scores=self._scorer.of_plain())
        if len(stored):
            self.save()
        writer.save_metadata()
        return self._missing({*map(writer.stored_lam, self._chain.lams), *damaged})

    def complete(self) -> None:
        """Solve what is missing, refine, select, and keep the pictures that are asked for."""
        writer, chain, missing = self._writer, self._chain, self.prepare()
        if not chain.stop_early:
            self.solve(missing)
        else:  # solves off the grid that were damaged
            self.solve({*missing} - {*map(writer.stored_lam, chain.lams)})
        search_lams(
            self._rule,
            chain.lams,
            self._each_solved,
            self._curves,
            stop_early=chain.stop_early,
            rounds=chain.refine,
        )
        writer.await_pictures()
        stored, selected = writer.read(), writer.metadata.manual_lam
        if selected is None or stored.selected is None:  # a choice by eye outlasts any run
            selected, stored = apply_rule(writer, self._rule), writer.read()
        if self._job.arrays == "all":
            writer.keep_pictures(stored.curves["lam"][stored.has_pictures])
        elif self._job.arrays == "selected" and selected is not None:
            writer.keep_pictures([selected])
            if not stored.has_pictures[stored.selected]:
                list(self._solve_run([selected]))
        writer.finish()

    def solve(self, lams: Iterable[float]) -> None:
        """Solve those of `lams` that need it."""
        list(self._each_solved(sorted(lams)))
        self._writer.await_pictures()

    def save(self) -> None:
        started = time.monotonic()
        self._writer.save()
        now = time.monotonic()
        wait = min(max(_SAVE_SECONDS, (now - started) / _SAVE_SHARE), _LONGEST_SAVE_SECONDS)
        self._save_at = now + wait

    def _prepared(self, asked: tvsolve.Rule) -> tvsolve.Rule:
        if self._writer.metadata.is_inverse:
            return inverse_rule(asked, self._writer.metadata)
        return prepare_rule(asked, self._image, self._chain.model, self._writer.metadata.keywords())

    def _score_stored(self) -> list[float]:
        """Score the pictures that need it, and return the λ of those that proved damaged."""
        stored, damaged = self._writer.read(), []
        for index in np.flatnonzero(stored.has_pictures).tolist():
            if self._needs_scoring(stored, index):
                lam = float(stored.curves["lam"][index])
                try:
                    scores = self._scorer.of_stored(stored, index)
                except DamagedError:
                    damaged.append(lam)
                else:
                    self._task.bundle.check_files()
                    self._writer.set_scores(lam, *scores)
                if time.monotonic() >= self._save_at:
                    self.save()
        self._writer.withdraw(damaged)
        return damaged

    def _needs_scoring(self, stored: ChainReader, index: int) -> bool:
        return needs_scoring(stored, index, stored.metadata, self._job.metadata.metrics)

    def _fitted_params(self) -> Keywords:
        """The values that the model takes from the image, such as tv_gabor's frequency."""
        chain, image = self._chain, self._image
        options: Keywords = {"tv_weight": image.tv_weight, **self._writer.metadata.keywords()}
        probe = tvsolve.decompose(image.pixels, chain.model, chain.lams[0], max_iter=1, **options)
        used = {key: np.asarray(value).tolist() for key, value in probe.params.items()}
        return {key: value for key, value in used.items() if value != chain.params.get(key)}

    def _curves(self, lams: Sequence[float]) -> dict[str, np.ndarray]:
        stored = self._writer.read()
        indices = np.setdiff1d(stored.indices(lams), [-1])
        return {name: values[indices] for name, values in rule_curves(stored, self._rule).items()}

    def _missing(self, lams: Iterable[float]) -> list[float]:
        stored, lams = self._writer.read(), sorted(lams)
        lacks_sure = np.isnan(stored.curves["sure"]) & (self._rule.name == "sure")
        has_pictures, unsolved = stored.has_pictures, needs_solving(stored, lams, self._job)

        def is_unscored(k: int) -> bool:
            return lacks_sure[k] or (not has_pictures[k] and self._needs_scoring(stored, k))

        return [
            lam
            for lam, index, wanted in zip(lams, stored.indices(lams), unsolved, strict=True)
            if (wanted or is_unscored(index)) and self._writer.stored_lam(lam) not in self._tried
        ]

    def _each_solved(self, lams: Sequence[float]) -> Iterator[float]:
        """Yield each λ once it is solved. Unsolved neighbours form one warm-started path."""
        self._writer.add_lams(lams)
        self._writer.await_pictures()
        stored, missing = self._writer.read(), self._missing(lams)
        starts = stored.curves["lam"][stored.has_pictures]
        if self._chain.trace:  # a solve that began at its own result would show nothing
            starts = np.setdiff1d(starts, [self._writer.stored_lam(lam) for lam in missing])

        def neighbours(lam: float) -> tuple[int, int]:
            """A path ends where a stored picture is a better start than the previous λ."""
            exact = self._writer.stored_lam(lam)
            return int(starts.searchsorted(exact, "left")), int(starts.searchsorted(exact, "right"))

        solves = (lam for _, run in groupby(missing, neighbours) for lam in self._solve_run([*run]))
        for lam in sorted(lams):
            yield next(solves) if lam in missing else lam

    def _solve_run(self, lams: list[float]) -> Iterator[float]:
        """Solve along one path, and yield each λ. After one that diverges, a new path begins."""
        solves = self._solves(tuple(lams))
        for count, lam in enumerate(lams, 1):
            self.solving = lam
            try:
                self._record(lam, next(solves))
            except tvsolve.DivergenceError as error:
                self.diverged[lam], solves = str(error), self._solves(tuple(lams[count:]))
            self._tried.add(self._writer.stored_lam(lam))
            self.solving = None
            yield lam

    def _start(self, lam: float) -> Lazy | None:
        """The stored u of this λ, or else of the nearest below, as an unbroken path would use."""
        self._writer.await_pictures()
        stored = self._writer.read()
        is_below = stored.curves["lam"] <= self._writer.stored_lam(lam)
        if self._chain.trace:
            is_below &= stored.curves["lam"] != self._writer.stored_lam(lam)
        below = np.flatnonzero(stored.has_pictures & is_below)
        return stored.lazy_picture("u", below[-1]) if len(below) else None

    def _solves(self, lams: Sequence[float]) -> Iterator[FinishedSolve]:
        """The solves of one warm-started path."""
        chain, image, device, start = self._chain, self._image, self._device, None
        trace = Trace() if chain.trace and not is_direct(chain) else None
        with suppress(DamagedError):
            start = stored[()] if (stored := self._start(lams[0])) else None
        scan = load_scan(self._job, image) if is_inverse(chain) else None
        with device.solving(self._writer.metadata.params):
            results = tvsolve.scored_path(
                scan.y if scan else device.put(image.pixels),
                chain.model,
                list(lams),
                rule=self._rule,
                clean=device.put(image.clean),
                cartoon=device.put(image.cartoon),
                tv_weight=device.put(image.tv_weight),
                method=chain.method,
                tol=chain.tol,
                max_iter=chain.max_iter,
                step=chain.step,
                start=device.put(start),
                threads=self._task.threads,
                callback=trace,
                **self._writer.metadata.method_params,
                **self._writer.metadata.keywords(),
                **(scan.keywords() if scan else {}),
            )
            for lam, (result, metrics) in zip(lams, results, strict=True):
                if (
                    scan
                ):  # The stored v is f - u. Only v_std stays that of the measurements' misfit.
                    layout, misfit = image.geometry.keywords(), metrics["v_std"]
                    metrics |= picture_metrics(image.pixels[()], result.u, **layout)
                    metrics["v_std"] = misfit
                if not is_direct(chain) and not math.isfinite(result.energy):
                    raise tvsolve.DivergenceError(f"The energy is {result.energy}.")
                names = self._pictures_to_store(lam)
                pictures = {name: device.get(getattr(result, name)) for name in names}
                u = device.get(result.u) if self._scorer.functions else None
                if tvsolve.model_info(chain.model).is_job:  # first, so that no solve lacks it
                    recipes = self._writer.metadata.recipes_with(lam, result.recipe)
                    self._writer.save_metadata(recipes=recipes)
                history = trace.history() if trace else result.history
                yield FinishedSolve(metrics, history, device.name(result.u), pictures, u)

    def _pictures_to_store(self, lam: float) -> Sequence[str]:
        is_wanted = self._stores_each or self._writer.needs_pictures(lam)
        return self._writer.metadata.pictures if is_wanted else ()

    @property
    def _stores_each(self) -> bool:
        """Whether every picture is stored until a λ is selected, which saves solving that again."""
        return self._job.arrays != "none"

    def _is_save_due(self) -> bool:
        return time.monotonic() >= self._save_at

    def _record(self, lam: float, solve: FinishedSolve) -> None:
        is_due, chain = self._is_save_due(), self._chain
        scores, record = self._scorer.of_new(solve.u)
        self._task.bundle.check_files()
        limit = math.nan if chain.max_iter is None else chain.max_iter
        values: dict[str, float | str] = {k: float(value) for k, value in solve.metrics.items()}
        values |= {"tol": chain.tol, "max_iter": limit, "device": solve.device, **scores}
        if self._job.arrays == "all":
            self._writer.keep_pictures([lam])
        self._writer.add_solve(lam, values, solve.history, solve.pictures, record, solve.written)
        self.solved += 1
        if is_due:
            self.save()
            self._on_save(self.solved)


@lru_cache(1024)
def _gpu_fault(run: str, model: str, axes: str, channels: int, options: str) -> str | None:
    """The reason that the GPU cannot solve a model. It holds for one `run`: plug-ins can change."""
    try:
        prove(
            trial_image(len(axes) - bool(channels), channels),
            model,
            axes=axes,
            **json.loads(options),
        )
    except GpuError as error:
        return str(error)
    return None


class Device:
    """The device that a task computes on: the CPU, or the worker's current CuPy device."""

    def __init__(self, task: Task) -> None:
        self._run_id, self._chain = task.job.store.run_id, task.job.chain
        on_host = is_direct(self._chain) or is_inverse(self._chain)
        self._cupy = import_module("cupy") if task.gpu and not on_host else None

    def solving(self, params: Keywords) -> AbstractContextManager[None]:
        """The context of a path. A GPU is first tried on a small image, by the chain's method."""
        if self._cupy is None:
            return nullcontext()
        chain, geometry = self._chain, self._chain.image.geometry
        solver = {"method": chain.method, "tol": chain.tol, **chain.method_params}
        options = json.dumps(params | solver)
        channels = geometry.channels if geometry.has_channels else 0
        if fault := _gpu_fault(self._run_id, chain.model, geometry.axes, channels, options):
            raise GpuError(fault)
        return as_gpu_errors(chain.model, only_cupys=True)

    def put(self, array: Sliceable | None) -> object:
        if array is None or self._cupy is None:
            return array
        with as_gpu_errors(self._chain.model):
            return self._cupy.asarray(array)

    def get(self, array: Any) -> np.ndarray:
        return array if self._cupy is None else self._cupy.asnumpy(array)

    @staticmethod
    def name(array: Any) -> str:
        """The name of the device that holds a result, which cannot be one that was not used."""
        device = array.device
        return f"cuda:{device.id}" if hasattr(device, "id") else str(device)

"""A run from start to end: lock the store, compute what is missing, report and track."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module

from tvsweep._core.errors import AbandonedError, is_disk_full
from tvsweep._core.plan import Plan
from tvsweep._core.settings import TrackingConfig
from tvsweep._core.text import plural, say
from tvsweep._planning import describe_skipped, make_plan, naming_plugins
from tvsweep._results.health import Health, describe_metric_errors, describe_selections
from tvsweep._results.status import survey
from tvsweep._results.summary_frame import printed_summary
from tvsweep._run.completion_cache import CompletionCache, RunSummary, try_writing_report
from tvsweep._run.currency import updated_record
from tvsweep._run.pending_work import PendingWork, jobs_of
from tvsweep._run.progress import Progress, clock
from tvsweep._run.runner import PlanRunner
from tvsweep._store import ChainReader, Store
from tvsweep._track.tracker import Tracker

_TRACKING_NOTE_SECONDS = 15.0
_RESUME = "Finished solves are kept: run the same command again to go on."


@dataclass(frozen=True)
class RunResult:
    """The outcome of `run`. It can be passed wherever the sweep's folder is asked for.

    Attributes
    ----------
    out : str
        The absolute path, or the URL, of the sweep's folder.
    solved : int
        The number of solves that this call computed.
    reused : int
        The number of planned solves that the folder already held.
    failures : mapping of str to str
        The reason for each chain that failed, by its name.
    """

    out: str
    solved: int
    reused: int
    failures: Mapping[str, str]

    def __fspath__(self) -> str:
        return self.out


def run(
    images: object = (),
    overrides: Sequence[str] = (),
    out: str | os.PathLike[str] = "results",
    *,
    config: str | os.PathLike[str] | Mapping[str, object] | None = None,
    references: object = None,
    metrics: Mapping[str, object] | None = None,
    plugins: Sequence[str | os.PathLike[str]] = (),
    report: bool = True,
    quiet: bool = False,
) -> RunResult:
    """Run a sweep, as ``tvsweep run`` does. Only what `out` lacks is computed.

    Parameters
    ----------
    images : path, array, sequence or mapping
        Files, folders, globs, sample names or arrays. A mapping gives them names.
    overrides : sequence of str
        Settings as on the command line, such as ``["model=rof,osv", "lam.num=20"]``. For many small
        sweeps, ``"cluster=threads"`` saves starting worker processes.
    out : str or path
        A new or empty folder, the folder of an earlier sweep, or an ``s3://`` URL.
    config : path or mapping, optional
        A YAML file of settings, or its contents. Overrides win over it.
    references : path, array, sequence or mapping, optional
        The clean images, given like `images` and paired with them by name.
    metrics : mapping, optional
        Metrics of your own by name, each a ``function(u, f, clean)`` that is best when low, or a
        pair ``(function, "higher")``. See `register_metric`.
    plugins : sequence of paths
        Python files that register models, filters or metrics, as with ``--plugin``.
    report : bool
        Whether to write ``report.html``.
    quiet : bool
        Whether to leave out the progress and the closing table.

    Returns
    -------
    RunResult
        A chain that fails does not stop the others. It is listed here, with a RuntimeWarning.

    Raises
    ------
    InputError
        For bad images, settings or `out`, before any solve.

    Examples
    --------
    >>> done = tvsweep.run("camera", ["model=rof,osv"], out="results")  # doctest: +SKIP
    >>> tvsweep.table(done).query("selected")  # doctest: +SKIP
    """
    with naming_plugins(out):
        plan = make_plan(
            images,
            overrides,
            config,
            references=references,
            metrics=metrics,
            plugins=plugins,
            out=out,
        )
    for warning in plan.warnings:
        warnings.warn(warning, stacklevel=2)
    result = execute(plan, out, Progress(quiet=quiet), report=report)
    if result.failures:
        name, reason = next(iter(result.failures.items()))
        message = f"{plural(len(result.failures), 'chain')} failed. {name}: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def execute(
    plan: Plan,
    out: str | os.PathLike[str],
    progress: Progress,
    *,
    report: bool,
    closing: bool = True,
) -> RunResult:
    """Carry out a plan. `closing` is whether to print the closing table, if it is not quiet."""
    started = time.monotonic()
    tracking, solved_at_start = TrackingConfig(**plan.tracking), progress.solved
    is_printed = closing and not progress.quiet
    store = Store.for_run(out)
    for line in describe_skipped(plan):
        progress.note(line)
    with _explained(store), store.locked():
        # The tracker outlasts the workers, so that none is held while it catches up.
        size = len(plan.chains) + sum(s.trials * len(s.first) for s in plan.searches)
        with Tracker(store, tracking, size) as tracker:
            with ExitStack() as while_solving:
                meanwhile = partial(_load_for_the_end, plan, report, tracking.enabled)
                runner = PlanRunner(plan, store, progress, tracker, while_solving, meanwhile)
                plan = runner.search() if plan.searches else plan
                record, solved_before = updated_record(store, plan), progress.solved
                cache = CompletionCache(store, plan, jobs_of(plan, store, record), report=report)
                work, recalled = (record == store.metadata and cache.recall()) or (
                    cache.find_pending(),
                    None,
                )
                runner.solve(plan, record, work)
            stored = [] if recalled else _read_back(store, work, cache)
            health = Health(store, [chain for chain in stored if chain.name in work.planned])
            is_reported = not report or bool(recalled) or cache.has_report_of(stored)
            is_reported = is_reported or try_writing_report(store, stored)
            tracker.finish((recalled and recalled.overview) or stored)
            tables = recalled.tables if recalled else ""
            if not recalled and (is_printed or cache.stamps_files):
                tables = _closing_tables(health)
            if store.keeps_notes:
                survey(store)  # so that the first `status` is quick too
            while not tracker.wait(_TRACKING_NOTE_SECONDS):
                progress.note(f"Logging to MLflow: {plural(tracker.backlog, 'chain')} to go.")
        metric_errors = describe_metric_errors(health)
        if is_reported and not recalled:
            is_whole = not (tracker.error or metric_errors)
            cache.keep(stored, RunSummary(tables, tracker.overview) if is_whole else None)
    failures = {chain.name: chain.metadata.error or "" for chain in health.failed}
    reused = max(0, work.reused - (solved_before - solved_at_start))  # less those of the searches
    result = RunResult(store.location, progress.solved, reused, failures)
    if is_printed:
        say(tables, end="\n\n")
        say(_closing_lines(result, store, time.monotonic() - started))
    for message in metric_errors:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if tracker.error:
        warnings.warn(tracker.describe(), RuntimeWarning, stacklevel=3)
    elif tracking.enabled and not progress.quiet:
        say(tracker.describe())
    return result


def _load_for_the_end(plan: Plan, report: bool, is_tracked: bool) -> None:
    """Load what the report and the summary need, which would take a second after the last solve."""
    with suppress(Exception):  # whatever needs it meets that again, and reports it
        if report:
            for module in ("build", "live"):
                import_module(f"tvsweep._report.{module}")
            import_module("tvsweep._report.page").fixed_bytes()
        if report and len({chain.image.name for chain in plan.chains}) > 1:
            import_module("scipy.special")
        if is_tracked:
            import_module("pandas")


def _read_back(store: Store, work: PendingWork, cache: CompletionCache) -> list[ChainReader]:
    """Read all the chains. Where most must be read anyway, checking them fills the cache."""
    if cache.stamps_files and len(work.jobs) > len(work.settled):
        work.settled.clear()
        work = cache.find_pending()
    return store.chains(known=work.settled)


def _closing_tables(health: Health) -> str:
    printed = printed_summary(health.chains, health.store.metadata)
    tables = ("\n".join(describe_selections(health)), printed.rstrip())
    return "\n\n".join(filter(None, tables))


def _closing_lines(result: RunResult, store: Store, seconds: float) -> str:
    reused = f", {result.reused:,} reused" if result.reused else ""
    failed = f", {plural(len(result.failures), 'chain')} FAILED" if result.failures else ""
    lines = [
        f"{plural(result.solved, 'solve')} computed{reused}{failed}, in {clock(seconds)}.",
        f"Results: {result.out}/{Store.RESULTS}",
    ]
    if store.file_size(Store.REPORT):
        lines.append(f"Report: {result.out}/{Store.REPORT}")
    return "\n".join(lines)


@contextmanager
def _explained(store: Store) -> Iterator[None]:
    """Say what to do after each way that a run can be cut short."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(_RESUME)
        raise
    except AbandonedError:
        raise OSError(
            f"Another run has taken over {store.location}, so this one stopped."
        ) from None
    except ConnectionError as error:
        raise ConnectionError(f"{error} {_RESUME}") from error
    except OSError as error:
        if is_disk_full(error):
            message = f"The disk is full at {store.location}. Free some space. {_RESUME}"
            raise OSError(error.errno, message) from None
        raise

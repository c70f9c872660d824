"""Records a plan in its store, and solves its pending work on a cluster."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict, replace
from datetime import UTC, datetime

from tvsweep._cluster.checks import WorkerRequirements
from tvsweep._cluster.existing import existing_pool
from tvsweep._cluster.jobqueue import queue_pool
from tvsweep._cluster.local import process_pool, thread_pool
from tvsweep._cluster.plugin_bundle import packed
from tvsweep._cluster.pool import Pool
from tvsweep._core.metadata import StoredSearch, SweepMetadata
from tvsweep._core.plan import Chain, Plan
from tvsweep._core.settings import ClusterConfig, TrackingConfig, check_cluster
from tvsweep._core.text import plural
from tvsweep._run.currency import describe_assumptions, describe_changes, updated_record
from tvsweep._run.history import package_versions, record_run, without_secrets
from tvsweep._run.inputs import InputWriter
from tvsweep._run.pending_work import PendingWork, announce, check_room, find_pending, jobs_of
from tvsweep._run.progress import Progress
from tvsweep._run.work import ChainWork, most_tasks
from tvsweep._store import ChainReader, Store
from tvsweep._track.tracker import Tracker

_POOLS = {
    "local": process_pool,
    "threads": thread_pool,
    "cuda": process_pool,
    "existing": existing_pool,
}


class PlanRunner:
    """Solves a run's work, in one round or in the many of its searches, on the same workers.

    They are started when there is first work for them, and stay until `stack` is left.
    """

    def __init__(
        self,
        plan: Plan,
        store: Store,
        progress: Progress,
        tracker: Tracker,
        stack: ExitStack,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        self._meanwhile = meanwhile  # as for `Dispatcher`, in each round
        self._plan, self._store, self._progress = plan, store, progress
        self._tracker, self._stack, self._cluster = tracker, stack, check_cluster(plan.cluster)
        self._pool: Pool | None = None
        self._planned: dict[str, int] = {}
        self._tried: set[str] = set()  # the chains of earlier rounds, which may have failed
        self._is_recorded = False

    def search(self) -> Plan:
        """Run the plan's searches, and return it with all their chains."""
        from tvsweep._run.search import run_searches  # only this needs Optuna

        stored, note = self._store.metadata.searches, self._progress.note
        plan = run_searches(self._plan, stored, self._solve_round, self._capacity, note)
        if self._pool is not None:
            self._pool.least_demand = 1
        return plan

    def _capacity(self) -> int:
        return 1 if self._pool is None else self._pool.capacity

    def _solve_round(
        self, chains: Sequence[Chain], searches: Mapping[str, StoredSearch]
    ) -> dict[str, ChainReader]:
        store, plan = self._store, replace(self._plan, chains=tuple(chains))
        record = updated_record(store, self._plan)
        jobs = jobs_of(plan, store, record)
        work = find_pending(jobs, store)
        self.solve(plan, replace(record, searches=searches), work)
        read = store.map(lambda job: work.settled.get(job.name) or store.chain(job.name), jobs)
        return {c.identity: found for c, found in zip(chains, read, strict=True) if found}

    def solve(self, plan: Plan, record: SweepMetadata, work: PendingWork) -> None:
        """Make `record` the sweep's metadata, with the plan in it, and do the work."""
        store, progress, tracker = self._store, self._progress, self._tracker
        self._planned |= work.planned
        jobs = [job for job in work.jobs if job.name not in self._tried]
        work = replace(work, jobs=jobs, planned=dict(self._planned))
        check_room(plan, work, store, progress)
        for line in describe_changes(store.metadata, record):
            progress.note(line)
        if assumption := describe_assumptions(store.metadata, record):
            warnings.warn(assumption, RuntimeWarning, stacklevel=4)
        announce(work, store, progress)
        is_first_work = bool(jobs) and self._pool is None
        if is_first_work:
            self._pool = self._start_pool(jobs)
        record_plan(store, record, self._plan, work)
        if not self._is_recorded:
            self._is_recorded = True
            tracker.start()
        if self._pool is None or not jobs:
            return
        if is_first_work:
            tracker.log(sorted(set(store.names()) - {job.name for job in jobs}))
            solves = plural(sum(job.expected for job in jobs), "solve")
            reused = f" ({work.reused:,} more are already stored)" if work.reused else ""
            later = " The searches will add more." if plan.searches else ""
            chains = plural(len(jobs), "chain")
            progress.note(f"{solves} in {chains}{reused}, on {self._pool.describe()}.{later}")
        self._tried |= {job.name for job in jobs}
        self._dispatch(self._pool, plan, jobs)

    def _start_pool(self, jobs: Sequence[ChainWork]) -> Pool:
        plan, store = self._plan, self._store
        firsts = tuple(chain for search in plan.searches for chain in search.first)
        trials = (
            jobs_of(replace(plan, chains=firsts), store, updated_record(store, plan))
            if firsts
            else []
        )
        models = {job.chain.model for job in (*jobs, *trials)}
        bundle = self._stack.enter_context(packed(plan, models))
        largest = max((*jobs, *trials), key=lambda job: job.memory)
        needs = WorkerRequirements(
            store=largest.store,
            bundle=bundle,
            tasks=max(most_tasks(jobs), most_tasks(trials)),
            memory=largest.memory,
            largest=f"{largest.chain.model} on {largest.chain.image.name}",
            check_memory=plan.limits.get("check_memory", True),
            task_module="tvsweep._run.task",
        )
        pool = self._stack.enter_context(start_pool(self._cluster, needs))
        # Or a queue would take its workers back at the end of each round.
        pool.least_demand = max(1, most_tasks(trials))
        return pool

    def _dispatch(self, pool: Pool, plan: Plan, jobs: Sequence[ChainWork]) -> None:
        from tvsweep._run.dispatch import Dispatcher

        store, progress, log = self._store, self._progress, self._tracker.log
        # Thread workers share this process's warning filters, and change them.
        with progress.following(jobs), warnings.catch_warnings():
            inputs = InputWriter(store, plan)
            Dispatcher(
                pool, store, inputs, progress, lambda name: log([name]), self._meanwhile
            ).run(jobs)


def record_plan(store: Store, before: SweepMetadata, plan: Plan, work: PendingWork) -> None:
    """Store what is known of a run before it solves anything."""
    now, config = datetime.now(UTC).isoformat(timespec="seconds"), without_secrets(plan.config_yaml)
    commit, tracking = record_run(store, plan), TrackingConfig(**plan.tracking)
    store.metadata = before
    plugins = {
        p.name: {"models": p.models, "metrics": [m.name for m in p.metrics]}
        | ({"operators": p.operators} if p.operators else {})
        for p in plan.plugins
    }
    store.update(
        format_version=max(
            [before.format_version, *(j.metadata.format_version for j in work.jobs)]
        ),
        created=before.created or now,
        updated=now,
        versions=package_versions(),
        config=config,
        commit=commit,
        plugins={**before.plugins, **plugins},
        seed=sorted({chain.seed for chain in plan.known_chains}),
        images={**before.images, **{c.image.name: c.image.digest for c in plan.known_chains}},
        swept=sorted({*before.swept, *plan.swept}),
        skipped=[asdict(skipped) for skipped in plan.skipped],
        planned=work.planned,
        test_images=list(before.test_images if plan.tune.test is None else plan.tune.test) or (),
        tracking={key: value for key, value in asdict(tracking).items() if value is not None},
    )
    store.write_file(Store.CONFIG, config.encode())


def start_pool(config: ClusterConfig, needs: WorkerRequirements) -> AbstractContextManager[Pool]:
    """Start the cluster that a config names. On leaving, whatever was started is stopped."""
    return _POOLS.get(config.kind, queue_pool)(config, needs)

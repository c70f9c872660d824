"""Compares a plan with a store, to find what is left to do and whether there is room for it."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple, NoReturn

import numpy as np

import tvsolve
from tvsolve._pipeline_api import stored_pictures
from tvsweep._core.metadata import (
    SHOWN_DIGITS,
    ChainMetadata,
    SweepMetadata,
    code_key,
    image_key,
)
from tvsweep._core.plan import Chain, Plan, PlannedImage, chain_name
from tvsweep._core.text import plural, slug
from tvsweep._planning.capacity import (
    advise_packing,
    check_disk,
    scratch_bytes,
    size_text,
    solve_bytes,
    stored_bytes,
    stored_files,
)
from tvsweep._run.currency import input_name
from tvsweep._run.progress import Progress
from tvsweep._run.scoring import needs_scoring
from tvsweep._run.work import ChainWork, is_inverse, needs_solving, unsound_solves
from tvsweep._store import ChainReader, Store

# Up to this size, every picture's checksum is verified at each run. Beyond it, and on object
# stores, which keep checksums of their own, that would cost more than resuming should.
_CHECKSUM_BYTES = 4 * 2**30
# Verifying a picture is counted as at least this many bytes, which allows about 100,000 of them.
_SMALLEST_PICTURE_BYTES = 40_000
# Copies of the image that a task holds beside the solver's own: inputs, a start, encoded chunks.
_TASK_COPIES = 8
# Below this tolerance, rounding u to float32 could undo its certificate. It is for an image whose
# values are about as large as its contrast; an offset coarsens the rounding in proportion.
_SINGLE_TOL = 1e-6
_as_json = json.JSONEncoder(sort_keys=True).encode
_grid_as_json = lru_cache(256)(_as_json)  # chains share grids, and floats are slow to spell

_NOTABLE_BYTES = 10**9
_INPUT_FILES = 5  # with their folders


@dataclass(frozen=True)
class PendingWork:
    """The part of a plan that a store lacks."""

    jobs: list[ChainWork]  # that need work, longest first
    planned: dict[str, int]  # the number of solves of every chain in the plan, by name
    settled: dict[str, ChainReader]  # the chains that need no work, so that none is read twice
    reused: int  # solves of the plan that the store already holds
    rescored: int = 0  # of those, the ones whose pictures will be scored afresh
    repeated: int = 0  # stored solves that have no pictures, and so are made again to be scored
    # Those that chains with work ahead hold, and that this run is not given.
    absent_metrics: frozenset[str] = frozenset()


class _ChainRemainder(NamedTuple):
    """The work that one chain has left. The fields are those of `PendingWork`."""

    job: ChainWork | None
    reused: int = 0
    rescored: int = 0
    repeated: int = 0
    absent_metrics: frozenset[str] = frozenset()


def jobs_of(plan: Plan, store: Store, sweep: SweepMetadata) -> list[ChainWork]:
    """The work on every chain of the plan, with its place in the store, as if none were solved.

    `sweep` is the store's metadata once the plan is recorded in it.
    """
    chain_names, input_names = _by_identity(store.names()), _by_identity(store.input_names())
    stored_chains = set(chain_names.values())
    size = sum(
        max(4 * chain.image.geometry.size, _SMALLEST_PICTURE_BYTES) * len(chain.lams)
        for chain in plan.chains
    )
    checksums = store.is_local and (plan.arrays != "all" or size <= _CHECKSUM_BYTES)

    def place(name: str, known: dict[str, str]) -> str:
        # The readable part of a name may differ from run to run. The first one stays.
        return known.setdefault(name[-Store.ID_LENGTH :], name)

    metrics = {metric.name: sweep.metrics[metric.name] for metric in plan.metrics}

    # Shared among an image's chains.
    bare: dict[int, PlannedImage] = {}
    memory: dict[tuple[int, str, int | None], int] = {}

    def make_job(chain: Chain) -> ChainWork:
        image, weight = chain.image, chain.tv_weight
        if id(image) not in bare:
            bare[id(image)] = _bare(image)
        if (kind := (id(image), chain.model, chain.tile)) not in memory:
            copies = _TASK_COPIES * 4 * image.geometry.tile(chain.tile).size
            memory[kind] = int(solve_bytes(image, chain.model, chain.tile)) + copies
        released, key = chain.released_identity or "", code_key(chain.model, chain.method)
        is_assumed = sweep.assumed_code.get(f"{key}@{chain.revision}") == chain.code
        if released[: Store.ID_LENGTH] in chain_names and is_assumed:
            chain = replace(chain, identity=released, code=None)
        known = chain_names.get(chain.identity[: Store.ID_LENGTH])
        # The reference of an earlier run serves the chains that this one adds.
        reference = sweep.references.get(image_key(image.name, image.digest), (None, None))
        name = known or place(chain_name(chain, plan.swept), chain_names)
        metadata = _planned_metadata(
            chain,
            plan.arrays,
            source=place(_source_name(image), input_names),
            input=place(_input_name(chain), input_names),
            reference=reference[0],
            reference_digest=reference[1],
            tv_weight=weight and place(input_name(weight, "weight", weight.digest), input_names),
            metrics=metrics,
            **store.layout_fields(
                image.geometry, chain.tile, packed=plan.packed and name not in stored_chains
            ),
        )
        return ChainWork(
            chain=replace(chain, image=bare[id(image)], tv_weight=weight and _bare(weight)),
            store=store,
            name=name,
            metadata=metadata,
            arrays=plan.arrays,
            request=_request(chain, metadata, plan.arrays),
            expected=len(chain.lams),
            memory=memory[kind],
            checksums=checksums,
        )

    return [make_job(chain) for chain in plan.chains]


def _planned_metadata(chain: Chain, arrays: str, **placed: Any) -> ChainMetadata:
    """The metadata of a chain when work on it begins. `placed` has its place in the store."""
    image, units = chain.image, chain.image.units
    needs_double = chain.tol < _SINGLE_TOL * (1 + abs(units.offset) / units.scale)
    shown = chain.code or chain.revision
    edition = {"model.revision": shown[:SHOWN_DIGITS]} if shown else {}
    return ChainMetadata(
        identity=chain.identity,
        image=image.name,
        image_digest=image.digest,
        degrade=chain.degradation.name,
        degrade_params=dict(chain.degradation.params),
        plain=chain.degradation.plain,
        is_inverse=is_inverse(chain),
        seed=chain.seed,
        model=chain.model,
        params=dict(chain.params),
        method=chain.method,
        step=chain.step,
        method_params=dict(chain.method_params),
        bounds=chain.bounds or (),
        revision=chain.revision,
        code=chain.code,
        files=chain.files,
        labels={**chain.labels, **edition},
        typed=chain.typed,
        spacing=image.geometry.spacing or (),
        position=image.position,
        missing=image.missing,
        units=tuple(units) if units != tvsolve.Units() else (),
        provenance=image.provenance,
        dtype="float64" if needs_double else "float32",
        pictures=[] if arrays == "none" else stored_pictures(chain.model, chain.params),
        other={k: v for k, v in chain.params.items() if isinstance(v, str | int | float)},
        **placed,
    )


def find_pending(jobs: Sequence[ChainWork], store: Store) -> PendingWork:
    """Compare jobs with a locked store. Lost attributes are rebuilt, and damaged inputs deleted."""
    stored_chains, settled = {*store.names()}, dict[str, ChainReader]()
    needed = list(
        {name for job in jobs for name in job.metadata.input_groups} & {*store.input_names()}
    )
    faults = store.read_faults()
    usable = set(compress(needed, store.map(store.input_is_sound, needed))) - {*faults.inputs}
    for name in {*needed} - usable:
        store.delete_input(name)
    if {*faults.inputs} & {*needed}:
        store.write_faults(replace(faults, inputs=sorted({*faults.inputs} - {*needed})))

    def remaining(job: ChainWork) -> _ChainRemainder:
        if job.name in faults.solves:
            store.discard_damaged_attributes(job.name)
            job = replace(job, checksums=True, faulty=faults.solves[job.name])
        stored = store.checked_chain(job.name, job.metadata) if job.name in stored_chains else None
        if stored is None:
            return _ChainRemainder(job)
        left = _compare(job, stored, has_inputs=job.metadata.input_groups <= usable)
        if left.job is None:
            settled[job.name] = stored.compact(store.metadata)
        return left

    left = store.map(remaining, jobs)
    return PendingWork(
        jobs=sorted((each.job for each in left if each.job), key=lambda job: -job.cost),
        planned={job.name: job.expected for job in jobs},
        settled=settled,
        reused=sum(each.reused for each in left),
        rescored=sum(each.rescored for each in left),
        repeated=sum(each.repeated for each in left),
        absent_metrics=frozenset(name for each in left for name in each.absent_metrics),
    )


def _compare(job: ChainWork, stored: ChainReader, *, has_inputs: bool) -> _ChainRemainder:
    sound = ~unsound_solves(stored, job)
    indices = stored.indices(job.chain.lams)[~needs_solving(stored, job.chain.lams, job)]
    held, metrics = indices[sound[indices]].tolist(), job.metadata.metrics
    unscored = set[int]()
    if metrics or job.metadata.reference or stored.metadata.reference:
        wanted = stored.metadata.updated_by(job.metadata)
        unscored = {
            k for k in np.flatnonzero(sound).tolist() if needs_scoring(stored, k, wanted, metrics)
        }
    blind = unscored - {*np.flatnonzero(stored.has_pictures).tolist()} if unscored else set()
    repeated, rescored = len(blind.intersection(held)), len(unscored - blind)
    reused = len(held) - repeated
    has_files = {key: tuple(file) for key, file in stored.metadata.files.items()} == job.chain.files
    is_mended = not (job.faulty is not None and stored.file_faults())
    if (
        has_inputs
        and has_files
        and is_mended
        and sound.all()
        and not rescored
        and stored.meets(job.request)
    ):
        return _ChainRemainder(None, reused)
    absent = frozenset(stored.metadata.user_metrics) - set(metrics)
    job = replace(job, expected=job.expected - reused)
    return _ChainRemainder(job, reused, rescored, repeated, absent)


def _by_identity(names: Iterable[str]) -> dict[str, str]:
    return {name[-Store.ID_LENGTH :]: name for name in names}


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[: Store.ID_LENGTH]


def _source_name(image: PlannedImage) -> str:
    return f"{slug(image.name)}-{image.digest[: Store.ID_LENGTH]}"


def _input_name(chain: Chain) -> str:
    image, degradation = chain.image, chain.degradation
    if degradation.name == "none":
        return _source_name(image)
    identity = image.digest, degradation.name, dict(degradation.params), chain.seed
    return input_name(image, degradation.name, *identity)


def _request(chain: Chain, metadata: ChainMetadata, arrays: str) -> str:
    solving = (chain.tol, chain.max_iter, arrays, *(["trace"] if chain.trace else []))
    choosing = (chain.rule.settings(), chain.stop_early, chain.refine)
    # A file that has only moved asks for nothing new.
    origin = {key: value for key, value in chain.image.provenance.items() if key != "source"}
    about = (chain.image.name, dict(chain.labels), origin, metadata.optional_attrs())
    # The digest of ((lams, *solving), choosing, about), which stores hold.
    rest = _as_json((solving, choosing, about)).removeprefix("[[")
    return _hash(f"[[{_grid_as_json(chain.lams)}, {rest}")


def _bare(image: PlannedImage) -> PlannedImage:
    return replace(image, load=_not_on_workers)


def _not_on_workers() -> NoReturn:
    raise RuntimeError("A job's pixels are read from the store.")


def check_room(plan: Plan, work: PendingWork, store: Store, progress: Progress) -> None:
    """Refuse a run that the disk cannot hold, and speak of one that is merely large."""
    stored_inputs = set(store.input_names())
    shares = ((job.chain, job.expected / len(job.chain.lams)) for job in work.jobs)
    results = sum(stored_bytes(chain, plan.arrays) * share for chain, share in shares)
    new_inputs = {
        name: 4 * job.chain.image.geometry.size
        for job in work.jobs
        for name in job.metadata.input_groups - stored_inputs
    }
    scratch = max((scratch_bytes(job.chain) for job in work.jobs), default=0)
    needed = int(results) + sum(new_inputs.values()) + scratch
    stored_chains = set(store.names())
    new = [job for job in work.jobs if job.name not in stored_chains]
    files = sum(stored_files(job.chain, plan.arrays, packed=job.metadata.is_packed) for job in new)
    if store.is_local:
        check_disk(plan, store.location, needed, files + _INPUT_FILES * len(new_inputs))
    if not any(job.metadata.is_packed for job in new) and (advice := advise_packing(files)):
        progress.note(advice)
    if needed > _NOTABLE_BYTES:
        remedy = " With store.arrays=selected, it keeps only the pictures of each selected λ."
        progress.note(
            f"This run will store up to {size_text(needed)}."
            + (remedy if plan.arrays == "all" else "")
        )


def announce(work: PendingWork, store: Store, progress: Progress) -> None:
    """Say what becomes of the scores of solves that are already stored."""
    if work.rescored:
        progress.note(f"Scoring the stored pictures of {plural(work.rescored, 'solve')}.")
    if work.repeated:
        progress.note(
            f"Repeating {plural(work.repeated, 'solve')} in order to score them, "
            "since store.arrays left their pictures out."
        )
    for name in sorted(work.absent_metrics):
        file = store.metadata.plugin_of("metrics", name)
        remedy = f"Add --plugin {file}" if file else "Pass it in metrics= again"
        warnings.warn(
            f"This sweep has the metric {name}, and this run does not, so what it computes gets "
            f"NaN there. {remedy} to fill that in.",
            RuntimeWarning,
            stacklevel=4,
        )

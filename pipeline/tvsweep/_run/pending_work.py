"""Compares a plan with a store, to find what is left to do and whether there is room for it."""

from __future__ import annotations

import hashlib
import json
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from tvsweep._core.plan import Chain, Image, Plan
from tvsweep._core.text import chain_name, plural, slug
from tvsweep._planning.capacity import (
    advise_packing,
    check_disk,
    scratch_bytes,
    size_text,
    solve_bytes,
    solved_shape,
    stored_bytes,
    stored_files,
)
from tvsweep._run.progress import Progress
from tvsweep._run.scoring import is_scored, needs_scoring
from tvsweep._run.work import ChainWork, needs_solving
from tvsweep._store import Store, inputs
from tvsweep._store.backend import REMOTE_READERS, StorageBackend
from tvsweep._store.chain_state import Group, read_group
from tvsweep._store.layout import ID_LENGTH, INPUTS, metric_names
from tvsweep._store.rebuild import rebuild_attributes

# Up to this size, every picture's checksum is verified at each run. Beyond it, and on object
# stores, which keep checksums of their own, that would cost more than resuming should.
_CHECKSUM_BYTES = 4 * 2**30
# Verifying a picture is counted as at least this many bytes, which allows about 100,000 of them.
_SMALLEST_PICTURE_BYTES = 40_000
# Copies of the image that a task holds beside the solver's own: inputs, a start, encoded chunks.
_TASK_COPIES = 8
_as_json = json.JSONEncoder(sort_keys=True).encode
_grid_as_json = lru_cache(256)(_as_json)  # chains share grids, and floats are slow to spell

_NOTABLE_BYTES = 10**9
_INPUT_FILES = 5  # with their folders


@dataclass(frozen=True)
class PendingWork:
    jobs: list[ChainWork]  # that need work, longest first
    planned: dict[str, int]  # the number of solves of every chain in the plan, by name
    settled: dict[str, Group]  # the chains that need no work, so that none is read twice
    reused: int  # solves of the plan that the store already holds
    rescored: int = 0  # of those, the ones whose pictures will be scored afresh
    repeated: int = 0  # stored solves that have no pictures, and so are made again to be scored
    # Those that chains with work ahead hold, and that this run is not given.
    absent_metrics: frozenset[str] = frozenset()


class _Left(NamedTuple):
    """What one chain has left to do. The fields are those of `PendingWork`."""

    job: ChainWork | None
    reused: int = 0
    rescored: int = 0
    repeated: int = 0
    absent_metrics: frozenset[str] = frozenset()


def jobs_of(plan: Plan, store: Store) -> list[ChainWork]:
    """Every chain of the plan, with its place in the store, as if none of it were solved."""
    folder = store.folder
    chain_names, input_names = _by_identity(store.names()), _by_identity(store.input_names())
    stored_chains = set(chain_names.values())
    size = sum(
        max(4 * math.prod(chain.image.shape), _SMALLEST_PICTURE_BYTES) * len(chain.lams)
        for chain in plan.chains
    )
    checksums = folder.is_local and (plan.arrays != "all" or size <= _CHECKSUM_BYTES)

    def place(name: str, known: dict[str, str]) -> str:
        # The readable part of a name may differ from run to run. The first one stays.
        return known.setdefault(name[-ID_LENGTH:], name)

    def place_beside(image: Image, kind: str, digest: str | None) -> str | None:
        return digest and place(f"{slug(image.name)}-{kind}-{_digest(kind, digest)}", input_names)

    metrics = {m.name: {"better": m.better, "revision": m.revision} for m in plan.metrics}

    # Shared among an image's chains.
    bare: dict[int, Image] = {}
    memory: dict[tuple[int, str, int | None], int] = {}

    def make_job(chain: Chain) -> ChainWork:
        image, weight = chain.image, chain.tv_weight
        if id(image) not in bare:
            bare[id(image)] = _bare(image)
        if (kind := (id(image), chain.model, chain.tile)) not in memory:
            copies = _TASK_COPIES * 4 * math.prod(solved_shape(image, chain.tile))
            memory[kind] = int(solve_bytes(image, chain.model, chain.tile)) + copies
        known = chain_names.get(chain.identity[:ID_LENGTH])
        name = known or place(chain_name(chain, plan.swept), chain_names)
        job = ChainWork(
            chain=replace(chain, image=bare[id(image)], tv_weight=weight and _bare(weight)),
            folder=folder,
            name=name,
            source=place(_source_name(image), input_names),
            input=place(_input_name(chain), input_names),
            reference=place_beside(image, "reference", image.reference),
            tv_weight=place_beside(weight, "weight", weight.digest) if weight else None,
            metrics=metrics,
            arrays=plan.arrays,
            packed=store.is_packed or (plan.packed and name not in stored_chains),
            request="",
            expected=len(chain.lams),
            memory=memory[kind],
            checksums=checksums,
        )
        return replace(job, request=_request(job))

    return [make_job(chain) for chain in plan.chains]


def survey(jobs: Sequence[ChainWork], store: Store) -> PendingWork:
    """Lost attributes are rebuilt, and damaged inputs deleted. The caller holds the lock."""
    folder, stored_chains, stored_inputs = store.folder, {*store.names()}, {*store.input_names()}

    def input_is_usable(name: str) -> bool:
        return name in stored_inputs and _keep_if_sound(folder, name)

    def remaining(job: ChainWork) -> _Left:
        if job.name not in stored_chains:
            return _Left(job)
        group = read_group(folder, job.name, verify=True)
        if group is None and rebuild_attributes(folder, job.name, job.attributes()):
            group = read_group(folder, job.name, verify=True)
        has_inputs = all(usable[name] for name in job.input_groups)
        if group is None:
            return _Left(job)
        as_stored = group.for_reading()
        left = _compare(job, group, has_inputs=has_inputs)
        if left.job is None:
            settled[job.name] = as_stored
        return left

    settled: dict[str, Group] = {}
    needed = list({name for job in jobs for name in job.input_groups})
    with ThreadPoolExecutor(REMOTE_READERS) as pool:
        apply: Callable[..., Iterable[Any]] = map if folder.is_local else pool.map
        usable = dict(zip(needed, apply(input_is_usable, needed), strict=True))
        left: list[_Left] = list(apply(remaining, jobs))
    return PendingWork(
        jobs=sorted((each.job for each in left if each.job), key=lambda job: -job.cost),
        planned={job.name: job.expected for job in jobs},
        settled=settled,
        reused=sum(each.reused for each in left),
        rescored=sum(each.rescored for each in left),
        repeated=sum(each.repeated for each in left),
        absent_metrics=frozenset(name for each in left for name in each.absent_metrics),
    )


def _compare(job: ChainWork, group: Group, *, has_inputs: bool) -> _Left:
    damaged = group.damaged_slots(checksums=job.checksums)
    settled = has_inputs and not damaged and _is_settled(group, job)
    group.columns["done"][damaged] = False
    absent = frozenset(metric_names(group.attrs)) - set(job.metrics)
    group.attrs |= job.optional_attributes()  # in memory alone: the scores that will be wanted
    held = (~needs_solving(group, job.chain.lams, job.chain, job.arrays)).tolist()
    lams = list(compress(job.chain.lams, held))
    slots = group.finished() if is_scored(group, job.metrics) else ()
    unscored = {slot for slot in slots if needs_scoring(group, slot, job.metrics)}
    blind = {slot for slot in unscored if not group.columns["stored_bytes"][slot]}
    repeated = sum(group.slot_of(lam) in blind for lam in lams) if blind else 0
    rescored, reused = len(unscored - blind), len(lams) - repeated
    if settled and not rescored:
        return _Left(None, reused)
    job = replace(job, expected=job.expected - reused)
    return _Left(job, reused, rescored, repeated, absent)


def _is_settled(group: Group, job: ChainWork) -> bool:
    if group.attrs["request"] != job.request or group.attrs["state"] != "finished":
        return False
    if group.journalled or group.attrs["solves"] != np.count_nonzero(group.columns["done"]):
        return False
    return not group.files.outdated_documents()


def _keep_if_sound(folder: StorageBackend, name: str) -> bool:
    sound = inputs.input_is_sound(folder, name)
    if not sound:
        folder.delete_tree(f"{INPUTS}/{name}")
    return sound


def _by_identity(names: Iterable[str]) -> dict[str, str]:
    return {name[-ID_LENGTH:]: name for name in names}


def _digest(*values: Any) -> str:
    return _hash(_as_json(values))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:ID_LENGTH]


def _source_name(image: Image) -> str:
    return f"{slug(image.name)}-{image.digest[:ID_LENGTH]}"


def _input_name(chain: Chain) -> str:
    image, degradation = chain.image, chain.degradation
    if degradation.name == "none":
        return _source_name(image)
    identity = _digest(image.digest, degradation.name, dict(degradation.params), chain.seed)
    return f"{slug(image.name)}-{slug(degradation.name)}-{identity}"


def _request(job: ChainWork) -> str:
    chain = job.chain
    solving = (chain.tol, chain.max_iter, job.arrays)
    choosing = (chain.rule.settings(), chain.stop_early, chain.refine)
    # A file that has only moved asks for nothing new.
    origin = {key: value for key, value in chain.image.provenance.items() if key != "source"}
    about = (chain.image.name, dict(chain.labels), origin, job.optional_attributes())
    # The digest of ((lams, *solving), choosing, about), which stores hold.
    rest = _as_json((solving, choosing, about)).removeprefix("[[")
    return _hash(f"[[{_grid_as_json(chain.lams)}, {rest}")


def _bare(image: Image) -> Image:
    return replace(image, load=_not_on_workers)


def _not_on_workers() -> NoReturn:
    raise RuntimeError("A job's pixels are read from the store.")


def check_room(plan: Plan, work: PendingWork, store: Store, progress: Progress) -> None:
    """Refuse a run that the disk cannot hold, and speak of one that is merely large."""
    stored_inputs = set(store.input_names())
    shares = ((job.chain, job.expected / len(job.chain.lams)) for job in work.jobs)
    results = sum(stored_bytes(chain, plan.arrays) * share for chain, share in shares)
    new_inputs = {
        name: 4 * math.prod(job.chain.image.shape)
        for job in work.jobs
        for name in job.input_groups - stored_inputs
    }
    scratch = max((scratch_bytes(job.chain) for job in work.jobs), default=0)
    needed = int(results) + sum(new_inputs.values()) + scratch
    stored_chains = set(store.names())
    new = [job for job in work.jobs if job.name not in stored_chains]
    files = sum(stored_files(job.chain, plan.arrays, packed=job.packed) for job in new)
    if store.folder.is_local:
        check_disk(plan, store.folder.location, needed, files + _INPUT_FILES * len(new_inputs))
    if not any(job.packed for job in new) and (advice := advise_packing(files)):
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
        file = store.plugin_of("metrics", name)
        remedy = f"Add --plugin {file}" if file else "Pass it in metrics= again"
        warnings.warn(
            f"This sweep has the metric {name}, and this run does not, so what it computes gets "
            f"NaN there. {remedy} to fill that in.",
            RuntimeWarning,
            stacklevel=4,
        )

"""Comparing a plan with a store, to find what is left to do."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any, NoReturn

from tvsweep._names import chain_name, slug
from tvsweep._plan import Chain, Image, Plan
from tvsweep._run.job import Job, needs_solving
from tvsweep._store import Store, inputs
from tvsweep._store.columns import Group, read_group
from tvsweep._store.folder import Folder
from tvsweep._store.layout import COLUMNS, ID_LENGTH, INPUTS

# Up to this size, every picture's checksum is verified at each run. Beyond it, and on object
# stores, which keep checksums of their own, that would cost more than resuming should.
_CHECKSUM_BYTES = 4 * 2**30


@dataclass(frozen=True)
class Survey:
    jobs: list[Job]  # that need work, longest first
    planned: dict[str, int]  # the number of solves of every chain in the plan, by name
    reused: int  # solves of the plan that the store already holds


class Sources:
    """Puts each image in the store once, just before the first chain that needs it."""

    def __init__(self, store: Store, plan: Plan) -> None:
        self._folder = store.folder
        self._images = {chain.image.digest: chain.image for chain in plan.chains}
        self._stored = set(store.input_names())

    def provide(self, job: Job) -> None:
        if job.source in self._stored:
            return
        image = self._images[job.chain.image.digest]
        scene = image.load()
        arrays = {"f": scene.pixels} | ({} if scene.cartoon is None else {"cartoon": scene.cartoon})
        attrs = {
            "name": image.name,
            "digest": image.digest,
            "shape": list(image.shape),
            "provenance": dict(image.provenance),
        }
        inputs.write_input(self._folder, job.source, arrays, attrs)
        self._stored.add(job.source)


def survey(plan: Plan, store: Store) -> Survey:
    """Damaged inputs are deleted, so that they are written afresh. The caller holds the lock."""
    folder = store.folder
    chain_names, input_names = _by_identity(store.names()), _by_identity(store.input_names())
    stored_chains = set(chain_names.values())
    stored_inputs = set(input_names.values())
    size = sum(4 * math.prod(c.image.shape) * len(c.lams) for c in plan.chains)
    checksums = folder.is_local and (plan.arrays != "all" or size <= _CHECKSUM_BYTES)

    def place(name: str, known: dict[str, str]) -> str:
        # The readable part of a name may differ from run to run. The first one stays.
        return known.setdefault(name[-ID_LENGTH:], name)

    jobs = [
        Job(
            chain=replace(chain, image=replace(chain.image, load=_not_on_workers, provenance={})),
            folder=folder,
            name=place(chain_name(chain, plan.swept), chain_names),
            source=place(_source_name(chain.image), input_names),
            input=place(_input_name(chain), input_names),
            arrays=plan.arrays,
            request=_request(chain, plan.arrays),
            expected=len(chain.lams),
            checksums=checksums,
        )
        for chain in plan.chains
    ]
    shapes = {name: job.chain.image.shape for job in jobs for name in (job.source, job.input)}

    def input_is_usable(name: str) -> bool:
        return name in stored_inputs and _keep_if_sound(folder, name, shapes[name])

    def remaining(job: Job) -> tuple[Job | None, int]:
        """The work that is left, if any, and the number of solves that need not be repeated."""
        group = read_group(folder, job.name, COLUMNS) if job.name in stored_chains else None
        if group is None:
            return job, 0
        damaged = group.damaged_slots(checksums=checksums)
        sound = not damaged and usable[job.source] and usable[job.input]
        settled = sound and _is_settled(group, job)
        group.columns["done"][damaged] = False
        missing = sum(needs_solving(group, lam, job.chain, job.arrays) for lam in job.chain.lams)
        return None if settled else replace(job, expected=missing), job.expected - missing

    with ThreadPoolExecutor(1 if folder.is_local else 8) as pool:
        usable = dict(zip(shapes, pool.map(input_is_usable, shapes), strict=True))
        left = list(pool.map(remaining, jobs))
    pending = sorted((job for job, _ in left if job is not None), key=lambda job: -job.cost)
    planned = {job.name: job.expected for job in jobs}
    return Survey(pending, planned, sum(stored for _, stored in left))


def _is_settled(group: Group, job: Job) -> bool:
    if group.attrs["request"] != job.request or group.attrs["state"] != "finished":
        return False
    if group.journalled or group.attrs["solves"] != len(group.finished()):
        return False
    documents = {f"{group.path}/{key}": data for key, data in group.array_documents().items()}
    return group.folder.get_many(documents) == documents


def _keep_if_sound(folder: Folder, name: str, shape: tuple[int, ...]) -> bool:
    sound = inputs.input_is_sound(folder, name, shape)
    if not sound:
        folder.delete_tree(f"{INPUTS}/{name}")
    return sound


def _by_identity(names: Iterable[str]) -> dict[str, str]:
    return {name[-ID_LENGTH:]: name for name in names}


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:ID_LENGTH]


def _source_name(image: Image) -> str:
    return f"{slug(image.name)}-{image.digest[:ID_LENGTH]}"


def _input_name(chain: Chain) -> str:
    image, degradation = chain.image, chain.degradation
    if degradation.name == "none":
        return _source_name(image)
    identity = _digest(image.digest, degradation.name, dict(degradation.params), chain.seed)
    return f"{slug(image.name)}-{slug(degradation.name)}-{identity}"


def _request(chain: Chain, arrays: str) -> str:
    solving = (chain.lams, chain.tol, chain.max_iter, arrays)
    choosing = (asdict(chain.rule), chain.stop_early, chain.refine)
    return _digest(solving, choosing, chain.image.name, dict(chain.labels))


def _not_on_workers() -> NoReturn:
    raise RuntimeError("A job's pixels are read from the store.")

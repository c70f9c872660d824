"""The images that a chain needs: the driver puts them in the store, and workers read them there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from tvsweep._core.degrade import degrade
from tvsweep._core.plan import Image, Plan
from tvsweep._core.regions import Sliceable
from tvsweep._run.work import ChainWork, Task
from tvsweep._store import Store, inputs
from tvsweep._store.chunks import DamagedError


class Sources:
    """Puts each image in the store once, just before the first chain that needs it."""

    def __init__(self, store: Store, plan: Plan) -> None:
        self._folder = store.folder
        self._chains = {chain.identity: chain for chain in plan.chains}
        self._stored = set(store.input_names())

    def provide(self, job: ChainWork) -> None:
        chain = self._chains[job.chain.identity]
        image, scene = chain.image, cache(chain.image.load)
        if self._lacks(job.source):
            self._write(job, job.source, image, f=scene().pixels, cartoon=scene().cartoon)
        if job.reference and self._lacks(job.reference):
            about = {"name": f"reference of {image.name}", "digest": image.reference}
            self._write(job, job.reference, image, about, f=scene().reference)
        if job.tv_weight and chain.tv_weight and self._lacks(job.tv_weight):
            self._write(job, job.tv_weight, chain.tv_weight, f=chain.tv_weight.load().pixels)
        if chain.tile and self._lacks(job.input):  # noise is drawn in one sequence, not by tiles
            _write_degraded(job, inputs.stored(self._folder, job.source))
            self._stored.add(job.input)

    def _lacks(self, name: str) -> bool:
        return name not in self._stored

    def _write(
        self,
        job: ChainWork,
        name: str,
        image: Image,
        about: Mapping[str, Any] | None = None,
        **arrays: Sliceable | None,
    ) -> None:
        own = {"name": image.name, "digest": image.digest, "provenance": dict(image.provenance)}
        known = {variable: array for variable, array in arrays.items() if array is not None}
        inputs.write_input(self._folder, name, known, image.axes, about or own, job.chain.tile)
        self._stored.add(name)


@dataclass(frozen=True)
class Inputs:
    """A worker's copy of a chain's images. With tiles they are `Lazy`, and can be pickled."""

    f: Sliceable
    clean: Sliceable | None  # the user's reference, or else the image before degradation
    cartoon: Sliceable | None
    tv_weight: Sliceable | None


# Chains of one image tend to follow one another. One entry bounds what an idle worker holds.
_latest: dict[tuple[str | None, ...], Inputs] = {}


def load_inputs(task: Task, reference: str | None) -> Inputs:
    """`reference` is the group that the chain is scored against, perhaps since an earlier run."""
    if task.job.chain.tile:
        return stored_inputs(task.job, reference)
    key = (task.token, task.job.input, reference, task.job.tv_weight)
    if (found := _latest.get(key)) is None:
        _latest.clear()
        found = _latest[key] = stored_inputs(task.job, reference)
    return found


def stored_inputs(job: ChainWork, reference: str | None) -> Inputs:
    folder = job.folder

    def held(image: Sliceable | None) -> Sliceable | None:
        return image if job.chain.tile or image is None else image[()]

    f, clean = held(inputs.stored(folder, job.source)), None
    if job.input != job.source:
        # The stored noise wins over a fresh draw, which another NumPy could make differently.
        is_stored = inputs.input_attributes(folder, job.input) is not None
        clean, f = (
            f,
            held(inputs.stored(folder, job.input)) if is_stored else _write_degraded(job, f),
        )
    if reference is not None:
        try:
            clean = held(inputs.stored(folder, reference))
        except DamagedError:
            raise DamagedError("The stored reference is damaged. Give --reference again.") from None
    weight = held(inputs.stored(folder, job.tv_weight)) if job.tv_weight else None
    return Inputs(f, clean, held(inputs.stored_cartoon(folder, job.source)), weight)


def _write_degraded(job: ChainWork, given: Sliceable) -> Sliceable:
    chain, image = job.chain, job.chain.image
    f = degrade(given, chain.degradation, chain.seed, image.digest, image.axes)
    attrs = {
        "source": job.source,
        "degrade": chain.degradation.name,
        "degrade_params": dict(chain.degradation.params),
        "seed": chain.seed,
    }
    inputs.write_input(job.folder, job.input, {"f": f}, image.axes, attrs, chain.tile)
    return f

"""The images that a chain needs: the driver puts them in the store, and workers read them there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from tvsweep._degrade import degrade
from tvsweep._plan import Image, Plan
from tvsweep._run.job import Job, Task
from tvsweep._store import Store, inputs
from tvsweep._store.chunks import DamagedError
from tvsweep._store.pixels import Pixels


class Sources:
    """Puts each image in the store once, just before the first chain that needs it."""

    def __init__(self, store: Store, plan: Plan) -> None:
        self._folder = store.folder
        self._chains = {chain.identity: chain for chain in plan.chains}
        self._stored = set(store.input_names())

    def provide(self, job: Job) -> None:
        chain = self._chains[job.chain.identity]
        image, scene = chain.image, cache(chain.image.load)
        if self._lacks(job.source):
            self._write(job.source, image, f=scene().pixels, cartoon=scene().cartoon)
        if job.reference and self._lacks(job.reference):
            about = {"name": f"reference of {image.name}", "digest": image.reference}
            self._write(job.reference, image, about, f=scene().reference)
        if job.tv_weight and chain.tv_weight and self._lacks(job.tv_weight):
            self._write(job.tv_weight, chain.tv_weight, f=chain.tv_weight.load().pixels)

    def _lacks(self, name: str) -> bool:
        return name not in self._stored

    def _write(
        self,
        name: str,
        image: Image,
        about: Mapping[str, Any] | None = None,
        **arrays: np.ndarray | None,
    ) -> None:
        own = {"name": image.name, "digest": image.digest, "provenance": dict(image.provenance)}
        known = {variable: array for variable, array in arrays.items() if array is not None}
        inputs.write_input(self._folder, name, known, image.axes, about or own)
        self._stored.add(name)


@dataclass(frozen=True)
class Inputs:
    """A worker's copy of a chain's images."""

    f: np.ndarray
    clean: np.ndarray | None  # the user's reference, or else the image before degradation
    cartoon: np.ndarray | None
    tv_weight: np.ndarray | None


# Chains of one image tend to follow one another. One entry bounds what an idle worker holds.
_latest: dict[tuple[str | None, ...], Inputs] = {}


def load_inputs(task: Task, reference: str | None) -> Inputs:
    """`reference` is the group that the chain is scored against, perhaps since an earlier run."""
    key = (task.token, task.job.input, reference, task.job.tv_weight)
    if (found := _latest.get(key)) is None:
        _latest.clear()
        found = _latest[key] = _read(task.job, reference)
    return found


def _read(job: Job, reference: str | None) -> Inputs:
    folder, pixels = job.folder, Pixels(job.chain.image.shape, job.chain.image.axes)
    given = inputs.read_input(folder, job.source, pixels)
    f, clean = (given, None) if job.input == job.source else (_degraded(job, given, pixels), given)
    if reference is not None:
        try:
            clean = inputs.read_input(folder, reference, pixels)
        except DamagedError:
            raise DamagedError("The stored reference is damaged. Give --reference again.") from None
    weight = inputs.read_weight(folder, job.tv_weight, pixels) if job.tv_weight else None
    return Inputs(f, clean, inputs.read_cartoon(folder, job.source, pixels), weight)


def _degraded(job: Job, given: np.ndarray, pixels: Pixels) -> np.ndarray:
    # The stored noise wins over a fresh draw, which another NumPy could make differently.
    if inputs.input_attributes(job.folder, job.input) is not None:
        return inputs.read_input(job.folder, job.input, pixels)
    chain, image = job.chain, job.chain.image
    f = np.asarray(
        degrade(given, chain.degradation, chain.seed, image.digest, image.axes), np.float32
    )
    attrs = {
        "source": job.source,
        "degrade": chain.degradation.name,
        "degrade_params": dict(chain.degradation.params),
        "seed": chain.seed,
    }
    inputs.write_input(job.folder, job.input, {"f": f}, image.axes, attrs)
    return f

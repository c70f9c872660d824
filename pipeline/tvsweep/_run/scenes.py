"""A worker's copy of the images that a chain needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tvsweep._degrade import degrade
from tvsweep._run.job import Task
from tvsweep._store import inputs


@dataclass(frozen=True)
class Inputs:
    f: np.ndarray
    clean: np.ndarray | None
    cartoon: np.ndarray | None


# Chains of one image tend to follow one another. One entry bounds what an idle worker holds.
_latest: dict[tuple[str, str], Inputs] = {}


def load_inputs(task: Task) -> Inputs:
    key = (task.token, task.job.input)
    if (found := _latest.get(key)) is None:
        _latest.clear()
        found = _latest[key] = _read(task)
    return found


def _read(task: Task) -> Inputs:
    job, chain = task.job, task.job.chain
    folder, image = job.folder, chain.image
    pixels = inputs.read_input(folder, job.source, "f", image.shape)
    cartoon = inputs.read_cartoon(folder, job.source, image.shape)
    if job.input == job.source:
        return Inputs(pixels, None, cartoon)
    # The stored noise wins over a fresh draw, which another NumPy could make differently.
    if inputs.input_attributes(folder, job.input) is not None:
        return Inputs(inputs.read_input(folder, job.input, "f", image.shape), pixels, cartoon)
    f = np.asarray(degrade(pixels, chain.degradation, chain.seed, image.digest), np.float32)
    attrs = {
        "source": job.source,
        "degrade": chain.degradation.name,
        "degrade_params": dict(chain.degradation.params),
        "seed": chain.seed,
        "shape": list(image.shape),
    }
    inputs.write_input(folder, job.input, {"f": f}, attrs)
    return Inputs(f, pixels, cartoon)

"""Moving arrays between the store, which is on the host, and where a task computes."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from tvsweep._cluster.gpu import GpuError, blaming_the_gpu, prove, trial_image
from tvsweep._run.job import Task, is_direct
from tvsweep._store.chain import axes_option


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

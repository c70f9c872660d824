"""Moving arrays between the store, which is on the host, and where a task computes."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np


class Device:
    """The CPU, or the worker's current CuPy device."""

    def __init__(self, *, gpu: bool) -> None:
        self._cupy = import_module("cupy") if gpu else None

    def put(self, array: np.ndarray | None) -> Any:
        return array if array is None or self._cupy is None else self._cupy.asarray(array)

    def get(self, array: Any) -> np.ndarray:
        return array if self._cupy is None else self._cupy.asnumpy(array)

    @staticmethod
    def name(array: Any) -> str:
        """Taken from the result itself, so that it cannot claim a device that was not used."""
        device = array.device
        return f"cuda:{device.id}" if hasattr(device, "id") else str(device)

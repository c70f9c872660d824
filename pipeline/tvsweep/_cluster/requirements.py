"""What a run asks of its workers."""

from __future__ import annotations

from dataclasses import dataclass

from tvsweep._cluster.plugin_bundle import PluginBundle
from tvsweep._errors import InputError
from tvsweep._store.folder import StorageBackend


@dataclass(frozen=True)
class WorkerRequirements:
    """Each worker is checked against these before it is given a task."""

    folder: StorageBackend
    token: str
    bundle: PluginBundle
    tasks: int  # the most that can run at once
    memory: int  # bytes for the largest task
    largest: str  # that task, in words
    check_memory: bool
    task_module: str = "tvsweep"  # which a local worker imports while it starts

    def require_memory(self, limit: float, remedy: str) -> None:
        if self.check_memory and self.memory > limit:
            raise InputError(
                f"{self.largest} needs about {self.memory / 1e9:.3g} GB of memory, and a worker "
                f"has {limit / 1e9:.3g} GB.\n{remedy}, use image.shrink or image.crop, or go on "
                "with limits.check_memory=false."
            )

"""The requirements of a run, and the checks that each worker passes before it gets work."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from tvsweep._cluster.gpu import gpu_fault
from tvsweep._cluster.plugin_bundle import PluginBundle, unpack
from tvsweep._core.errors import AbandonedError, InputError, clause
from tvsweep._store import Store

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class WorkerRequirements:
    """The requirements that each worker is checked against before it is given a task."""

    store: Store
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


def check_scheduler(client: Client) -> None:
    """The scheduler unpickles each task, so it needs this package too."""
    try:
        found = client.run_on_scheduler(versions)
    except Exception as error:
        raise _not_installed("The scheduler", error) from None
    _compare("The scheduler", found)


def check_workers(
    client: Client, addresses: list[str], with_gpu: set[str], needs: WorkerRequirements
) -> dict[str, str | None]:
    """The workers that passed, each with what is wrong with its GPU.

    One that has gone is left out, and one that is unfit raises.
    """
    answers = client.run(versions, workers=addresses, on_error="return")
    passed = set()
    for address, answer in answers.items():
        if isinstance(answer, OSError):
            continue
        if isinstance(answer, BaseException):
            raise _not_installed(f"Worker {address}", answer)
        _compare(f"Worker {address}", answer)
        passed.add(address)

    def ask(workers: set[str], question: Callable[..., str | None], *arguments: object) -> Any:
        if not workers:  # Dask would ask them all
            return {}
        answers = client.run(question, *arguments, workers=sorted(workers), on_error="return")
        passed.difference_update(a for a in answers if isinstance(answers[a], OSError))
        return {address: answers[address] for address in passed & answers.keys()}

    arguments = (needs.store.location, needs.store.run_id, needs.bundle)
    for address, fault in ask(passed, find_fault, *arguments).items():
        if fault is not None:
            raise InputError(f"Worker {address} {fault}")
    faults = ask(passed & with_gpu, gpu_fault)
    return {address: faults.get(address) and str(faults[address]) for address in passed}


def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("tvsweep", "dask", "distributed")}
    return {"Python": "{}.{}".format(*sys.version_info[:2]), **packages}


def find_fault(location: str, run_id: str, bundle: PluginBundle) -> str | None:
    """Check this worker. A fault is returned as the end of the sentence "Worker X ..."."""
    remedy = "Put --out on a file system that all nodes share, or on s3://."
    try:
        Store.probe(location, run_id)
    except AbandonedError:  # a folder of that name on the worker's own disk lacks this run's lease
        return f"does not see {location}. {remedy}"
    except Exception as error:
        return f"cannot write to {location}: {clause(error)}. Check its access and credentials."
    try:
        unpack(bundle)
    except InputError as error:
        cause = str(error).rstrip(".")
        return f"lacks code. {cause}.\nInstall what it needs there, or use cluster=threads."
    return None


def _compare(who: str, found: dict[str, str]) -> None:
    for name, ours in versions().items():
        if found.get(name) != ours:
            raise InputError(
                f"{who} has {name} {found.get(name)}, and this machine has {ours}. "
                "Use the same environment on both."
            )


def _not_installed(who: str, error: BaseException) -> InputError:
    return InputError(
        f"{who} cannot run tvsweep: {clause(error)}. Install tvsweep {version('tvsweep')} there."
    )

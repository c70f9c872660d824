"""Finding out, before it is given work, whether a worker elsewhere can do it."""

from __future__ import annotations

import sys
import uuid
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from tvsweep._cluster.needs import Needs
from tvsweep._cluster.parcel import Parcel, unpack
from tvsweep._errors import InputError, one_line
from tvsweep._store import lock
from tvsweep._store.folder import STAGING, open_folder

if TYPE_CHECKING:
    from distributed import Client


def check_scheduler(client: Client) -> None:
    """The scheduler unpickles each task, so it needs this package too."""
    try:
        found = client.run_on_scheduler(versions)
    except Exception as error:
        raise _not_installed("The scheduler", error) from None
    _compare("The scheduler", found)


def check_workers(
    client: Client, addresses: list[str], with_gpu: set[str], needs: Needs
) -> set[str]:
    """The workers that passed. One that has gone is left out, and one that is unfit raises."""
    answers = client.run(versions, workers=addresses, on_error="return")
    passed = set()
    for address, answer in answers.items():
        if isinstance(answer, OSError):
            continue
        if isinstance(answer, BaseException):
            raise _not_installed(f"Worker {address}", answer)
        _compare(f"Worker {address}", answer)
        passed.add(address)
    for gpu, group in ((True, passed & with_gpu), (False, passed - with_gpu)):
        if not group:
            continue
        arguments = (needs.folder.location, needs.token, needs.parcel, gpu)
        for address, fault in client.run(
            find_fault, *arguments, workers=sorted(group), on_error="return"
        ).items():
            if isinstance(fault, OSError):
                passed.remove(address)
            elif fault is not None:
                raise InputError(f"Worker {address} {fault}")
    return passed


def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("tvsweep", "dask", "distributed")}
    return {"Python": "{}.{}".format(*sys.version_info[:2]), **packages}


def find_fault(location: str, token: str, parcel: Parcel, gpu: bool) -> str | None:
    """Runs on a worker. The answer completes the sentence "Worker X ..."."""
    remedy = "Put --out on a file system that all nodes share, or on s3://."
    try:
        folder = open_folder(location)
        # A folder of the same name on the worker's own disk would not hold this run's lease.
        if not lock.is_held(folder, token):
            return f"does not see {location}. {remedy}"
        probe = f"{STAGING}/{uuid.uuid4().hex}.probe"
        folder.put(probe, b"")
        folder.delete(probe)
    except Exception as error:
        return f"cannot write to {location}: {one_line(error)}. Check its access and credentials."
    try:
        unpack(parcel)
    except InputError as error:
        cause = str(error).rstrip(".")
        return f"lacks code. {cause}.\nInstall what it needs there, or use cluster=threads."
    return gpu_fault() if gpu else None


def gpu_fault() -> str | None:
    try:
        count = import_module("cupy").cuda.runtime.getDeviceCount()
    except ImportError:
        return "needs CuPy to use its GPU. Run there: pip install 'tvsweep[cuda]'"
    except Exception as error:
        return f"has no usable GPU: {one_line(error)}. Leave GPUs out, or check the driver."
    return None if count else "has no GPU. Leave GPUs out, or check CUDA_VISIBLE_DEVICES."


def _compare(who: str, found: dict[str, str]) -> None:
    for name, ours in versions().items():
        if found.get(name) != ours:
            raise InputError(
                f"{who} has {name} {found.get(name)}, and this machine has {ours}. "
                "Use the same environment on both."
            )


def _not_installed(who: str, error: BaseException) -> InputError:
    return InputError(
        f"{who} cannot run tvsweep: {one_line(error)}. Install tvsweep {version('tvsweep')} there."
    )

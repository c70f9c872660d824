"""The requests for cores and memory that dask-jobqueue leaves out, since each site names them."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tvsweep._cluster.programs import output_of
from tvsweep._core.errors import InputError

_MIB = 2**20
# The names that Grid Engine and its sites give to a job's memory.
_SGE_ADDRESS_SPACE = ("h_vmem", "s_vmem", "h_data")
_SGE_LIMITS = (*_SGE_ADDRESS_SPACE, "h_rss")  # these are always multiplied by the slots
_SGE_MEMORY = (*_SGE_LIMITS, "m_mem_free", "mem_free", "virtual_free", "mem", "rmem", "mfree")
# Room for what a worker maps and never touches: libraries, stacks and malloc's arenas.
_UNTOUCHED_BYTES = 2**30
_OAR_MIB_A_CORE = ("memcore", "mem_core")


def sge_directives(cores: int, workers: int, memory: int, own: Sequence[str]) -> list[str]:
    """The directives for one job's cores and bytes of memory, unless the user's `own` have them."""
    directives, given = [], " ".join(own)
    if cores > 1 and not re.search(r"(^|\s)-pe\s", given):
        directives.append(f"-pe {_one_host_environment()} {cores}")
    if not _memory_named_in(given):
        requests = []
        for name, is_per_slot in _sge_memory_resources().items():
            size = memory + workers * _UNTOUCHED_BYTES * (name in _SGE_ADDRESS_SPACE)
            requests.append(f"{name}={math.ceil(size / _MIB / (cores if is_per_slot else 1))}M")
        directives.append(f"-l {','.join(requests)}")
    return directives


def _one_host_environment() -> str:
    """A parallel environment whose slots are all on one host. The usual one is smp."""
    names = sorted(output_of("qconf", "-spl").split(), key=lambda name: name != "smp")
    for name in names:
        if re.search(r"allocation_rule\s+\$pe_slots", output_of("qconf", "-sp", name)):
            return name
    if names:
        raise InputError(
            "No parallel environment of this Grid Engine keeps a job on one host. Leave out "
            "cluster.threads and workers_per_job, or put a -pe directive in jobqueue.yaml."
        )
    return "smp"


def _sge_memory_resources() -> dict[str, bool]:
    """The memory resources that this site counts or limits, and whether each is for one slot.

    Others are not asked for, as that would set a limit where there was none.
    """
    defaults, resources = _memory_named_in(_sge_default_requests()), {}
    for line in output_of("qconf", "-sc").splitlines():
        match line.split():
            case [name, _, "MEMORY", _, "YES" | "FORCED" as requestable, consumable, *_]:
                is_used = consumable != "NO" or requestable == "FORCED" or name in defaults
                if name in _SGE_MEMORY and is_used:
                    is_limit = consumable == "NO" and name in _SGE_LIMITS
                    resources[name] = consumable == "YES" or is_limit
    return resources or {"mem_free": False}  # every Grid Engine has it


def _sge_default_requests() -> str:
    cell = Path(os.environ.get("SGE_ROOT", "/"), os.environ.get("SGE_CELL", "default"))
    with suppress(OSError):
        return re.sub("#.*", "", (cell / "common/sge_request").read_text(errors="replace"))
    return ""


def _memory_named_in(requests: str) -> set[str]:
    return set(re.findall(r"(\w+)=", requests)) & {*_SGE_MEMORY, "mf", "vf"}


def oar_options(cores: int, memory: int) -> dict[str, object]:
    """The options of dask-jobqueue that get a job its bytes of memory, which OAR gives by the core.

    The job takes more cores than it uses if no node has enough memory for each.
    """
    listing = output_of("oarnodes")
    for name in _OAR_MIB_A_CORE:
        if most := max(map(int, re.findall(rf"\b{name}=(\d+)", listing)), default=0):
            cores = max(cores, math.ceil(memory / _MIB / most))
            return {"cores": cores, "memory_per_core_property_name": name}
    # As OAR is installed, it has a record for each core, with its host's GiB rounded up.
    records = re.findall(r"(?s)network_address : (\S+)(?:(?!\n\n).)*?\bmem=(\d+)", listing)
    shares = [(int(size) - 1) * 2**30 / count for (_, size), count in Counter(records).items()]
    if least := min((share for share in shares if share > 0), default=0):
        cores = max(cores, math.ceil(memory / least))
    else:
        warnings.warn(
            "oarnodes does not tell the memory of a core, so the jobs ask for none. "
            "Set memory-per-core-property-name in jobqueue.yaml.",
            RuntimeWarning,
            stacklevel=2,
        )
    return {"cores": cores, "memory_per_core_property_name": "not_applicable"}


def walltime_for(kind: str, walltime: str | None) -> str | None:
    """Slurm's [D-]HH:MM:SS in the queue's own form. Any other form is the queue's to read."""
    if kind == "slurm" or not (
        found := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", walltime or "")
    ):
        return walltime
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    hours += 24 * days
    if kind == "lsf":
        return "{}:{:02}".format(*divmod(60 * hours + minutes + math.ceil(seconds / 60), 60))
    return f"{hours:02}:{minutes:02}:{seconds:02}"

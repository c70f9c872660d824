"""Whether a plan fits in memory and on disk."""

from __future__ import annotations

import math
import os
import shutil
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import tvsolve
from tvsweep._errors import InputError

if TYPE_CHECKING:
    from tvsweep._config.schema import Limits
    from tvsweep._plan import Chain, Image, Plan

_BYTES_A_VALUE = 4
_RECORD_BYTES = 4096  # the metrics and convergence history of one solve
_IN_A_VOLUME = 4 / 3  # a gradient has a third component there, and so has each dual field
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def stored_bytes(chain: Chain, arrays: str) -> int:
    """The size of a chain's results before compression."""
    info = tvsolve.model_info(chain.model)
    planes = 1 + info.has_residual(**chain.params) + (chain.model == "phi_dual")
    kept = {"all": len(chain.lams), "selected": 1, "none": 0}[arrays]
    return kept * planes * _image_bytes(chain.image.shape) + len(chain.lams) * _RECORD_BYTES


def plan_bytes(plan: Plan) -> int:
    """The size of a plan's inputs and results before compression."""
    inputs: dict[object, tuple[int, ...]] = {}
    for chain in plan.chains:
        image, weight = chain.image, chain.tv_weight
        noisy = chain.degradation.name != "none" and (
            image.digest,
            repr(chain.degradation),
            chain.seed,
        )
        inputs |= dict.fromkeys(filter(None, [image.digest, image.reference, noisy]), image.shape)
        inputs |= {weight.digest: weight.shape} if weight else {}
    results = sum(stored_bytes(chain, plan.arrays) for chain in plan.chains)
    return results + sum(map(_image_bytes, inputs.values()))


def check_disk(plan: Plan, folder: str | os.PathLike[str], needed: int) -> None:
    """Refuse to write `needed` bytes to a local folder, which need not exist, without the room."""
    path = Path(folder).absolute()
    free = shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
    if needed > free and plan.limits.get("check_disk", True):
        raise InputError(
            f"The results need up to {size_text(needed)}; the disk has {size_text(free)} free.\n"
            "Use store.arrays=selected or another --out, or go on with limits.check_disk=false."
        )


def solve_bytes(image: Image, model: str) -> float:
    """The memory that one solve needs."""
    copies = tvsolve.model_info(model).memory * (_IN_A_VOLUME if "z" in image.axes else 1)
    return copies * _image_bytes(image.shape)


def check_memory(image: Image, model: str, limits: Limits) -> None:
    """Refuse a solve that this machine's memory cannot hold even alone."""
    if limits.check_memory and (needed := solve_bytes(image, model)) > machine_memory():
        smaller = "volume=false" if "z" in image.axes else "grey"
        raise InputError(
            f"{image.name}: one {model} solve needs about {size_text(needed)} of memory, "
            f"and there is {size_text(machine_memory())}.\n"
            f"Use image.shrink, image.crop or image.{smaller}, "
            "or go on with limits.check_memory=false."
        )


@cache
def machine_memory() -> int:
    """The bytes of physical memory, or a container's limit if that is less."""
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        import psutil

        total = psutil.virtual_memory().total
    stated = [Path(name).read_text().strip() for name in _CGROUP_LIMITS if os.access(name, os.R_OK)]
    return min([total, *(int(text) for text in stated if text.isdigit())])


def size_text(size: float) -> str:
    """A number of bytes, as in `1.2 GB`."""
    power = min(5, int(math.log10(max(size, 1) * 1.0005)) // 3)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _image_bytes(shape: tuple[int, ...]) -> int:
    return math.prod(shape) * _BYTES_A_VALUE

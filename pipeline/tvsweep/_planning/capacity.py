"""Whether a plan fits in memory and on disk."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import tvsolve
from tvsolve._pipeline_api import stored_pictures, why_not_in_tiles
from tvsweep._core.degrade import is_measurement
from tvsweep._core.errors import InputError, TooLargeError
from tvsweep._core.image import Geometry
from tvsweep._io.raw import fitting_tile
from tvsweep._io.stack import MOST_COLOURS
from tvsweep._planning.solves import refuses_negatives

if TYPE_CHECKING:
    from tvsweep._config.jobs import Tree
    from tvsweep._config.schema import Limits
    from tvsweep._core.plan import Chain, Plan, PlannedImage

ON_THIS_MACHINE = ("local", "threads", "cuda")  # kinds of cluster
_BYTES_A_VALUE = 4
_RECORD_BYTES = 4096  # the metrics and convergence history of one solve
_MANY_FILES = 100_000  # a usual quota on a cluster is a few times this
_IN_A_VOLUME = 4 / 3  # a gradient has a third component there, and so has each dual field
# A tile that is recommended takes this share of the memory, since several are solved at once.
_TILE_SHARE = 1 / 8
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def stored_bytes(chain: Chain, arrays: str) -> int:
    """The size of a chain's results before compression."""
    pictures = _kept(chain, arrays) * _planes(chain) * _bytes(chain.image.geometry)
    return pictures + len(chain.lams) * _RECORD_BYTES


def scratch_bytes(chain: Chain) -> int:
    """The size of a tiled chain's checkpoints: u and the dual field, before and after a round."""
    fields = 1 + chain.image.geometry.spatial_ndim
    return 2 * fields * _bytes(chain.image.geometry) if chain.tile else 0


def stored_files(chain: Chain, arrays: str, *, packed: bool) -> int:
    """The number of files and folders of a finished chain, which quotas count alike."""
    from tvsweep._store import Store  # here, so that `decompose` need not import the store

    planes, kept = 0 if arrays == "none" else _planes(chain), _kept(chain, arrays)
    return Store.count_files(
        chain.image.geometry, chain.tile, len(chain.lams), planes, kept, packed
    )


def advise_packing(files: int) -> str | None:
    """The advice to give before an unpacked run that makes so many files, if any."""
    if files <= _MANY_FILES:
        return None
    return (
        f"This run will make about {files:,} files and folders. "
        "With store.packed=true, a chain has fewer than 10 files."
    )


def plan_bytes(plan: Plan) -> int:
    """The size of a plan's inputs and results before compression."""
    inputs: dict[object, Geometry] = {}
    for chain in plan.chains:
        image, weight = chain.image, chain.tv_weight
        noisy = chain.degradation.name != "none" and (
            image.digest,
            repr(chain.degradation),
            chain.seed,
        )
        inputs |= dict.fromkeys(
            filter(None, [image.digest, image.reference, noisy]), image.geometry
        )
        inputs |= {weight.digest: weight.geometry} if weight else {}
    results = sum(stored_bytes(chain, plan.arrays) for chain in plan.chains)
    return results + sum(map(_bytes, inputs.values()))


def check_disk(plan: Plan, folder: str | os.PathLike[str], needed: int, files: int = 0) -> None:
    """Refuse to write so many bytes and files to a local folder, which need not exist yet."""
    if not plan.limits.get("check_disk", True):
        return
    path = Path(folder).absolute()
    path = next(p for p in (path, *path.parents) if p.exists())
    # A file system that has no limit on files says that it has none at all.
    if hasattr(os, "statvfs") and (disk := os.statvfs(path)).f_files and files > disk.f_favail:
        packing = "" if plan.packed else "store.packed=true or "
        raise InputError(
            f"The results need {files:,} files and folders; the disk has room for "
            f"{disk.f_favail:,}.\nUse {packing}another --out, "
            "or go on with limits.check_disk=false."
        )
    if needed > (free := shutil.disk_usage(path).free):
        raise InputError(
            f"The results need up to {size_text(needed)}; the disk has {size_text(free)} free.\n"
            "Use store.arrays=selected or another --out, or go on with limits.check_disk=false."
        )


def solve_bytes(image: PlannedImage, model: str, tile: int | None = None) -> float:
    """The memory that one solve needs."""
    return _solve_bytes(image.geometry.tile(tile), model)


def _solve_bytes(geometry: Geometry, model: str) -> float:
    copies = tvsolve.model_info(model).memory * (_IN_A_VOLUME if geometry.is_volume else 1)
    return copies * _bytes(geometry)


def check_pixels(
    name: str, geometry: Geometry, tile: int | None, most: int, *, has_tiles: bool
) -> None:
    """Refuse a solve over the limit, which an image that is read by region has not yet met."""
    counted = geometry.without_channels() if geometry.channels <= MOST_COLOURS else geometry
    if (size := math.prod(sides := counted.tile(tile).shape)) > most:
        side = has_tiles and fitting_tile(counted, most)
        raise TooLargeError(
            f"{name}: {'a tile of ' if tile else ''}{'×'.join(map(str, sides))} pixels is "
            f"over the limit of {most:,}.\n"
            + (f"Use solver.tile={side}, or raise it" if side else "Raise it")
            + f" with limits.pixels={size}."
        )


def check_memory(chain: Chain, limits: Limits) -> None:
    """Refuse a solve that this machine's memory cannot hold even alone."""
    if limits.check_memory:
        has_tiles = not why_not_in_tiles(chain.model, chain.method, chain.params)
        _check_solve(
            chain.image.name, chain.image.geometry.tile(chain.tile), chain.model, has_tiles
        )


def _check_solve(name: str, geometry: Geometry, model: str, has_tiles: bool) -> None:
    if (needed := _solve_bytes(geometry, model)) > machine_memory():
        fitting = geometry.size * machine_memory() / needed
        side = has_tiles and fitting_tile(geometry, fitting * _TILE_SHARE)
        smaller = "volume=false" if geometry.is_volume else "grey"
        tiling = f"solver.tile={side}, " if side else ""
        raise TooLargeError(
            f"{name}: one {model} solve needs about {size_text(needed)} of memory, "
            f"and there is {size_text(machine_memory())}.\n"
            f"Use {tiling}image.shrink, image.crop or "
            f"image.{smaller}, or go on with limits.check_memory=false."
        )


def takes_whole_image(degradation: Tree) -> bool:
    return "kernel" in degradation or is_measurement(degradation["name"])


def all_have_tiles(tree: Tree) -> bool:
    """Whether every solve of a run could be done in tiles."""
    return not any(map(takes_whole_image, tree["degrade"])) and not any(
        why_not_in_tiles(model["name"], method, {"blur": blur})
        for model in tree["model"]
        for method in model["solver"]["method"]
        for blur in model.get("blur", (None,))
    )


@dataclass(frozen=True)
class HeaderCheck:
    """The checks of pixels and memory, for an image of which only the shape is known yet."""

    most_pixels: int
    models: tuple[str, ...]  # of every run; none if memory is not checked on this machine
    has_tiles: bool

    @classmethod
    def of(cls, trees: Sequence[Tree], limits: Limits, cluster: str) -> HeaderCheck:
        names = set.intersection(*({model["name"] for model in tree["model"]} for tree in trees))
        models = sorted(names) if limits.check_memory and cluster in ON_THIS_MACHINE else ()
        return cls(limits.pixels, tuple(models), all(map(all_have_tiles, trees)))

    @property
    def sure_pixels(self) -> int:
        """A number of pixels up to which any image passes, whatever its channels and axes."""
        voxel = Geometry((1, 1, 1, MOST_COLOURS), "zyxc")
        fitting = (machine_memory() / (_solve_bytes(voxel, model) or 1) for model in self.models)
        return min([self.most_pixels, *map(int, fitting)])

    def __call__(self, name: str, geometry: Geometry) -> None:
        check_pixels(name, geometry, None, self.most_pixels, has_tiles=self.has_tiles)
        # A model is skipped for an image that it cannot take, which the pixels may decide. So
        # the heaviest that takes any image counts, or else the lightest of all.
        needed = {"missing", *["volumes"] * geometry.is_volume}
        ranked = sorted(self.models, key=partial(_solve_bytes, geometry))
        for_any = [
            model
            for model in ranked
            if needed <= set(tvsolve.model_info(model).features) and not refuses_negatives(model)
        ]
        for model in for_any[-1:] or ranked[:1]:
            _check_solve(name, geometry, model, self.has_tiles)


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


def _bytes(geometry: Geometry) -> int:
    return geometry.size * _BYTES_A_VALUE


def _planes(chain: Chain) -> int:
    """The pictures of one solve."""
    return len(stored_pictures(chain.model, chain.params))


def _kept(chain: Chain, arrays: str) -> int:
    return {"all": len(chain.lams), "selected": 1, "none": 0}[arrays]

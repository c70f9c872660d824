"""The images that a chain needs: the driver puts them in the store, and workers read them there."""

from __future__ import annotations

from functools import cache

from tvsweep._core.degrade import degrade
from tvsweep._core.errors import DamagedError
from tvsweep._core.image import Image
from tvsweep._core.measurement import Scan
from tvsweep._core.plan import Plan, PlannedImage
from tvsweep._core.regions import Sliceable
from tvsweep._core.values import Keywords
from tvsweep._run.work import ChainWork
from tvsweep._store import Store

# Chains of one image tend to follow one another. One entry bounds what an idle worker holds.
_latest: dict[tuple[str | None, ...], Image] = {}


class InputWriter:
    """Puts each image in the store once, just before the first chain that needs it."""

    def __init__(self, store: Store, plan: Plan) -> None:
        self._chains = {key: c for c in plan.chains for key in (c.released_identity, c.identity)}
        self._stored = set(store.input_names())

    def provide(self, job: ChainWork) -> None:
        chain, groups = self._chains[job.chain.identity], job.metadata
        planned, weight, load = chain.image, chain.tv_weight, cache(chain.image.load)
        lacking = groups.input_groups - self._stored

        def write(name: str, image: Image, about: Keywords) -> None:
            job.store.write_input(name, image, about, chain.tile)
            self._stored.add(name)

        if groups.source in lacking:
            write(groups.source, load(), _about(planned))
        if groups.reference in lacking and (clean := load().clean) is not None:
            about = {"name": f"reference of {planned.name}", "digest": planned.reference}
            write(groups.reference, Image(clean, planned.geometry), about)
        if groups.tv_weight in lacking and weight:
            write(groups.tv_weight, weight.load(), _about(weight))
        if chain.tile and groups.input not in self._stored:  # noise is drawn in one sequence
            _write_degraded(job, job.store.read_input(groups.source)["f"])
            self._stored.add(groups.input)


def _about(image: PlannedImage) -> Keywords:
    return {"name": image.name, "digest": image.digest, "provenance": image.provenance}


def load_image(job: ChainWork, reference: str | None) -> Image:
    """The image that a job solves. `reference` names the group of its clean image."""
    if job.chain.tile:
        return _read_image(job, reference)
    key = (job.store.run_id, job.metadata.input, reference, job.metadata.tv_weight)
    if (found := _latest.get(key)) is None:
        _latest.clear()
        found = _latest[key] = _read_image(job, reference)
    return found


def _read_image(job: ChainWork, reference: str | None) -> Image:
    store, groups = job.store, job.metadata

    def read(group: str) -> dict[str, Sliceable]:
        arrays = store.read_input(group).items()
        return {name: lazy if job.chain.tile else lazy[()] for name, lazy in arrays}

    source = read(groups.source)
    f, clean = source["f"], None
    if groups.input != groups.source:
        # The stored noise wins over a fresh draw, which another NumPy could make differently.
        is_stored = store.input_metadata(groups.input) is not None
        clean, f = f, read(groups.input)["f"] if is_stored else _write_degraded(job, f)
    if reference is not None:
        try:
            clean = read(reference)["f"]
        except DamagedError:
            raise DamagedError("The stored reference is damaged. Give --reference again.") from None
    weight = read(groups.tv_weight)["f"] if groups.tv_weight else None
    return Image(f, groups.geometry, clean=clean, cartoon=source.get("cartoon"), tv_weight=weight)


def load_scan(job: ChainWork, image: Image) -> Scan:
    """The measurements that a job solves from. `image` has their plain reconstruction."""
    source = job.store.read_input(job.metadata.source)["f"][()]
    return Scan.of_chain(job.metadata, source, image.pixels[()])


def _write_degraded(job: ChainWork, given: Sliceable) -> Sliceable:
    chain, metadata = job.chain, job.metadata
    f = degrade(Image(given, metadata.geometry), chain.degradation, chain.seed, chain.image.digest)
    about = {key: getattr(metadata, key) for key in ("source", "degrade", "degrade_params", "seed")}
    job.store.write_input(metadata.input, Image(f, metadata.geometry), about, chain.tile)
    return f

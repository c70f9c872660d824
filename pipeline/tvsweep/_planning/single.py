"""The settings of one decomposition: a sweep of one job, planned without the cost of Hydra."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import tvsolve
from tvsweep._config import groups, jobs, layers
from tvsweep._config.keys import PER_MODEL, Context
from tvsweep._config.layers import Layer
from tvsweep._config.resolve import Resolver, command_layer
from tvsweep._core.errors import InputError
from tvsweep._core.image import Geometry
from tvsweep._core.plan import Chain, Plan, PlannedImage
from tvsweep._core.values import Interval, parse_scalar
from tvsweep._io.prepare import Options
from tvsweep._planning import capacity
from tvsweep._planning.catalogue import read_images, read_one
from tvsweep._planning.chains import ChainMaker, Reading, needing_clean, tile_sides
from tvsweep._planning.solves import MODELS_OWN

_PIXELS_A_THREAD = 512 * 512
_MOST_THREADS = 8
_SECTIONS = ("model", "image", "seed", "limits", "cluster", *PER_MODEL)


@dataclass(frozen=True)
class Single:
    """The settings of one decomposition. Unless there is only one λ, `rule` chooses it."""

    image: PlannedImage
    model: str
    keywords: dict[str, Any]  # those of `options` that hold no pixels
    tv_weight: PlannedImage | None
    lams: tuple[float, ...] | None  # None leaves the grid to tvsolve.choose, which may widen it
    rule: tvsolve.Rule | None
    refine: int | None
    warnings: list[str]
    sweep: Plan | None  # with `solver.tile`: the sweep that solves it
    pages: tuple[Single, ...] = ()  # if all of a file's pages are solved: each, with this one

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of `tvsolve.decompose`."""
        weight = self.tv_weight
        return self.keywords | ({"tv_weight": weight.load().pixels} if weight else {})


def plan_single(
    image: str,
    page: int | None,
    model: str | None,
    lam: str | None,
    overrides: Sequence[str],
    *,
    every_page: bool = False,
) -> Single:
    """Read and check everything that `tvsweep decompose` was given.

    Without a `page`, it takes the first; or with `every_page`, all of them.
    """
    command, context = command_layer(overrides, Context())
    flags = {"images": [image]} | ({"model": model} if model else {})
    top = layers.from_mapping(flags | ({} if lam is None else {"lam": parse_scalar(lam)}), context)
    for layer in (command, top):
        _check_one_of_each(layer)
    resolver = Resolver(context.warnings)
    stack = [layers.from_mapping(groups.plain_root_config(), context), command, top]
    run = resolver.run(stack)
    is_tiled = any(tile_sides(run.tree))
    if not is_tiled and any(
        key.startswith("cluster") for key in command.settings | command.choices
    ):
        raise InputError(
            "A cluster is for sweeps and for tiles.\nAdd solver.tile=N, or leave it out."
        )
    cluster = resolver.cluster(stack) if is_tiled else {}
    resolver.check_all_used()
    if len(run.sources) > 1:
        raise InputError(
            f"{image} names {len(run.sources)} images.\nUse `tvsweep run` for several."
        )
    (settings,), (job,) = jobs.expand(run.image), jobs.expand(run.tree)
    if wanted := needing_clean(job["model"]["select"]):
        raise InputError(f"{wanted} needs a clean image.\nUse select=sure, which does not.")
    source, options, most = run.sources[0], Options(**settings), context.limits.pixels
    check = None if is_tiled else capacity.HeaderCheck.of([run.tree], context.limits, "local")
    if every_page and page is None:
        asked = [(source, options)]
        (images,) = read_images(asked, most, context.warnings, by_region=is_tiled, check=check)
    else:
        images = [read_one(source, options, page, most, context.warnings, is_tiled, check)]
    maker = ChainMaker(run.tree, context)
    chains = list(maker.chains([Reading(read, settings, {}) for read in images]))
    maker.check_none_idle()
    if maker.skipped:
        raise InputError(maker.skipped[0].reason)
    if cluster.get("kind", "local") in capacity.ON_THIS_MACHINE:
        capacity.check_memory(max(chains, key=lambda c: c.image.geometry.size), context.limits)
    pages = [_single(c, job["model"], cluster if is_tiled else None, context) for c in chains]
    return replace(pages[0], pages=tuple(pages)) if pages[1:] else pages[0]


def _single(
    chain: Chain, model: jobs.Tree, cluster: dict[str, Any] | None, context: Context
) -> Single:
    """The decomposition of one chain. With a `cluster`, it is solved in tiles."""
    sweep, limits = None, asdict(context.limits)
    if cluster is not None:
        sweep = Plan((chain,), (), (), "all", cluster, {"enabled": False}, "", (), limits=limits)
    rule = chain.rule if len(chain.lams) > 1 else None
    if rule and rule.name == "none":
        raise InputError("select=none chooses no λ.\nGive one with --lam.")
    options: dict[str, Any] = {} if chain.bounds is None else {"bounds": chain.bounds}
    options |= {key: getattr(chain, key) for key in ("method", "tol", "max_iter", "step")}
    options |= {**chain.method_params, **chain.image.geometry.keywords()}
    lams = None if rule and model["lam"] == MODELS_OWN else chain.lams
    return Single(
        chain.image,
        chain.model,
        {**chain.params, **options},
        chain.tv_weight,
        lams,
        rule,
        chain.refine or None,
        context.warnings,
        sweep,
    )


def _check_one_of_each(layer: Layer) -> None:
    for part in (layer, *layer.scoped.values()):
        for key, values in (part.settings | part.choices).items():
            if key.partition(".")[0] not in _SECTIONS:
                raise InputError(f"{key} is for sweeps.\nUse `tvsweep run`.")
            if isinstance(values[0], Interval) or (len(values) > 1 and key != "lam.values"):
                raise InputError(f"{key} takes one value here.\nUse `tvsweep run` to sweep it.")


def solve_threads(geometry: Geometry) -> int:
    """The number of threads for a solve that has this machine to itself."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(max(1, min(cores or 1, _MOST_THREADS, geometry.size // _PIXELS_A_THREAD)))

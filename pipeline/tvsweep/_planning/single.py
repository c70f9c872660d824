"""The settings of one decomposition: a sweep of one job, planned without the cost of Hydra."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import tvsolve
from tvsweep._config import groups, jobs, layers
from tvsweep._config.keys import PER_MODEL, Context
from tvsweep._config.layers import Layer
from tvsweep._config.resolve import Resolver, command_layer
from tvsweep._core.errors import InputError
from tvsweep._core.image import Geometry
from tvsweep._core.plan import Plan, PlannedImage
from tvsweep._core.values import parse_scalar
from tvsweep._io.prepare import Options
from tvsweep._planning import capacity
from tvsweep._planning.catalogue import read_one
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
    options: dict[str, Any]  # keywords of tvsolve.decompose
    lams: tuple[float, ...] | None  # None leaves the grid to tvsolve.choose, which may widen it
    rule: tvsolve.Rule | None
    refine: int | None
    warnings: list[str]
    sweep: Plan | None  # with `solver.tile`: the sweep that solves it


def plan_single(
    image: str, page: int | None, model: str | None, lam: str | None, overrides: Sequence[str]
) -> Single:
    """Read and check everything that `tvsweep decompose` was given."""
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
    read = read_one(
        run.sources[0],
        Options(**settings),
        page,
        context.limits.pixels,
        context.warnings,
        is_tiled,
        None if is_tiled else capacity.HeaderCheck.of([run.tree], context.limits, "local"),
    )
    maker = ChainMaker(run.tree, context)
    chains = list(maker.chains([Reading(read, settings, {})]))
    if not chains:
        raise InputError(maker.skipped[0].reason)
    (chain,) = chains
    if cluster.get("kind", "local") in capacity.ON_THIS_MACHINE:
        capacity.check_memory(chain, context.limits)
    sweep = Plan(
        (chain,), (), (), "all", cluster, {"enabled": False}, "", (), limits=asdict(context.limits)
    )
    rule = chain.rule if len(chain.lams) > 1 else None
    if rule and rule.name == "none":
        raise InputError("select=none chooses no λ.\nGive one with --lam.")
    extras = {
        "bounds": chain.bounds,
        "tv_weight": chain.tv_weight and chain.tv_weight.load().pixels,
    }
    options = {key: value for key, value in extras.items() if value is not None}
    options |= {key: getattr(chain, key) for key in job["model"]["solver"] if key != "tile"}
    options |= read.geometry.keywords()
    lams = None if rule and job["model"]["lam"] == MODELS_OWN else chain.lams
    return Single(
        read,
        chain.model,
        {**chain.params, **options},
        lams,
        rule,
        chain.refine or None,
        context.warnings,
        sweep if is_tiled else None,
    )


def _check_one_of_each(layer: Layer) -> None:
    for part in (layer, *layer.scoped.values()):
        for key, values in (part.settings | part.choices).items():
            if key.partition(".")[0] not in _SECTIONS:
                raise InputError(f"{key} is for sweeps.\nUse `tvsweep run`.")
            if len(values) > 1 and key != "lam.values":
                raise InputError(f"{key} takes one value here.\nUse `tvsweep run` to sweep it.")


def solve_threads(geometry: Geometry) -> int:
    """The number of threads for a solve that has this machine to itself."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(max(1, min(cores or 1, _MOST_THREADS, geometry.size // _PIXELS_A_THREAD)))

"""The settings of one decomposition: a sweep of one job, planned without the cost of Hydra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import tvsolve
from tvsweep._config import capacity, jobs, layers, rules, schema, solves
from tvsweep._config.catalogue import read_one
from tvsweep._config.keys import Context
from tvsweep._config.layers import Layer
from tvsweep._config.resolve import Resolver, command_layer
from tvsweep._errors import InputError
from tvsweep._images.prepare import Options
from tvsweep._plan import Image
from tvsweep._values import parse_scalar

_SECTIONS = ("model", "image", "lam", "solver", "select", "seed", "limits")
_CHOICES = {"model": "rof", "degrade": "none", "select": "auto"}


@dataclass(frozen=True)
class Single:
    """One image and one model. With several `lams`, `rule` chooses among them."""

    image: Image
    model: str
    options: dict[str, Any]  # keywords of tvsolve.decompose
    lams: tuple[float, ...]
    rule: tvsolve.Rule | None
    refine: int
    warnings: list[str]


def plan_single(
    image: str, page: int | None, model: str | None, lam: str | None, overrides: Sequence[str]
) -> Single:
    """Read and check everything that `tvsweep decompose` was given."""
    warnings: list[str] = []
    command, context = command_layer(overrides, Context(warnings=warnings))
    flags = {"images": [image]} | ({"model": model} if model else {})
    top = layers.from_mapping(flags | ({} if lam is None else {"lam": parse_scalar(lam)}), context)
    for layer in (command, top):
        _check_one_of_each(layer)
    resolver = Resolver(warnings)
    run = resolver.run([layers.from_mapping(schema.defaults() | _CHOICES, context), command, top])
    resolver.check_all_used()
    (job,), (settings,), (source, *others) = (
        jobs.expand(run.tree),
        jobs.expand(run.image),
        run.sources,
    )
    if jobs.has_interpolation(job):
        job = jobs.interpolated(job, settings)
    if others:
        raise InputError(f"{image} names {len(others) + 1} images.\nUse `tvsweep run` for several.")
    solved = read_one(source, Options(**settings), page, context.limits.pixels, warnings)

    branch = job["model"]
    capacity.check_memory(solved, branch["name"], context.limits)
    subject = solves.Subject.of(solved)
    solve = solves.plan_solve(branch, subject, context.limits.values)
    if isinstance(solve, solves.Refusal):
        raise InputError(solve.reason)
    warnings += filter(None, [solve.doubt])
    rule = None if len(solve.lams) == 1 else _rule(branch["select"], job["seed"])
    options, refine = solve.params | branch["solver"], branch["select"].get("refine", 0)
    return Single(solved, branch["name"], options, solve.lams, rule, refine, warnings)


def _check_one_of_each(layer: Layer) -> None:
    for part in (layer, *layer.scoped.values()):
        for key, values in (part.settings | part.choices).items():
            if key.partition(".")[0] not in _SECTIONS:
                raise InputError(f"{key} is for sweeps.\nUse `tvsweep run`.")
            if len(values) > 1 and key != "lam.values":
                raise InputError(f"{key} takes one value here.\nUse `tvsweep run` to sweep it.")


def _rule(select: dict[str, Any], seed: int) -> tvsolve.Rule:
    if select["name"] == "psnr":
        raise InputError("select=psnr needs a clean image.\nUse select=sure, which does not.")
    if select["name"] == "none":
        raise InputError("select=none chooses no λ.\nGive one with --lam.")
    return rules.make_rule(select, seed, {})

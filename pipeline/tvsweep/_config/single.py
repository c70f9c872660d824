"""The settings of one decomposition: a sweep's keys and checks, without the cost of Hydra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import tvsolve
from tvsweep._config import capacity, grids, groups, layers, solves
from tvsweep._config.catalogue import Page, name_sources, read_source
from tvsweep._config.keys import alternatives
from tvsweep._config.layers import Layer
from tvsweep._config.resolve import command_context, section_of, single_values
from tvsweep._config.schema import Limits
from tvsweep._config.solves import Refusal
from tvsweep._config.sources import expand, parse_sources
from tvsweep._errors import InputError
from tvsweep._images.prepare import Options
from tvsweep._values import parse_scalar

_SECTIONS = ("model", "image", "lam", "solver", "select", "seed", "limits")


@dataclass(frozen=True)
class Single:
    """One image and one model. With several `lams`, `rule` chooses among them."""

    name: str
    page: Page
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
    context = command_context(overrides, warnings)
    layer = layers.from_overrides(overrides, context)
    _check_one_of_each(layer)
    if lam is not None:
        layer.settings["lam.values"] = alternatives("lam.values", parse_scalar(lam), context)
    model = groups.option_name("model", model or _chosen(layer, "model", "rof"))
    stack = [Layer({"lam.spacing": ("log",)}), layer, layer.scoped.pop(model, Layer())]
    if layer.scoped:
        raise InputError(f"model.{next(iter(layer.scoped))}.* does not apply to model={model}.")

    source, *others = expand(parse_sources(image, context), warnings)
    if others:
        raise InputError(f"{image} names {len(others) + 1} images.\nUse `tvsweep run` for several.")
    assert source.origin is not None
    options = Options(**single_values(stack, "image"))
    read = read_source(source.origin, image, options, page or 0, context.limits.pixels)
    warnings += [f"{image}: {note}." for note in read.notes]
    if read.pages > 1 and page is None:
        warnings.append(f"{image}: this is the first of {read.pages} pages; --page takes another.")
    (name,) = name_sources([source]).values()
    shape = read.scene.pixels.shape
    capacity.check_memory(image, shape, model, context.limits)

    params, solver = _parameters_and_solver(stack, model, shape)
    default = tvsolve.model_info(model).default_lams(**params)
    lams = grids.user_grid(section_of(stack, "lam"), default, context.limits.values)
    solves.check_grid(model, params, shape, lams)
    warnings += filter(None, [grids.range_warning(model, lams, default)])
    select = single_values(stack, "select")
    seed = single_values(stack, "seed").get("", 0)
    rule = None if len(lams) == 1 else _rule(_chosen(layer, "select", "auto"), select, seed)
    name += "" if page is None else f"[{page}]"
    return Single(name, read, model, params | solver, lams, rule, select.get("refine", 0), warnings)


def _check_one_of_each(layer: Layer) -> None:
    for part in (layer, *layer.scoped.values()):
        for key, values in (part.settings | part.choices).items():
            if key.partition(".")[0] not in _SECTIONS:
                raise InputError(f"{key} is for sweeps.\nUse `tvsweep run`.")
            if len(values) > 1 and key != "lam.values":
                raise InputError(f"{key} takes one value here.\nUse `tvsweep run` to sweep it.")


def _chosen(layer: Layer, group: str, default: str) -> str:
    return layer.choices[group][0][0] if group in layer.choices else default


def _parameters_and_solver(
    stack: list[Layer], model: str, shape: tuple[int, ...]
) -> tuple[dict[str, Any], dict[str, Any]]:
    given = solves.with_blur(model, single_values(stack, "model"), None)
    params = solves.full_parameters(model, given, shape)
    if isinstance(params, Refusal):
        raise InputError(params.reason)
    solver = single_values(stack, "solver")
    solver["method"] = solves.method_name(solver.get("method", "auto"))
    if refusal := solves.method_refusal(model, params, shape, solver["method"], solver.get("step")):
        raise InputError(refusal.reason)
    return params, solver


def _rule(name: str, options: dict[str, Any], seed: int) -> tvsolve.Rule:
    if name == "psnr":
        raise InputError("select=psnr needs a clean image.\nUse select=sure, which does not.")
    if name == "none":
        raise InputError("select=none chooses no λ.\nGive one with --lam.")
    if options:
        from tvsweep._config.yaml_file import parse_yaml

        text = (groups.conf_folder() / "select" / f"{name}.yaml").read_text("utf-8")
        for key in options.keys() - parse_yaml(text, Limits.config_nodes).keys():
            raise InputError(f"select.{key} does not apply to select={name}.")
    return solves.make_rule(name, options, seed)

"""One model's settings, checked against one kind of image."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import tvsolve
from tvsweep._config import grids
from tvsweep._config.jobs import Tree
from tvsweep._config.keys import AUTO, PER_MODEL
from tvsweep._config.matrices import MatrixValue
from tvsweep._errors import InputError, one_line
from tvsweep._values import plain


@dataclass(frozen=True)
class Subject:
    """All that planning a solve must know of its input. Most images of a sweep share one."""

    shape: tuple[int, ...]
    units: tvsolve.Units
    kernel: MatrixValue | None = None  # that it was blurred with


@dataclass(frozen=True)
class Solve:
    """What a chain does to its input."""

    params: dict[str, Any]  # all of the model's, as JSON values
    given: dict[str, Any]  # those that were set, in the form in which they were
    converted: tuple[str, ...]  # the defaults that follow the image's units
    lams: tuple[float, ...]
    doubt: str | None  # about the λ


@dataclass(frozen=True)
class Refusal:
    """Why a combination cannot be solved."""

    reason: str
    of_method: bool = False  # another method might do


def plan_solve(settings: Tree, subject: Subject, max_values: int) -> Solve | Refusal:
    """The solve that the `model` branch of a job asks for."""
    info, lam, solver = tvsolve.model_info(settings["name"]), settings["lam"], settings["solver"]
    given = {key: value for key, value in settings.items() if key not in ("name", *PER_MODEL)}
    if "blur" in info.params and given.get("blur", AUTO) == AUTO:
        given["blur"] = subject.kernel
    params: dict[str, Any] = {key: plain(default) for key, default in info.params.items()} | {
        key: float(value) if type(value) is int and type(info.params[key]) is float else value
        for key, value in bare(given).items()
    }
    converted = {}
    try:
        tvsolve.validate(info.name, subject.shape, **params)
        if not lam.keys() & {"values", "start", "stop"}:  # a λ that is given keeps its meaning
            following = info.default_params(subject.units, **params)
            converted = {key: value for key, value in following.items() if key not in given}
            params |= converted
        default = grids.rounded(info.default_lams(subject.units, **params))
        lams = grids.user_grid(lam, default, max_values)
        tvsolve.validate(info.name, subject.shape, lams=lams, **params)
    except tvsolve.NotApplicableError as error:
        return Refusal(one_line(error))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"model {info.name}: {one_line(error)}") from None
    method, methods = solver["method"], dict.fromkeys(("auto", *info.methods))
    if method not in methods:
        return Refusal(f"{info.name} has no method {method} (it has {', '.join(methods)})", True)
    try:
        tvsolve.validate(info.name, subject.shape, method=method, step=solver["step"], **params)
    except ValueError as error:
        return Refusal(one_line(error), True)
    doubt = grids.range_warning(info, lams, default, subject.units)
    return Solve(params, given, tuple(converted), lams, doubt)


def bare(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as JSON values, with each matrix as its nested list."""
    return {k: v.values if isinstance(v, MatrixValue) else plain(v) for k, v in settings.items()}


def changed_parameters(model: str, params: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that are not at their defaults."""
    defaults = tvsolve.model_info(model).params
    return {key: value for key, value in params.items() if value != plain(defaults[key])}


def make_rule(select: Mapping[str, Any], seed: int) -> tvsolve.Rule:
    """The rule that the `select` branch of a job describes."""
    if select["name"] == "match_norm" and select["norm"] is None:
        raise InputError("select=match_norm needs the norm to match.\nAdd select.norm=VALUE.")
    fields = {k: v for k, v in bare(select).items() if k not in ("stop_early", "refine")}
    try:
        return tvsolve.Rule(seed=seed, **fields)
    except ValueError as error:
        raise InputError(f"select={select['name']}: {one_line(error)}") from None

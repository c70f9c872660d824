"""Checking one model's parameters, method and rule against one shape of image."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import tvsolve
from tvsweep._config.keys import AUTO, normal_key
from tvsweep._config.matrices import MatrixValue
from tvsweep._errors import InputError, one_line, suggestion
from tvsweep._values import plain


@dataclass(frozen=True)
class Refusal:
    """Why a combination cannot be solved."""

    reason: str


def bare(values: Mapping[str, Any]) -> dict[str, Any]:
    """Settings with each matrix as its nested list."""
    return {k: v.values if isinstance(v, MatrixValue) else v for k, v in values.items()}


def with_blur(model: str, given: Mapping[str, Any], kernel: MatrixValue | None) -> dict[str, Any]:
    """The parameters, with the degradation's kernel for a deblurring model not told otherwise."""
    params = dict(given)
    if "blur" in tvsolve.model_info(model).params and params.get("blur", AUTO) == AUTO:
        params["blur"] = kernel
    return params


def full_parameters(
    model: str, given: Mapping[str, Any], shape: tuple[int, ...]
) -> dict[str, Any] | Refusal:
    """Every parameter of the model as a JSON value, or why it does not apply to this image."""
    defaults = tvsolve.model_info(model).params
    params: dict[str, Any] = {
        key: float(value) if type(value) is int and isinstance(defaults.get(key), float) else value
        for key, value in bare(given).items()
    }
    try:
        tvsolve.validate(model, shape, **params)
    except tvsolve.NotApplicableError as error:
        return Refusal(one_line(error))
    except (ValueError, TypeError) as error:
        raise InputError(f"model {model}: {one_line(error)}") from None
    return {key: plain(default) for key, default in defaults.items()} | params


def check_grid(
    model: str, params: Mapping[str, Any], shape: tuple[int, ...], lams: tuple[float, ...]
) -> None:
    """Refuse a λ that the model does not take."""
    try:
        tvsolve.validate(model, shape, lams=lams, **params)
    except ValueError as error:
        raise InputError(f"model {model}: {one_line(error)}") from None


def changed_parameters(model: str, params: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that are not at their defaults."""
    defaults = tvsolve.model_info(model).params
    return {key: value for key, value in params.items() if value != plain(defaults[key])}


def method_name(word: str) -> str:
    """A method that some model has."""
    known = {"auto"} | {method for info in tvsolve.models().values() for method in info.methods}
    name = word if word in known else normal_key(word)
    if name not in known:
        raise InputError(f"Unknown method {one_line(word, 60)}. {suggestion(name, known)}")
    return name


def method_refusal(
    model: str, params: Mapping[str, Any], shape: tuple[int, ...], method: str, step: float | None
) -> Refusal | None:
    """Why the model, with these parameters, cannot be solved by this method."""
    methods = dict.fromkeys(("auto", *tvsolve.model_info(model).methods))
    if method not in methods:
        return Refusal(f"{model} has no method {method} (it has {', '.join(methods)})")
    try:
        tvsolve.validate(model, shape, method=method, step=step, **params)
    except ValueError as error:
        return Refusal(one_line(error))
    return None


def make_rule(name: str, options: Mapping[str, Any], seed: int) -> tvsolve.Rule:
    """The rule that a `select` option describes."""
    if name == "match_norm" and options.get("norm") is None:
        raise InputError("select=match_norm needs the norm to match.\nAdd select.norm=VALUE.")
    fields = {key: options[key] for key in ("prominence", "sigma", "norm") if key in options}
    try:
        return tvsolve.Rule(name=name, seed=seed, **fields)
    except ValueError as error:
        raise InputError(f"select={name}: {one_line(error)}") from None

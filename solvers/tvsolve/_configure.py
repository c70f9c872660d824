"""Checks that a model, a method and an image fit together, before anything is solved."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tvsolve._errors import NotApplicableError, canonical, number
from tvsolve._frame import Frame
from tvsolve._models.base import Model
from tvsolve._models.registry import build, load_plugins, model_class, model_classes, split_params
from tvsolve._problem import Bounds

MOST_AXES = 3  # of space and time, in one solve
_FEATURES = {
    "volumes": "signals, volumes or unequal spacing",
    "missing": "missing (NaN or masked) pixels",
    "tv_weight": "tv_weight",
    "bounds": "bounds",
    "blur": "blur",
    "operator": "an operator",
}
_AS_PICTURES = {
    1: "give the signal as an image of one row, or ",
    2: "take the pixels as square (image.spacing=[1,1]), or ",
    3: "solve slice by slice (image.volume=false), or ",
}


def checked_bounds(bounds: object) -> Bounds:
    if bounds is None:
        return None, None
    if isinstance(bounds, str) or not isinstance(bounds, Iterable) or len(ends := [*bounds]) != 2:
        raise ValueError(f"bounds must be a pair, as in (0, 1) or (0, None), not {bounds!r}")
    low, high = (
        None if end in (None, open_end) else number("each of bounds", end)
        for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low >= high:
        raise ValueError(f"bounds must be (low, high) with low below high, not {bounds!r}")
    return low, high


def needs_of(frame: Frame, missing: bool, weighted: bool, bounds: Bounds) -> frozenset[str]:
    asked = (frame.grid.weights != (1, 1), missing, weighted, bounds != (None, None))
    return frozenset(name for name, needed in zip(_FEATURES, asked, strict=False) if needed)


def split_measurement(
    model: str | type[Model], options: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """`operator` and `shape` where given, and the other options. A plug-in may own either name."""
    owner = model if isinstance(model, type) else model_class(model)
    names = {"operator", "shape"} - {field.name for field in dataclasses.fields(owner)}
    names = names.difference(*owner.method_params.values())
    given = {name: options[name] for name in names if options.get(name) is not None}
    return given, {name: value for name, value in options.items() if name not in names}


def _refuse_lacking(model: Model, method: str, ndim: int) -> None:
    for feature in (name for name in ("operator", *_FEATURES) if name in model.needs):
        if feature not in model.supported():
            able = [name for name, other in model_classes().items() if feature in other.features]
            remedy = _AS_PICTURES[ndim] if feature == "volumes" else ""
            raise NotApplicableError(
                f"{model.name} cannot take {_FEATURES[feature]}: {remedy}use one of "
                f"{', '.join(name for name in able if name != model.name)}"
            )
        if feature not in model.algorithm(method).features:
            raise NotApplicableError(
                f"{model.name} with {_FEATURES[feature]} has no method {method}: use auto"
            )


def _refuse_series(model: Model, frame: Frame, params: Mapping[str, object]) -> None:
    is_blurred = params.get("blur") is not None
    if is_blurred or frame.grid.ndim > MOST_AXES:
        raise NotApplicableError(
            f"{model.name} cannot take the axis t with {'blur' if is_blurred else 'a volume'}: "
            f"solve one time point after another, or use {'deblur' if is_blurred else 'denoise'}"
        )


def configure(
    name: str | type[Model],
    frame: Frame,
    needs: frozenset[str],
    method: str,
    step: float | None,
    params: Mapping[str, object],
) -> tuple[Model, str]:
    """Build and validate a model for an image. Returns it with the method's canonical name."""
    model = build(name, params)
    if "operator" in needs and params.get("blur") is not None and "operator" in model.features:
        raise ValueError("operator takes the place of blur: make the blur a part of the operator")
    if "t" in frame.axes and not model.is_job:
        _refuse_series(model, frame, params)
    method = canonical(method)
    if method not in model.methods:
        load_plugins()
    model.lay_out(frame.at_one_time() if model.is_job else frame, needs)
    _refuse_lacking(model, method, frame.grid.ndim)
    model.check_image((frame.at_one_time() if model.is_job else frame).planar_shape)
    algorithm = model.algorithm(method)
    if step is not None:
        number("step", step, 0, strict=True)
        if algorithm.step_rule(model) is None:
            raise ValueError(f"method {method} of {model.name} takes no step: leave step out")
    return model, method


def validate(
    model: str,
    shape: tuple[int, ...],
    *,
    method: str = "auto",
    step: float | None = None,
    lams: Iterable[float] = (),
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    missing: bool = False,
    tv_weight: bool = False,
    bounds: Bounds | None = None,
    least: float | None = None,
    **params: object,
) -> dict[str, Any]:
    """Check a solve without running it, and return its parameters with their defaults.

    `shape` is (H, W) or (H, W, C), unless `axes` says otherwise. `missing` and `tv_weight` say
    whether the solve would have those, and `least` is the image's least value, if it is known.
    `operator=True` says that it would have an operator, and `shape` is then that of u.

    Raises
    ------
    NotApplicableError
        If the model is not defined for such an image.
    ValueError
        For any other fault.
    """
    channel_axis = 2 if len(shape) == 3 and axes is None else None
    frame = Frame.of(tuple(shape), channel_axis, "f", axes, spacing, timed=True)
    bounds = checked_bounds(bounds)
    measured, params = split_measurement(model, params)
    needs = needs_of(frame, missing, tv_weight, bounds) | {"operator"} & set(measured)
    params, of_method = split_params(model, method, params)
    configured, _ = configure(model, frame, needs, method, step, params)
    configured.checked_bounds(bounds)
    if least is not None:
        configured.check_values(least)
    for lam in lams:
        configured.checked_lam(number("lam", lam, 0))
    return configured.params() | of_method

"""Finds models by name: the built-in ones, and those that other packages register."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import pkgutil
import re
import warnings
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from typing import Any, TypeVar

from tvsolve import _models
from tvsolve._arrays import Frame
from tvsolve._errors import number, one_of, suggestion
from tvsolve._models.base import Model
from tvsolve._units import Units

ENTRY_POINT_GROUP = "tvsolve.models"

M = TypeVar("M", bound=type[Model])
_classes: dict[str, type[Model]] = {}


def register(model: M) -> M:
    """Class decorator that makes a model known by its `name`.

    Its annotated attributes become its parameters, and each needs a default.
    """
    name = getattr(model, "name", "")
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ValueError(f"a model's name must be lower-case letters, digits and _, not {name!r}")
    if not model.__module__.startswith(_models.__name__):
        _load_built_in()
    taken = _classes.get(name, model)
    if (taken.__module__, taken.__qualname__) != (model.__module__, model.__qualname__):
        raise ValueError(f"the model name {name!r} is taken by {taken.__module__}: choose another")
    _classes[name] = dataclasses.dataclass(eq=False)(model)
    return model


@functools.cache
def _load_built_in() -> None:
    for module in pkgutil.iter_modules(_models.__path__):
        importlib.import_module(f"{_models.__name__}.{module.name}")


@functools.cache
def _load_plugins() -> None:
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:  # another package's fault must not take the rest down
            warnings.warn(f"the model plug-in {entry.value} did not load: {error}", stacklevel=2)


def model_class(name: str) -> type[Model]:
    _load_built_in()
    if not isinstance(name, str) or name not in _classes:
        _load_plugins()
    return _classes[one_of("model", name, _classes)]


def build(name: str, params: Mapping[str, Any]) -> Model:
    model = model_class(name)
    known = [field.name for field in dataclasses.fields(model)]
    for key in params:
        if key not in known:
            remedy = suggestion(key, known) if known else "it takes none"
            raise ValueError(f"{model.name} has no parameter {key!r}: {remedy}")
    return model(**params)


def configure(
    name: str, shape: tuple[int, ...], method: str, step: float | None, params: Mapping[str, Any]
) -> tuple[Model, str]:
    """The checked model for a (C, H, W) image, and the method's canonical name."""
    model = build(name, params)
    model.check_image(shape)
    method = str(method).strip().lower().replace("-", "_")
    algorithm = model.algorithm(method)
    if step is not None:
        number("step", step, 0, strict=True)
        if algorithm.step_rule(model) is None:
            raise ValueError(f"method {method} of {model.name} takes no step: leave step out")
    return model, method


class ModelInfo:
    """What there is to know about a model without solving it.

    Attributes
    ----------
    name, summary, formula, lam_meaning, lam_conversion
        Short texts. The last says how to convert the parameter of the model's paper to `lam`.
    convex
        Whether results carry a certificate.
    methods
        The names of its methods. Some exist only for certain parameters.
    params
        Its parameters, with their defaults.
    rule
        The name of its default selection rule.
    cost, memory
        Rough needs of a solve: time in units of `rof`'s, and float32 copies of the image.
    """

    def __init__(self, model: type[Model]) -> None:
        self.name, self.summary, self.formula = model.name, model.summary, model.formula
        self.lam_meaning, self.lam_conversion = model.lam_meaning, model.lam_conversion
        self.convex, self.methods, self.rule = model.convex, tuple(model.methods), model.rule
        self.cost, self.memory = model.cost, model.memory
        self.params = {field.name: field.default for field in dataclasses.fields(model)}

    def __repr__(self) -> str:
        return f"<model {self.name}: {self.formula}>"

    def default_lams(self, units: Units | None = None, /, **params: Any) -> tuple[float, ...]:
        """A geometric grid from almost nothing removed to clearly too much.

        It is for a full scale of 1, unless it is given the image's `Units`.
        """
        model = build(self.name, params)
        start, stop, count = model.grid_ends()
        first = start * units.scale ** model.lam_power() if units else start
        return tuple(first * (stop / start) ** (k / max(count - 1, 1)) for k in range(count))

    def default_params(self, units: Units, /, **params: Any) -> dict[str, float]:
        """The defaults that `units` change, among the parameters that `params` leaves alone."""
        converted = build(self.name, params).defaults_in(units)
        return {
            name: value
            for name, value in converted.items()
            if params.get(name, self.params[name]) == self.params[name] != value
        }

    def has_residual(self, **params: Any) -> bool:
        """Whether `v` is something other than `f - K u`."""
        return build(self.name, params).has_residual()


def models() -> dict[str, ModelInfo]:
    """All the models by name, those of other packages included."""
    _load_built_in()
    _load_plugins()
    return {name: ModelInfo(_classes[name]) for name in sorted(_classes)}


def model_info(name: str) -> ModelInfo:
    """One model. Case and hyphens are ignored, and a `ValueError` names the nearest model."""
    return ModelInfo(model_class(name))


def validate(
    model: str,
    shape: tuple[int, ...],
    *,
    method: str = "auto",
    step: float | None = None,
    lams: Iterable[float] = (),
    **params: Any,
) -> dict[str, Any]:
    """Check a solve without running it, and return its parameters with their defaults.

    `shape` is (H, W) or (H, W, C).

    Raises
    ------
    NotApplicableError
        If the model is not defined for such an image.
    ValueError
        For any other fault.
    """
    frame = Frame.of(tuple(shape), 2 if len(shape) == 3 else None)
    configured, _ = configure(model, frame.planar_shape, method, step, params)
    for lam in lams:
        configured.checked_lam(number("lam", lam, 0))
    return configured.params()

"""Finds models by name: the built-in ones, and those that other packages register."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import pkgutil
import re
import warnings
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import TypeVar

from tvsolve._errors import one_of, suggestion
from tvsolve._models.base import Model
from tvsolve._solver import Solver

ENTRY_POINT_GROUP = "tvsolve.models"
_PACKAGE, _JOBS = "tvsolve._models", "tvsolve._jobs"

M = TypeVar("M", bound=type[Model])
_classes: dict[str, type[Model]] = {}


def _checked_name(kind: str, name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ValueError(f"a {kind}'s name must be lower-case letters, digits and _, not {name!r}")
    return name


def _same_name(one: type, other: type) -> bool:
    return (one.__module__, one.__qualname__) == (other.__module__, other.__qualname__)


def register(model: M) -> M:
    """Class decorator that registers a model under its `name`.

    Its annotated attributes become its parameters, and each needs a default.
    """
    name = _checked_name("model", getattr(model, "name", ""))
    if not model.__module__.startswith((_PACKAGE, _JOBS)):
        _load_built_in()
    taken = _classes.get(name, model)
    if not taken.yields_name and not _same_name(taken, model):
        raise ValueError(f"the model name {name!r} is taken by {taken.__module__}: choose another")
    _classes[name] = dataclasses.dataclass(eq=False)(model)
    return model


def register_method(model: str, method: str, solver: type[Solver]) -> None:
    """Register another algorithm for a model, to be chosen by `method=` or `solver.method=`."""
    owner = model_class(model)
    taken = owner.methods.get(_checked_name("method", method), solver)
    if not _same_name(taken, solver):
        raise ValueError(f"{owner.name} has a method {method!r} already: choose another name")
    owner.methods = {**owner.methods, method: solver}


def reinstate(model: type[Model]) -> None:
    """Register a model that was defined in another process."""
    _load_built_in()
    _classes[model.name] = model


@functools.cache
def _load_built_in() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{_PACKAGE}.{module.name}")


@functools.cache
def load_plugins() -> None:
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:  # another package's fault must not take the rest down
            warnings.warn(f"the model plug-in {entry.value} did not load: {error}", stacklevel=2)


def model_class(name: str) -> type[Model]:
    _load_built_in()
    if not isinstance(name, str) or name not in _classes:
        load_plugins()
    return _classes[one_of("model", name, _classes)]


def model_classes() -> dict[str, type[Model]]:
    _load_built_in()
    load_plugins()
    return dict(sorted(_classes.items()))


def build(name: str | type[Model], params: Mapping[str, object]) -> Model:
    model = name if isinstance(name, type) else model_class(name)
    known = [field.name for field in dataclasses.fields(model)]
    for key in params:
        if key not in known:
            remedy = suggestion(key, known) if known else "it takes none"
            raise ValueError(f"{model.name} has no parameter {key!r}: {remedy}")
    return model(**params)

"""Finds models by name: the built-in ones, and those that other packages register."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import pkgutil
import re
import warnings
from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar, overload

from tvsolve._code_digest import Declared, Paths
from tvsolve._errors import canonical, one_of, suggestion
from tvsolve._models.base import Model
from tvsolve._parameters import Defaults, checked_defaults, checked_value
from tvsolve._solver import Solver

ENTRY_POINT_GROUP = "tvsolve.models"
_PACKAGE, _JOBS = "tvsolve._models", "tvsolve._jobs"
# What a solver sets on itself, and so would hide a parameter.
_SOLVER_STATE = ("problem", "work", "radius", "state", "tuning", "warm", "done", "balance")

M = TypeVar("M", bound=type[Model])
_classes: dict[str, type[Model]] = {}


def checked_name(kind: str, name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ValueError(f"a {kind}'s name must be lower-case letters, digits and _, not {name!r}")
    return name


def _same_name(one: type, other: type) -> bool:
    return (one.__module__, one.__qualname__) == (other.__module__, other.__qualname__)


@overload
def register(model: M, *, version: str | None = None, depends: Paths = ()) -> M: ...
@overload
def register(*, version: str | None = None, depends: Paths = ()) -> Callable[[M], M]: ...
def register(
    model: M | None = None, *, version: str | None = None, depends: Paths = ()
) -> M | Callable[[M], M]:
    """Register a model under its `name`. It may be used as a class decorator.

    The model's annotated attributes become its parameters, and each needs a default.

    Parameters
    ----------
    model
        A subclass of `Model`.
    version
        Any text. A sweep solves the model again when it changes, as when the model's code does.
    depends
        The files or folders that its results depend on, such as weights. Their contents count in
        the same way. A relative path is looked for beside the caller's file, and in the working
        folder.
    """
    if model is None:
        return functools.partial(register, version=version, depends=depends)
    declared = Declared.of(version, depends) if depends or version is not None else Declared()
    name = checked_name("model", getattr(model, "name", ""))
    if not model.__module__.startswith((_PACKAGE, _JOBS)):
        _load_built_in()
    taken = _classes.get(name, model)
    if not taken.yields_name and not _same_name(taken, model):
        raise ValueError(f"the model name {name!r} is taken by {taken.__module__}: choose another")
    if declared != Declared():
        model.declared = {**model.declared, "": declared}
    _classes[name] = dataclasses.dataclass(eq=False)(model)
    return model


def register_method(
    model: str,
    method: str,
    solver: type[Solver],
    *,
    params: Defaults | None = None,
    version: str | None = None,
    depends: Paths = (),
) -> None:
    """Register another algorithm for a model, to be chosen by `method=` or `solver.method=`.

    `params` has the defaults of its parameters by name, as in `{"inertia": 3.0}`. The solver reads
    each as an attribute, `self.inertia`. They are set as keywords of a solve, or as in
    `solver.inertia=4`, and each keeps the type of its default. `version` and `depends` are as for
    `register`.
    """
    owner = model_class(model)
    taken = owner.methods.get(checked_name("method", method), solver)
    if not _same_name(taken, solver):
        raise ValueError(f"{owner.name} has a method {method!r} already: choose another name")
    in_use = {*dir(Solver), *_SOLVER_STATE, *(field.name for field in dataclasses.fields(owner))}
    _add_method(model, method, solver, checked_defaults(method, params, in_use))
    owner.declared = {**owner.declared, method: Declared.of(version, depends)}


def reinstate(model: type[Model]) -> None:
    """Register a model that was defined in another process."""
    _load_built_in()
    _classes[model.name] = model


def added_method(model: str, method: str) -> Callable[[], None] | None:
    """A call that registers a user's method again, in another process. None if it is built in."""
    owner = model_class(model)
    if method not in owner.method_params:
        return None
    added = owner.methods[method], owner.method_params[method]
    return functools.partial(_add_method, model, method, *added)


def _add_method(model: str, method: str, solver: type[Solver], defaults: Defaults) -> None:
    owner = model_class(model)
    owner.methods = {**owner.methods, method: solver}
    owner.method_params = {**owner.method_params, method: defaults}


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
            of_methods = [name for defaults in model.method_params.values() for name in defaults]
            remedy = suggestion(key, known + of_methods) if known + of_methods else "it takes none"
            if takers := [m for m, defaults in model.method_params.items() if key in defaults]:
                remedy = f"it is for method={' or '.join(takers)}"
            raise ValueError(f"{model.name} has no parameter {key!r}: {remedy}")
    return model(**params)


def split_params(
    name: str | type[Model], method: str, params: Mapping[str, object]
) -> tuple[dict[str, Any], dict[str, object]]:
    """Tell a model's keywords from its method's, which are checked and get their defaults."""
    model = name if isinstance(name, type) else model_class(name)
    if (method := canonical(method)) not in model.methods:
        load_plugins()
    defaults = model.method_params.get(method, {})
    own = {key: checked_value(key, params.get(key, d), d) for key, d in defaults.items()}
    return {key: value for key, value in params.items() if key not in own}, own


@functools.cache
def plugin_packages() -> frozenset[str]:
    """The installed packages that register models."""
    return frozenset(e.module.partition(".")[0] for e in entry_points(group=ENTRY_POINT_GROUP))

"""Describes the models."""

from __future__ import annotations

import contextlib
import dataclasses

from tvsolve._code_digest import CodeDigest, Declared, code_digest
from tvsolve._models.base import Model
from tvsolve._models.registry import (
    build,
    load_plugins,
    model_class,
    model_classes,
    plugin_packages,
    reinstate,
)
from tvsolve._units import Units

# The attributes of a model that change no result. Its methods are digested one by one.
_DESCRIPTIVE = (
    *("summary", "formula", "lam_meaning", "lam_conversion", "grid", "cost", "memory"),
    *("methods", "method_params", "declared"),
)


class ModelInfo:
    """A model's description, parameters and default grid.

    Attributes
    ----------
    name, summary, formula, lam_meaning, lam_conversion
        Short texts. The last says how to convert the parameter of the model's paper to `lam`.
    convex
        Whether results carry a certificate.
    methods
        The names of its methods. Some exist only for certain parameters.
    features
        What it can take, of "volumes" (and signals and `spacing`), "missing", "tv_weight",
        "bounds", "blur" and "operator".
    params
        Its parameters, with their defaults.
    method_params
        The same for each of its methods that has parameters, by the method's name.
    rule
        The name of its default selection rule.
    cost, memory
        Rough needs of a solve: time in units of `rof`'s, and float32 copies of the image.
    is_job
        Whether it is one of the jobs, which measure the image, and whose λ is a strength.
    revision
        For a filter, a digest of its source; otherwise None.
    """

    def __init__(self, model: type[Model]) -> None:
        self.name, self.summary, self.formula = model.name, model.summary, model.formula
        self.lam_meaning, self.lam_conversion = model.lam_meaning, model.lam_conversion
        self.convex, self.methods, self.rule = model.convex, tuple(model.methods), model.rule
        self.is_job = model.is_job
        self.cost, self.memory = model.cost, model.memory
        fields = (field for field in dataclasses.fields(model) if "internal" not in field.metadata)
        self.params = {field.name: field.default for field in fields}
        self.method_params = {name: dict(own) for name, own in model.method_params.items() if own}
        self.features, self.revision, self._model = model.features, model.revision, model
        with contextlib.suppress(ValueError):  # a plug-in may refuse its own defaults
            self.features = model().supported()

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle so that unpickling also registers the model in that process."""
        return _reinstated, (self._model,)

    def __repr__(self) -> str:
        return f"<model {self.name}: {self.formula}>"

    def default_lams(self, units: Units | None = None, /, **params: object) -> tuple[float, ...]:
        """The default geometric grid of λ, from almost nothing removed to clearly too much.

        It is for a full scale of 1, unless it is given the image's `Units`.
        """
        model = build(self.name, params)
        start, stop, count = model.grid_ends()
        first = start * model.lam_factor(units) if units else start
        return tuple(first * (stop / start) ** (k / max(count - 1, 1)) for k in range(count))

    def default_params(self, units: Units, /, **params: object) -> dict[str, float]:
        """The default parameters that change in these `units`, except those set in `params`."""
        converted = build(self.name, params).defaults_in(units)
        return {
            name: value
            for name, value in converted.items()
            if params.get(name, self.params[name]) == self.params[name] != value
        }

    def has_residual(self, **params: object) -> bool:
        """Whether `v` is something other than `f - K u`."""
        return build(self.name, params).has_residual()

    def keeps_v(self, **params: object) -> bool:
        """Whether `v` cannot be worked out again from `f`, `u` and `tvsolve.blur`."""
        return build(self.name, params).keeps_v()


def _reinstated(model: type[Model]) -> ModelInfo:
    reinstate(model)
    return ModelInfo(model)


def models() -> dict[str, ModelInfo]:
    """All the models by name, those of other packages included."""
    return {name: ModelInfo(model) for name, model in model_classes().items()}


def model_info(name: str) -> ModelInfo:
    """Describe one model. Case and hyphens are ignored; a `ValueError` names the nearest model."""
    load_plugins()  # one may add a method to it
    return ModelInfo(model_class(name))


def model_code(name: str, method: str) -> CodeDigest | None:
    """The digest of the user's code in a model and one of its methods. None if all is built in."""
    load_plugins()
    model = model_class(name)
    has_own_choice = model.algorithm is not Model.algorithm and not _is_built_in(model)
    solvers = [solver for key, solver in model.methods.items() if key == method or has_own_choice]
    roots: list[object] = [kind for kind in (model, *solvers) if not _is_built_in(kind)]
    if model.revision is not None and hasattr(model, "function"):
        roots += [model.function, model.rule]
        roots += filter(None, [{field.name: field.default for field in dataclasses.fields(model)}])
    # A store knows only the parameters that differ from their defaults, so those count as code.
    roots += filter(None, [model.method_params.get(method)])
    declared = [model.declared.get(key, Declared()) for key in ("", method)]
    if not roots:
        return None
    return code_digest(roots, declared, packages=plugin_packages(), ignored=_DESCRIPTIVE)


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("tvsolve.")

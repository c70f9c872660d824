"""Carrying a run's models, methods and metrics to its workers, where they need not be installed.

A plug-in file travels as its text, and runs again on the worker. What was defined in a script or a
notebook is pickled by value. All of it goes with the tasks, and none of it through the store.
"""

from __future__ import annotations

import pickle
import sys
import threading
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import psutil

import tvsolve
from tvsolve._pipeline_api import added_method, file_digest, forget_kernels, operators
from tvsweep._config.plugin_helpers import SourceFile
from tvsweep._config.plugins import MetricFunction, PluginSource, run_plugins
from tvsweep._core.errors import InputError, one_line
from tvsweep._core.metadata import REVISION
from tvsweep._core.plan import Plan

_CLOCK_SLACK_SECONDS = 1.0  # a process's start time is known no better
Functions = Mapping[str, MetricFunction]  # the users' metrics, by name


@dataclass(frozen=True)
class PluginBundle:
    """A run's plug-ins as text and bytes, which the scheduler passes on without running."""

    key: str
    files: tuple[PluginSource, ...]
    models: Mapping[str, bytes | str]  # the other models: pickled, or else why that failed
    metrics: Mapping[str, bytes | str]  # likewise
    methods: Mapping[tuple[str, str], bytes | str]  # likewise, by the model and the method's name
    operators: Mapping[str, bytes | str]  # likewise, by name
    depends: Mapping[str, str]  # the digest of each declared file, by its path
    has_own_code: bool

    def check_files(self) -> None:
        """Raise if a declared file is no longer the one that identifies this run's results."""
        for path, digest in self.depends.items():
            if Path(path).exists() and file_digest(path) != digest:
                raise OSError(f"{path} has changed since the run began. Run the sweep again.")


# Workers inside the driver's process use the driver's own objects.
_packed_here: dict[str, Functions] = {}
# Only the latest, since the next run may give other models the same names.
_unpacked: dict[str, Functions] = {}
_unpacking = threading.Lock()


@contextmanager
def packed(plan: Plan, models: Collection[str]) -> Iterator[PluginBundle]:
    """Bundle the code of a plan that these of its models need."""
    metrics, plugins = plan.metrics, plan.plugins
    in_files = {model for plugin in plugins for model in plugin.models}
    measured = {c.degradation.name for c in plan.known_chains if REVISION in c.degradation.params}
    measured -= {name for plugin in plugins for name in plugin.operators}
    edited = [sys.modules[name] for name in plan.own_modules if _may_be_edited(name)]
    bundle = PluginBundle(
        key=uuid.uuid4().hex,
        files=tuple((p.name, SourceFile(p.path, p.source), p.helpers) for p in plugins),
        models={name: _pickled(tvsolve.model_info(name), edited) for name in {*models} - in_files},
        metrics={
            metric.name: _pickled(metric.function, edited)
            for metric in metrics
            if not any(metric in plugin.metrics for plugin in plugins)
        },
        methods={
            key: _pickled(register, edited)
            for key in {(c.model, c.method) for c in plan.known_chains if c.model in models}
            if (register := added_method(*key))
        },
        operators={name: _pickled(operators()[name], edited) for name in measured},
        depends=plan.depends,
        has_own_code=any(chain.code for chain in plan.known_chains),
    )
    if bundle.has_own_code:
        forget_kernels()
    _packed_here[bundle.key] = {metric.name: metric.function for metric in metrics}
    try:
        yield bundle
    finally:
        del _packed_here[bundle.key]


def unpack(bundle: PluginBundle) -> Functions:
    """Register the bundle's models in this process, and return its metrics."""
    if (functions := _packed_here.get(bundle.key)) is not None:
        return functions
    with _unpacking:
        if bundle.key not in _unpacked:
            _unpacked.clear()
            _unpacked[bundle.key] = _install(bundle)
        return _unpacked[bundle.key]


def _install(bundle: PluginBundle) -> Functions:
    if bundle.has_own_code:
        forget_kernels()
    plugins = run_plugins(bundle.files)
    for name, data in bundle.models.items():
        _unpickled(f"model {name}", data)  # which registers it
    for (model, method), data in bundle.methods.items():
        # One that cannot be pickled may have come with a file or with an installed package.
        if isinstance(data, bytes) or method not in tvsolve.model_info(model).methods:
            _unpickled(f"method {method}", data)()
    for name, data in bundle.operators.items():
        _unpickled(f"operator {name}", data)
    functions = {metric.name: metric.function for plugin in plugins for metric in plugin.metrics}
    return functions | {n: _unpickled(f"metric {n}", data) for n, data in bundle.metrics.items()}


def _may_be_edited(module: str) -> bool:
    """Whether a worker that imports it might get other code than this process has."""
    try:
        changed = Path(sys.modules[module].__file__ or "").stat().st_mtime
    except (KeyError, AttributeError, OSError):
        return False
    return changed > psutil.Process().create_time() - _CLOCK_SLACK_SECONDS


def _pickled(thing: object, by_value: Sequence[ModuleType]) -> bytes | str:
    """Pickle a thing, or say why that failed. It matters only once another process asks for it."""
    modules = [m for m in by_value if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        return one_line(error)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _unpickled(what: str, data: bytes | str) -> Any:
    if isinstance(data, str):
        raise InputError(f"The {what} cannot be sent ({data}), unless it is in a --plugin file")
    try:
        return pickle.loads(data)
    except Exception as error:
        raise InputError(f"The {what} did not load: {one_line(error)}") from None

"""Carrying a run's models and metrics to its workers, where they need not be installed.

A plug-in file travels as its text, and runs again on the worker. What was defined in a script or a
notebook is pickled by value. All of it goes with the tasks, and none of it through the store.
"""

from __future__ import annotations

import pickle
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle

import tvsolve
from tvsweep._config.plugins import MetricFunction, Plugin, UserMetric, run_plugin
from tvsweep._core.errors import InputError, one_line

Functions = Mapping[str, MetricFunction]  # the users' metrics, by name


@dataclass(frozen=True)
class PluginBundle:
    """A run's plug-ins as text and bytes, which the scheduler passes on without running."""

    key: str
    files: tuple[tuple[str, str, str], ...]  # each plug-in's name, path and source
    models: Mapping[str, bytes | str]  # the other models: pickled, or else why that failed
    metrics: Mapping[str, bytes | str]  # likewise


# Workers inside the driver's process use the driver's own objects.
_packed_here: dict[str, Functions] = {}
# Only the latest, since the next run may give other models the same names.
_unpacked: dict[str, Functions] = {}
_unpacking = threading.Lock()


@contextmanager
def packed(
    models: Iterable[str], metrics: Sequence[UserMetric], plugins: Sequence[Plugin]
) -> Iterator[PluginBundle]:
    in_files = {model for plugin in plugins for model in plugin.models}
    bundle = PluginBundle(
        key=uuid.uuid4().hex,
        files=tuple((plugin.name, plugin.path, plugin.source) for plugin in plugins),
        models={name: _pickled(tvsolve.model_info(name)) for name in {*models} - in_files},
        metrics={
            metric.name: _pickled(metric.function)
            for metric in metrics
            if not any(metric in plugin.metrics for plugin in plugins)
        },
    )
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
    plugins = [run_plugin(*file) for file in bundle.files]
    for name, data in bundle.models.items():
        _unpickled(f"model {name}", data)  # which registers it
    functions = {metric.name: metric.function for plugin in plugins for metric in plugin.metrics}
    return functions | {n: _unpickled(f"metric {n}", data) for n, data in bundle.metrics.items()}


def _pickled(thing: object) -> bytes | str:
    """A failure matters only once a worker in another process asks for the thing."""
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        return one_line(error)


def _unpickled(what: str, data: bytes | str) -> Any:
    if isinstance(data, str):
        raise InputError(f"The {what} cannot be sent ({data}), unless it is in a --plugin file")
    try:
        return pickle.loads(data)
    except Exception as error:
        raise InputError(f"The {what} did not load: {one_line(error)}") from None

"""Users' own code: metrics, and the files given with --plugin.

Only a command line or a Python call names such a file. A config or a store never does.
"""

from __future__ import annotations

import importlib.util
import os
import re
import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import tvsolve
from tvsolve._pipeline_api import CodeDigest, Declared, code_digest, operators
from tvsolve.plugin import revision
from tvsweep._config.plugin_helpers import SourceFile, find_helpers, serve_helpers
from tvsweep._core.errors import InputError, one_line
from tvsweep._core.metadata import METRIC_NAME, TAKEN_NAMES

MetricFunction = Callable[..., object]  # of the arrays u, f and clean
Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
PluginSource = tuple[str, SourceFile, Mapping[str, SourceFile]]  # a name, a file and its helpers


@dataclass(frozen=True)
class UserMetric:
    """A user's measure of a result."""

    name: str
    function: MetricFunction
    better: str  # "lower" or "higher"
    declared: Declared
    released_revision: str  # the digest by which released stores know it

    def code(self) -> CodeDigest:
        return code_digest([self.function], [self.declared])


@dataclass(frozen=True)
class Plugin:
    """A file that has been run, and what it registered."""

    name: str
    path: str
    source: str
    helpers: Mapping[str, SourceFile]  # the modules beside it that it imports, by name
    models: tuple[str, ...]  # filters too
    metrics: tuple[UserMetric, ...]
    operators: tuple[str, ...] = ()


_registered: dict[str, UserMetric] = {}
# While a file runs, its metrics go here, so that they belong only to the runs that name the file.
_collecting: ContextVar[dict[str, UserMetric]] = ContextVar("collecting")
# By file name: the models, with their revisions, that it has registered in this process.
_models_of: dict[str, set[tuple[str, str | None]]] = defaultdict(set)


def register_metric(
    name: str,
    function: MetricFunction,
    better: Literal["lower", "higher"] = "lower",
    *,
    version: str | None = None,
    depends: Paths = (),
) -> None:
    """Add a metric of your own to the sweeps that follow, or to those that name this plug-in file.

    The metric becomes a column of the table, a curve in the report and in MLflow, and something to
    select by, with ``select=best select.metric=NAME``. Registering a name again replaces it.

    Parameters
    ----------
    name : str
        Letters, digits, ``_`` and ``-``, beginning with a letter.
    function : callable
        ``function(u, f, clean)`` gets NumPy arrays of one shape, and returns one number. ``clean``
        is the reference, or the image before degradation, or else None. If the function raises,
        that value is NaN and the run ends with a warning.
    better : {"lower", "higher"}
        Which values are the better ones.
    version, depends
        As for `tvsolve.plugin.register`: when either changes, stored results are scored again.

    Examples
    --------
    >>> tvsweep.register_metric("mae", lambda u, f, clean: abs(u - clean).mean())  # doctest: +SKIP
    """
    try:
        declared = Declared.of(version, depends)
    except ValueError as error:
        raise InputError(f"The metric {name}: {error}.") from None
    _collecting.get(_registered)[name] = _checked_metric(name, function, better, declared)


def user_metrics(
    given: Mapping[str, Any] | None, plugins: Iterable[Plugin]
) -> tuple[UserMetric, ...]:
    """A run's metrics. Of two with one name, the plug-in's wins, and over that the `given` one."""
    if not isinstance(given, Mapping | None):
        raise InputError('metrics must map names to functions, as in {"mae": function}.')
    metrics = _registered | {m.name: m for plugin in plugins for m in plugin.metrics}
    for name, value in (given or {}).items():
        function, better = (
            value if isinstance(value, tuple) and len(value) == 2 else (value, "lower")
        )
        metrics[name] = _checked_metric(name, function, better, Declared())
    folded: dict[str, str] = {}
    for name in metrics:  # each is a folder, and some file systems ignore case
        if (other := folded.setdefault(name.lower(), name)) != name:
            raise InputError(f"The metrics {other} and {name} differ only in case. Rename one.")
    return tuple(metrics.values())


def load_plugins(paths: Paths) -> tuple[Plugin, ...]:
    """Run each file once, in order."""
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    files: dict[str, Path] = {}
    for path in (Path(path).expanduser().resolve() for path in paths):
        if files.setdefault(path.name, path) != path:
            raise InputError(f"Two plug-in files are both called {path.name}. Rename one.")
    sources = {name: SourceFile(str(path), _read_source(path)) for name, path in files.items()}
    return run_plugins([(name, file, find_helpers(file)) for name, file in sources.items()])


def run_plugins(files: Sequence[PluginSource]) -> tuple[Plugin, ...]:
    """Run sources as modules, with fresh copies of their helpers. No file need exist here."""
    helpers: dict[str, SourceFile] = {}
    for name, file in (item for _, _, own in files for item in own.items()):
        if helpers.setdefault(name, file) != file:
            raise InputError(f"Two plug-ins have different helpers called {name}. Rename one.")
    serve_helpers(helpers)
    return tuple(_run_plugin(name, *file, own) for name, file, own in files)


def _run_plugin(name: str, path: str, source: str, helpers: Mapping[str, SourceFile]) -> Plugin:
    module = ModuleType("tvsweep_plugin_" + re.sub(r"\W", "_", Path(name).stem))
    module.__file__ = path
    sys.modules[module.__name__] = module
    before, earlier = _known_models(), operators()
    metrics: dict[str, UserMetric] = {}
    collecting = _collecting.set(metrics)
    try:
        SourceFile(path, source).run(module)
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        raise InputError(f"The plug-in {name} failed{_place(error, path)}") from error
    finally:
        _collecting.reset(collecting)
    after = _known_models()
    _models_of[name] |= after - before
    models = sorted(model for model, _ in _models_of[name] & after)
    own = tuple(key for key, info in operators().items() if info is not earlier.get(key))
    return Plugin(name, path, source, helpers, tuple(models), tuple(metrics.values()), own)


def _checked_metric(
    name: str, function: MetricFunction, better: str, declared: Declared
) -> UserMetric:
    if not isinstance(name, str) or not METRIC_NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a metric. Use up to 64 letters, digits, _ and -, "
            "and begin with a letter."
        )
    if TAKEN_NAMES.fullmatch(name):
        raise InputError(f"The name {name} is tvsweep's own. Call the metric my_{name}, say.")
    if not callable(function):
        raise InputError(f"The metric {name} must be a function of (u, f, clean).")
    if better not in ("lower", "higher"):
        raise InputError(f'For the metric {name}, better is "lower" or "higher", not {better!r}.')
    return UserMetric(name, function, better, declared, revision(function))


def _read_source(path: Path) -> str:
    try:
        return importlib.util.decode_source(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"Cannot read the plug-in {path}: {error.strerror}. Give --plugin a Python file."
        ) from None
    except (SyntaxError, ValueError):
        raise InputError(f"The plug-in {path} is not Python text. Save it as UTF-8.") from None


def _known_models() -> set[tuple[str, str | None]]:
    return {(name, info.revision) for name, info in tvsolve.models().items()}


def _place(error: BaseException, path: str) -> str:
    """The line of the file at fault, and the error."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
    if isinstance(error, SyntaxError) and error.filename == path:
        return f" at line {error.lineno}: SyntaxError: {error.msg}"
    where = f" at line {lines[-1]}" if lines else ""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{where}: {kind}{one_line(error, 300)}"

"""Sweep total-variation decompositions over images, degradations, models and λ.

`run` computes a sweep into a folder, `table`, `open` and `dataset` read it, and `summary`
averages it over its images.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvsweep import plots
    from tvsweep._compare import compare
    from tvsweep._errors import ImageWarning, InputError
    from tvsweep._plugins import register_metric
    from tvsweep._read import load, read_image
    from tvsweep._results.dataset import dataset
    from tvsweep._results.frame import summary
    from tvsweep._run.driver import RunResult, run
    from tvsweep._run.reselect import select
    from tvsweep._samples import sample
    from tvsweep._store.table import table
    from tvsweep._store.tree import open

__all__ = [
    "ImageWarning",
    "InputError",
    "RunResult",
    "compare",
    "dataset",
    "load",
    "open",
    "plots",
    "read_image",
    "register_metric",
    "run",
    "sample",
    "select",
    "summary",
    "table",
]

# Each is imported on first use: together they take seconds, and a worker needs none of them.
_HOMES = {
    "ImageWarning": "_errors",
    "InputError": "_errors",
    "RunResult": "_run.driver",
    "compare": "_compare",
    "dataset": "_results.dataset",
    "load": "_read",
    "open": "_store.tree",
    "read_image": "_read",
    "register_metric": "_plugins",
    "run": "_run.driver",
    "sample": "_samples",
    "select": "_run.reselect",
    "summary": "_results.frame",
    "table": "_store.table",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        value = import_module("importlib.metadata").version("tvsweep")
    elif name == "plots":
        value = import_module("tvsweep.plots")
    elif name in _HOMES:
        value = getattr(import_module(f"tvsweep.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'tvsweep' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])

"""Each model's default path, in units of that of rof."""

from functools import partial

from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row, side_by_side

import tvsolve
import tvsweep

MODELS = ("tv_l1", "tv_linf", "surface_linf", "osv", "tv_gabor", "meyer", "a2bc")


def walk(f, model):
    results = tvsolve.path(f, model, tvsolve.model_info(model).default_lams(), tol=1e-3)
    steps = [result.iterations for result in results if result.u is not None and result.converged]
    assert len(steps) == len(tvsolve.model_info(model).default_lams())
    return steps


def main():
    f, rows = tvsweep.sample("camera"), []
    for model in MODELS:
        steps = walk(f, model)
        spent, unit = side_by_side(partial(walk, f, model), partial(walk, f, "rof"), 3)
        work = f"{len(steps)} λ and {sum(steps):,} steps"
        measured = f"{duration(spent)} for {work}, against {duration(unit)}"
        rows.append(row(f"`{model}`", measured, spent / unit))
    publish("speed.md", "models", HEADER, rows)

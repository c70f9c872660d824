"""Each model's default path, in units of that of rof."""

from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, once, row, seconds

import tvsolve
import tvsweep

TARGETS = {
    **dict.fromkeys(("tv_l1", "tv_linf", "surface_linf"), 20),
    **dict.fromkeys(("osv", "tv_gabor"), 50),
    **dict.fromkeys(("meyer", "a2bc"), 200),
}


def walk(f, model):
    results = tvsolve.path(f, model, tvsolve.model_info(model).default_lams(), tol=1e-3)
    steps = [result.iterations for result in results if result.u is not None and result.converged]
    assert len(steps) == len(tvsolve.model_info(model).default_lams())
    return steps


def main():
    f, rows = tvsweep.sample("camera"), []
    unit = seconds(lambda: walk(f, "rof"), 9)
    for model, target in TARGETS.items():
        walk(f[:16, :16], model)
        spent, steps = once(lambda model=model: walk(f, model))
        measured = f"{duration(spent)} for {len(steps)} λ and {sum(steps):,} steps"
        rows.append(row(f"`{model}`", measured, spent / unit, most=target))
    publish("speed.md", "models", HEADER, rows)

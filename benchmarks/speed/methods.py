"""`auto` against each paper's method, from a cold start to equal energy."""

from functools import partial

import numpy as np
from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row

import tvsolve
import tvsweep

ACCURACY = 1e-4
FAR = 0.02  # beyond this error a result is of no use, and its time says nothing
BUDGET = 5.0  # seconds for a paper's method
ROUNDS = 3
CASES = {
    "rof": (0.1, {}),
    "osv": (0.1, {}),
    "tv_hilbert": (0.25, {}),
    "tv_gabor": (0.25, {}),
    "tv_l1": (1.0, {"alpha": 1 / 255}),
    "besov_l1": (1.5, {"alpha": 1 / 255}),
    "tv_lp": (0.3, {}),
    "tv_l1_ball": (0.02, {}),
    "tv_linf": (0.05, {}),
    "surface_linf": (0.05, {}),
    "meyer": (0.1, {}),
    "a2bc": (0.1, {}),
    "dual_norm": (3.0, {}),
    "cb_rof": (0.1, {}),
    "cb_meyer": (0.1, {}),
}


def errors(result, best):
    """How near each check is to `best`. Without a certificate, energy can be too low on the way."""
    distance = np.abs(result.history["energy"] / best - 1)
    return np.maximum.accumulate(distance[::-1])[::-1] if np.isnan(result.gap) else distance


def time_to(result, best, accuracy):
    return result.history["seconds"][errors(result, best) <= accuracy].min()


def race(solve, method, tol):
    """The accuracy at which the two are compared, and the median time of each to it."""
    best, steps = solve(tol=tol).energy, 2
    for share in (0.01, 0.1, 1.0):  # short runs tell how many steps the budget allows
        probe = solve(method=method, max_iter=steps)
        steps = max(2, int(share * BUDGET * probe.iterations / probe.seconds))
    runs = [partial(solve, tol=tol), partial(solve, method=method, max_iter=steps, tol=tol)]
    rounds = [[run() for run in runs] for _ in range(ROUNDS)]
    goal = max(ACCURACY, errors(rounds[0][1], best).min())
    return goal, *np.median([[time_to(x, best, goal) for x in pair] for pair in rounds], axis=0)


def main():
    rows = []
    for model, (lam, params) in CASES.items():
        f = tvsweep.sample("astronaut" if model.startswith("cb_") else "camera")
        solve, info = partial(tvsolve.decompose, f, model, lam, **params), tvsolve.model_info(model)
        for method in info.methods[1:]:
            goal, ours, theirs = race(solve, method, ACCURACY / (2 if info.convex else 10))
            if goal > FAR:
                print(f"{model}: {method} stays {goal:.0%} above the optimum")
                continue
            measured = f"{duration(ours)} against {duration(theirs)}, to {goal:.0e}"
            work = f"`{model}`, λ = {lam:g}: `{method}`"
            rows.append(row(work, measured, theirs / ours))
    publish("speed.md", "methods", HEADER, rows)

"""`auto` against each paper's method, from a cold start to equal energy."""

import numpy as np
from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row

import tvsolve
import tvsweep

ACCURACY = 1e-4
BUDGET = 5.0  # seconds for a paper's method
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


def main():
    rows = []
    for model, (lam, params) in CASES.items():
        f = tvsweep.sample("astronaut" if model.startswith("cb_") else "camera")
        tvsolve.decompose(f, model, lam, max_iter=2, **params)
        tol = ACCURACY / (2 if tvsolve.model_info(model).convex else 10)
        fast = tvsolve.decompose(f, model, lam, tol=tol, **params)
        best = fast.energy
        for method in tvsolve.model_info(model).methods[1:]:
            steps = 2 if model == "cb_meyer" else 20
            for share in (0.1, 1.0):  # a short run tells how many steps the budget allows
                probe = tvsolve.decompose(f, model, lam, method=method, max_iter=steps, **params)
                steps = max(2, int(share * BUDGET * probe.iterations / probe.seconds))
            slow = tvsolve.decompose(
                f, model, lam, method=method, max_iter=steps, tol=tol, **params
            )
            goal = max(ACCURACY, errors(slow, best).min())
            ours, theirs = time_to(fast, best, goal), time_to(slow, best, goal)
            measured = f"{duration(ours)} against {duration(theirs)}, to {goal:.0e}"
            rows.append(
                row(f"`{model}`, λ = {lam:g}: `{method}`", measured, theirs / ours, least=10)
            )
    publish("speed.md", "methods", HEADER, rows)

"""`start=` in a loop whose image changes from one solve to the next."""

import numpy as np
import pytest

import tvsolve
import tvsweep

RNG = np.random.default_rng(0)
F = tvsweep.sample("camera")[100:180, 200:280] + RNG.normal(0, 0.05, (80, 80))


@pytest.mark.parametrize(
    ("model", "lam"),
    [("rof", 0.02), ("rof", 0.3), ("huber", 0.1), ("tgv", 0.1), ("tv_l1", 0.7), ("osv", 0.1)],
)
def test_the_last_result_saves_steps_throughout_a_loop(model, lam):
    rng, warm = np.random.default_rng(1), tvsolve.decompose(F, model, lam)
    cold_steps = warm.iterations
    for _ in range(6):
        f = F + rng.normal(0, 1e-4, F.shape)
        warm = tvsolve.decompose(f, model, lam, start=warm)
        assert warm.converged and warm.iterations < 0.6 * cold_steps
    cold = tvsolve.decompose(f, model, lam)
    assert warm.lower_bound <= cold.energy and cold.lower_bound <= warm.energy


def test_a_solved_problem_is_only_checked():
    first = tvsolve.decompose(F, "rof", 0.1, tol=1e-5)
    assert tvsolve.decompose(F, "rof", 0.1, start=first).iterations <= 4


def test_the_result_of_another_image_costs_no_steps():
    other = tvsolve.decompose(F.T, "rof", 0.3)
    cold = tvsolve.decompose(F, "rof", 0.3)
    assert tvsolve.decompose(F, "rof", 0.3, start=other).iterations == cold.iterations

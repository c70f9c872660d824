"""`solver.trace=true` stores curves, and changes neither a chain's identity nor its results."""

import numpy as np
import pytest

import tvsolve
import tvsweep
from sweep.support import chain_folder, grid, only_chain
from tvsweep._core.errors import InputError

LAMS = [0.05, 0.06, 0.07]
IMAGE = np.random.default_rng(0).random((20, 24), np.float32)
TRACE = "solver.trace=true"


def run(out, *words, lams=LAMS):
    quiet = ("cluster=threads", "tracking=none", "select=none")
    tvsweep.run({"noise": IMAGE}, [grid(lams), *quiet, *words], out, report=False, quiet=True)


def assert_traced(out, solves):
    steps = []
    list(tvsolve.path(IMAGE, "rof", LAMS, callback=steps.append))
    chain = only_chain(out)
    for k, lam in enumerate(LAMS):
        energies = {step.iteration: step.energy for step in steps if step.lam == lam}
        counts = chain["history_iteration"][k].dropna("check").values
        assert len(counts) == min(64, len(energies)) > 3 * len(solves[k].history["iteration"]) / 2
        assert (counts[0], counts[-1]) == (1, chain["iterations"][k])
        stored = chain["history_energy"][k].dropna("check")
        np.testing.assert_allclose(stored, [energies[count] for count in counts], rtol=1e-12)


@pytest.mark.parametrize("packed", ["false", "true"])
def test_a_rerun_with_trace_repeats_the_path_once(tmp_path, solves, packed):
    run(tmp_path, f"store.packed={packed}")
    folder, before = chain_folder(tmp_path), tvsweep.table(tmp_path)
    run(tmp_path, TRACE)
    assert_traced(tmp_path, solves)
    assert chain_folder(tmp_path) == folder
    after = tvsweep.table(tmp_path)
    assert after.drop(columns="seconds").equals(before.drop(columns="seconds"))
    run(tmp_path)
    run(tmp_path, TRACE, lams=[*LAMS, 0.08])
    assert [result.lam for result in solves] == [*LAMS, *LAMS, 0.08]


def test_a_more_accurate_solve_is_not_given_up_for_a_trace(tmp_path, solves):
    run(tmp_path, "solver.tol=1e-6")
    run(tmp_path, TRACE)
    assert len(solves) == len(LAMS)


def test_a_job_has_nothing_to_trace(tmp_path, solves):
    run(tmp_path, "model=cartoon", lams=[1])
    run(tmp_path, "model=cartoon", TRACE, lams=[1])
    assert len(solves) == 1


def test_tiles_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"Leave out solver\.trace or solver\.tile"):
        run(tmp_path, TRACE, "solver.tile=16")

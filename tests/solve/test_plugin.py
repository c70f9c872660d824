"""The model of the manual's page, installed as another package would install it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import tvsweep
from solve import conic
from solve.cases import picture
from tvsolve.plugin import PointwiseModel, register

PAGE = Path(__file__).parents[2] / "docs" / "adding-a-model.md"


def test_another_packages_model_runs_in_a_sweep_and_is_certified(tmp_path):
    (tmp_path / "elastic.py").write_text(
        re.search(r"```python\n(.*?)```", PAGE.read_text(), re.S)[1]
    )
    info = tmp_path / "elastic-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: elastic\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[tvsolve.models]\nelastic = elastic\nbroken = absent\n")
    f = picture(colour=True).clip(0, 1)
    np.save(tmp_path / "f.npy", f)
    command = "run f.npy --out out model=tv_elastic model.knee=0.02 cluster.workers=1 tracking=none"
    done = subprocess.run(
        [sys.executable, "-m", "tvsweep", *command.split()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "absent did not load" in done.stderr
    table = tvsweep.table(tmp_path / "out")
    assert len(table) == 12 and table.converged.all()
    row, program = table.iloc[5], conic.Program(f)
    u = cp.Variable(program.f.shape)
    penalty = 0.02 * cp.sum(conic.lengths(program.f - u)) + cp.sum_squares(program.f - u) / 2
    best = conic.minimise(program.prior(u, "rof", {}) + penalty / row.lam, [])
    assert row.lower_bound <= best * (1 + 1e-6) and best * (1 - 1e-6) <= row.energy


@pytest.mark.parametrize(("name", "message"), [("rof", "is taken"), ("My Model", "lower-case")])
def test_a_name_must_be_free_and_plain(name, message):
    with pytest.raises(ValueError, match=message):
        register(type("Mine", (PointwiseModel,), {"name": name}))

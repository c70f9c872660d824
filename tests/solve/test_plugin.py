"""The manual's guides, installed as another package would install them; and filters."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import array_api_strict
import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage

import tvsolve
import tvsweep
from solve import conic
from solve.cases import picture
from tvsolve.plugin import PointwiseModel, Solver, register, register_filter, register_method

DOCS = Path(__file__).parents[2] / "docs"
GUIDES = (DOCS / "extending.md").read_text()
BLOCKS = re.findall(r"```python\n(.*?)```", GUIDES, re.S)
MODULES = {found[1]: code for code in BLOCKS if (found := re.match(r"# (\w+)\.py", code))}
F = picture(colour=True).clip(0, 1)


@pytest.fixture
def python(tmp_path):
    for name, code in MODULES.items():
        (tmp_path / f"{name}.py").write_text(code)
    info = tmp_path / "guides-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: guides\nVersion: 1.0\n")
    entries = "".join(f"{name} = {name}\n" for name in (*MODULES, "absent"))
    (info / "entry_points.txt").write_text(f"[tvsolve.models]\n{entries}")
    np.save(tmp_path / "f.npy", F)

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done

    return run


def test_the_guides_use_public_names_only():
    assert set(MODULES) == {"anisotropic", "directional", "elastic", "fista", "scan_lines"}
    assert not re.search(r"[. ]_[a-z]", "".join(BLOCKS))


def test_the_guides_pass_check_model(python):
    check = "".join(code for code in BLOCKS if code not in MODULES.values())
    python("-c", f"{check}\nimport fista\ncheck_model('rof')")


def test_another_packages_terms_and_method_run_in_a_sweep_and_are_certified(python, tmp_path):
    options = [
        "solver.method=auto,fista",
        "model=rof",
        "lam=0.1",
        "cluster=threads",
        "tracking=none",
    ]
    done = python("-m", "tvsweep", "run", "f.npy", *options)
    assert "absent did not load" in done.stderr
    terms = "model=tv_elastic,anisotropic_rof", *options[2:]
    python("-m", "tvsweep", "run", "f.npy", *terms)
    table, program = tvsweep.table(tmp_path / "results"), conic.ConicProgram(F)
    assert len(table) == 4 and table.converged.all() and set(table.method) == {"auto", "fista"}
    u = cp.Variable(program.shape)
    tv, misfit = program.prior(u, "rof", {}), cp.sum_squares(program.f - u) / 0.2
    energies = {
        "rof": tv + misfit,
        "tv_elastic": tv + misfit + 0.5 * cp.sum(conic.lengths(program.f - u)),
        "anisotropic_rof": sum(cp.sum(cp.abs(d @ u)) for d in program.differences) + misfit,
    }
    for row in table.itertuples():
        best = conic.minimise(energies[row.model], [])
        assert row.lower_bound <= best * (1 + 1e-6) and best * (1 - 1e-6) <= row.energy


def test_a_prior_that_may_leave_the_range_is_certified_by_scaling_and_refuses_holes(own_registry):
    scope = {"__name__": __name__}
    exec(MODULES["anisotropic"].replace("keeps_range = True", ""), scope)
    l1 = tvsolve._terms.fidelities.Absolute()
    register(type("L1", (scope["AnisotropicRof"],), {"name": "mine", "fidelity": lambda self: l1}))
    result, program = tvsolve.decompose(F, "mine", 1.0), conic.ConicProgram(F)
    u = cp.Variable(program.shape)
    prior = sum(cp.sum(cp.abs(d @ u)) for d in program.differences)
    best = conic.minimise(prior + cp.sum(conic.lengths(program.f - u)), [])
    assert result.lower_bound <= best * (1 + 1e-6) <= result.energy * (1 + 2e-6)
    with pytest.raises(tvsolve.NotApplicableError, match="missing"):
        tvsolve.decompose(np.where(F > 0.8, np.nan, F), "mine", 1.0)


@pytest.mark.parametrize("f", [F, F[..., 0], array_api_strict.asarray(F)], ids=type)
def test_a_directional_prior_compiled_and_on_whole_arrays(own_registry, f):
    exec(MODULES["directional"], {"__name__": __name__})
    result = tvsolve.decompose(f, "directional_rof", 0.05, angle=30, ratio=3)
    program = conic.ConicProgram(np.from_dlpack(f))
    u = cp.Variable(program.shape)
    down, right = (d @ u for d in program.differences)
    along, across = 0.75**0.5 * right - 0.5 * down, 0.75**0.5 * down + 0.5 * right
    prior = cp.sum(3 * conic.lengths(along) + conic.lengths(across))
    best = conic.minimise(prior + cp.sum_squares(program.f - u) / 0.1, [])
    assert best * (1 - 1.1e-4) <= result.lower_bound <= best * (1 + 1e-6)
    assert best * (1 - 1e-6) <= result.energy <= best * (1 + 1.1e-4)


@pytest.mark.parametrize(("name", "message"), [("rof", "is taken"), ("My Model", "lower-case")])
def test_a_name_must_be_free_and_plain(name, message):
    with pytest.raises(ValueError, match=message):
        register(type("Mine", (PointwiseModel,), {"name": name}))
    with pytest.raises(ValueError, match=message):
        register_filter(name, ndimage.gaussian_filter)


def test_a_built_in_method_cannot_be_replaced():
    with pytest.raises(ValueError, match="has a method 'auto' already"):
        register_method("rof", "auto", Solver)


def test_a_filter_is_its_function_and_travels_by_pickle(own_registry):
    register_filter("fade", lambda f, lam: f / (1 + lam), grid=(1, 4, 3))
    packed, first = (
        cloudpickle.dumps(tvsolve.model_info("fade")),
        tvsolve.model_info("fade").revision,
    )
    register_filter("fade", lambda f, lam: f[1:])
    assert tvsolve.model_info("fade").revision != first
    with pytest.raises(ValueError, match="the result of fade at lam=1 has shape"):
        tvsolve.decompose(F, "fade", 1)
    assert pickle.loads(packed).default_lams() == (1, 2, 4)
    result = tvsolve.decompose(F, "fade", 3)
    np.testing.assert_array_equal(result.u, F / 4)
    assert result.converged and np.isnan([result.energy, result.gap]).all()

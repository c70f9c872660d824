import doctest
import importlib
import pickle
import pkgutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tvsolve
from solve.cases import picture

F = picture()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": np.zeros(5)}, r"f must be \(H, W\)"),
        ({"f": np.zeros((0, 3))}, "f is empty"),
        ({"f": np.zeros((3, 4, 5))}, "channel_axis="),
        ({"f": F + 1j}, "f must be an array of real numbers"),
        ({"f": "photo.png"}, "f must be an array"),
        ({"f": [[1, 2], [3]]}, "f must be a rectangular"),
        ({"f": np.where(F > 0.2, np.inf, F)}, "f has infinite"),
        ({"f": F * np.nan}, "no known pixel"),
        ({"f": np.where(F > 0.2, np.nan, F), "model": "osv"}, "osv cannot take missing.*tv_l1"),
        ({"f": np.zeros((3, 4, 5)), "axes": "zyx", "model": "tv_gabor"}, "image.volume=false"),
        ({"axes": "yy"}, "axes must be distinct"),
        ({"axes": "zyx"}, "one letter for each axis"),
        ({"axes": "yx", "channel_axis": 1}, "contradicts"),
        ({"spacing": (1, 2, 3)}, "spacing needs a number for each"),
        ({"spacing": (1, 0)}, "spacing must be"),
        ({"tv_weight": np.ones(3)}, "tv_weight has shape"),
        ({"tv_weight": -np.ones(F.shape)}, "at least 0"),
        ({"tv_weight": np.zeros(F.shape), "blur": "box"}, "above 0 with blur"),
        ({"tv_weight": np.ones(F.shape), "method": "chambolle"}, "tv_weight has no method"),
        ({"tv_weight": np.ma.masked_less(abs(F), 0.2)}, "must be finite"),
        ({"bounds": 1}, "bounds must be a pair"),
        ({"bounds": (1, 0)}, "low below high"),
        ({"bounds": (0, 1), "model": "tv_l1"}, "tv_l1 cannot take bounds.*rof"),
        ({"f": F - 1, "model": "poisson"}, "set negative values to 0"),
        ({"start": F * np.nan}, "start has NaN"),
        ({"f": F.astype(float) * 1e200}, "f has values too large"),
        ({"channel_axis": 0}, "channel_axis=0 does not fit"),
        ({"model": "rfo"}, "did you mean rof"),
        ({"lam": -1}, "lam must be"),
        ({"lam": np.nan}, "lam must be"),
        ({"lam": None}, "lam must be"),
        ({"lam": 0, "blur": "gaussian"}, "lam must be above 0 with blur"),
        ({"tol": 0}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"threads": 0}, "threads must be"),
        ({"method": "uzawa"}, "rof has no method 'uzawa'"),
        ({"method": "chambolle", "blur": "box"}, "with blur has no method chambolle"),
        ({"step": 0.1}, "takes no step"),
        ({"method": "chambolle", "step": -1}, "step must be"),
        ({"start": F[1:]}, "start has shape"),
        ({"blurr": "box"}, "did you mean blur"),
        ({"blur": "gauss:1"}, "did you mean gaussian"),
        ({"blur": "gaussian:1,5"}, "must be written like"),
        ({"blur": "gaussian:-1"}, "positive size"),
        ({"blur": [[1, -1]]}, "blur sums to 0"),
        ({"model": "tv_lp", "p": 1}, "p must be"),
        ({"model": "tv_l1", "method": "alternating"}, "needs alpha"),
        ({"model": "tv_hilbert", "spectrum": np.ones((3, 3))}, "spectrum has shape"),
        ({"model": "tv_hilbert", "spectrum": -np.ones(F.shape)}, "spectrum must give"),
        ({"model": "tv_hilbert", "kernel": [[0, 1, 2]]}, "kernel must be symmetric"),
        ({"model": "tv_gabor", "frequency": 4}, "cycles a pixel"),
        ({"model": "tv_gabor", "kind": "radial", "angle": 30}, "has no angle"),
        ({"model": "besov_l1", "levels": 1.5}, "levels must be"),
        ({"model": "phi_dual", "potential": "powr"}, "did you mean power"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tvsolve.decompose(**({"f": F, "model": "rof", "lam": 0.1} | arguments))


@pytest.mark.parametrize("dtype", ["uint8", ">u2", "uint32", "float16", ">f4", "longdouble"])
def test_the_same_picture_in_any_type(dtype):
    levels = np.round(F.clip(0, 1) * 15) / 15
    top = np.iinfo(dtype).max if np.dtype(dtype).kind == "u" else 1
    f = (levels.astype(float) * 15).round() * top / 15
    expected = tvsolve.decompose(levels, "rof", 0.1).u
    np.testing.assert_allclose(
        tvsolve.decompose(f.astype(dtype), "ROF", 0.1).u, expected, atol=1e-3
    )


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channel_axis(axis):
    f = picture(colour=True)
    moved = tvsolve.decompose(np.moveaxis(f, 2, axis), "rof", 0.1, channel_axis=axis)
    np.testing.assert_array_equal(np.moveaxis(moved.u, axis, 2), tvsolve.decompose(f, "rof", 0.1).u)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales(scale):
    result = tvsolve.decompose(F * np.float32(scale), "rof", 0.1 * scale)
    assert result.energy / scale == pytest.approx(tvsolve.decompose(F, "rof", 0.1).energy, rel=2e-4)


def test_max_iter_warns_and_says_so():
    with pytest.warns(tvsolve.ConvergenceWarning, match="raise max_iter"):
        result = tvsolve.decompose(F, "rof", 0.3, max_iter=3)
    assert (result.converged, result.iterations) == (False, 3)
    assert result.history["gap"][-1] == result.gap > 1e-4


@pytest.mark.parametrize(
    ("name", "method", "proved", "beyond"),
    [
        ("rof", "chambolle", 1 / 8, 0.126),
        ("rof", "projected_gradient", 0.249, 1 / 4),
        ("osv", "chambolle", 1 / 64, 0.031),
        ("osv", "projected_gradient", 0.031, 1 / 32),
    ],
)
def test_a_step_outside_the_proved_range_warns(name, method, proved, beyond, unconverged_is_fine):
    tvsolve.decompose(F, name, 0.1, method=method, step=proved, max_iter=5)
    with pytest.warns(tvsolve.StepWarning, match="proved range"):
        tvsolve.decompose(F, name, 0.1, method=method, step=beyond, max_iter=5)


def test_path_is_lazy_and_keeps_the_order_given():
    asked = []
    lams = (asked.append(lam) or lam for lam in [0.1, 0.02, 0.0, 0.3, 0.3, 0.05])
    path = tvsolve.path(F, "rof", lams)
    assert next(path).lam == 0.1 and asked == [0.1]
    for result in path:
        assert result.lam == asked[-1]
        cold = tvsolve.decompose(F, "rof", result.lam)
        assert result.energy == pytest.approx(cold.energy, rel=2e-4)
    with pytest.raises(ValueError, match="lam must be"):
        tvsolve.path(F, "rof", [0.1, -1])


def test_results_share_no_memory_with_the_caller():
    f = F.copy()
    path = tvsolve.path(f, "rof", [0.1, 0.11])
    first = next(path)
    f[:] = first.u[:] = np.nan
    assert np.isfinite([first.v, next(path).u]).all()


def test_a_pickled_result_or_one_of_another_model_is_a_start():
    cold = tvsolve.decompose(F, "rof", 0.1)
    warm = tvsolve.decompose(F, "rof", 0.1, start=pickle.loads(pickle.dumps(cold)))
    assert warm.iterations < cold.iterations
    other = tvsolve.decompose(F, "rof", 0.1, start=tvsolve.decompose(F, "osv", 0.1))
    assert other.energy == pytest.approx(cold.energy, rel=2e-4)


def test_solves_may_run_in_threads():
    expected = tvsolve.decompose(F, "tv_l1", 1.0).u
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: tvsolve.decompose(F, "tv_l1", 1.0), range(8)):
            np.testing.assert_array_equal(result.u, expected)


def test_importing_loads_none_of_the_pipelines_libraries():
    code = "import sys, tvsolve; tvsolve.models(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"dask", "distributed", "hydra", "mlflow", "numba", "tvsweep"}


def test_the_docstring_examples_run():
    modules = [module.name for module in pkgutil.walk_packages(tvsolve.__path__, "tvsolve.")]
    modules = [name for name in modules if "cuda" not in name]  # which import CuPy
    results = [doctest.testmod(importlib.import_module(module)) for module in modules]
    assert sum(result.attempted for result in results) > 50
    assert not any(result.failed for result in results)

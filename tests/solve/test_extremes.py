"""No model stalls on an image in extreme units, or on an extreme pixel."""

import os
import subprocess
import sys

import numpy as np
import pytest

import tvsolve
from solve.cases import DEFAULTS, SYMMETRIC, each, middle_lam, picture, picture_for
from tvsolve._models.registry import build

HOMOGENEOUS = [
    *DEFAULTS,
    ("tv_lp", {"p": 5.0}),
    ("vese_osher", {"p": 1.5}),
    ("poisson", {"blur": SYMMETRIC}),
]


@pytest.mark.filterwarnings("ignore:deblur was given no blur")
@each(HOMOGENEOUS)
def test_a_split_does_not_depend_on_units(name, params):
    info, f = tvsolve.model_info(name), picture_for(name).clip(0)
    power = 0 if info.is_job else build(name, params).lam_power()

    def solved(gain):
        lam = middle_lam(name, params) * gain**power
        converted = info.default_params(tvsolve.Units(gain), **params) | params
        return tvsolve.decompose(f * np.float32(gain), name, lam, max_iter=2000, **converted)

    usual = solved(1.0)
    for gain in 10 ** np.random.default_rng(0).uniform((-30, -16, 29), (-29, -14, 30)):
        result = solved(float(gain))
        np.testing.assert_allclose(result.u / gain, usual.u, atol=3e-3)
        if info.convex and not info.is_job:
            assert result.energy / gain == pytest.approx(usual.energy, rel=2e-4)


@pytest.mark.parametrize("height", [1e3, 1e6])
@pytest.mark.parametrize(("lam", "is_kept"), [(0.29, True), (0.296, False), (0.3, False)])
def test_tv_l1_settles_a_hot_pixel_that_it_barely_removes(lam, is_kept, height):
    """A lone pixel has a variation of 2 + √2 times its height, so it goes from λ = 0.2929 on."""
    f = picture((24, 24))
    f[10, 12] = height
    u = tvsolve.decompose(f, "tv_l1", lam, max_iter=1000).u
    assert u[10, 12] == pytest.approx(height, rel=1e-3) if is_kept else u[10, 12] < 10


@pytest.mark.parametrize(
    ("name", "lam", "params"),
    [("besov_l1", 0.8, {}), ("tv_lp", 2, {"p": 1.1}), ("poisson", 0.05, {})],
)
def test_the_steps_do_not_grow_with_a_hot_pixel(name, lam, params):
    f = picture((24, 24)).clip(0)
    f[10, 12] = 1e5
    assert tvsolve.decompose(f, name, lam, max_iter=1000, **params).converged


@pytest.mark.parametrize("order", [1, -1])
def test_a_path_of_tv_l1_passes_a_hot_pixel(order):
    f = np.random.default_rng(0).poisson(30 * picture((64, 64)).clip(0) + 5).astype(np.uint16)
    f[10, 12] = 60000
    lams = tvsolve.model_info("tv_l1").default_lams()[:16][::order]
    for result in tvsolve.path(f, "tv_l1", lams, max_iter=5000):
        assert (result.u[10, 12] > 0.5) == (result.lam < 0.2929)


def test_deblurring_closes_its_gap_despite_a_hot_pixel():
    f = picture((24, 24))
    f[10, 12] = 1e4
    with pytest.warns(tvsolve.ConvergenceWarning):  # the rings around it take longer to settle
        result = tvsolve.decompose(f, "rof", 0.03, blur="gaussian:1", tol=1e-9, max_iter=2000)
    assert result.gap < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting", [{"NUMBA_DISABLE_JIT": "1"}, {"LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS": "0"}]
)
def test_a_solve_needs_neither_numba_s_compiler_nor_typed_pointers(setting):
    call = "tvsolve.decompose([[0, 1.0, 0.2], [0.5, 0, 1]], 'rof', 0.1, blur='box:2').energy"
    command = [sys.executable, "-c", f"import tvsolve; print({call})"]
    printed = subprocess.check_output(command, env=os.environ | setting, timeout=120)
    assert float(printed) == pytest.approx(eval(call), rel=2e-4)

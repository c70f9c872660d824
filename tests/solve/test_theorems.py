"""Closed forms, and the papers' theorems."""

import numpy as np
import pytest

import tvsolve
import tvsweep
from solve import conic
from solve.cases import picture, total_variation


@pytest.mark.parametrize("colour", [(1.0,), (0.6, 0.0, 0.8)])
def test_rof_narrows_a_step_edge_by_lam_over_each_width(colour):
    step = np.repeat([0.0, 1.0], [5, 20])
    f = np.broadcast_to(step[:, None] * colour, (7, 25, len(colour)))
    expected = np.repeat([0.5 / 5, 1 - 0.5 / 20], [5, 20])[:, None] * colour
    result = tvsolve.decompose(f, "rof", 0.5, tol=1e-10)
    np.testing.assert_allclose(result.u, np.broadcast_to(expected, f.shape), atol=1e-5)


def test_a_tolerance_beyond_float32_moves_to_float64():
    f = picture()
    assert tvsolve.decompose(f, "rof", 0.05).u.dtype == np.float32
    tight = tvsolve.decompose(f, "rof", 0.05, tol=1e-9)
    assert tight.u.dtype == np.float64
    energy = total_variation(tight.u) + np.sum((f - tight.u) ** 2) / 0.1
    assert tight.energy == pytest.approx(energy, rel=1e-13)
    assert tight.gap <= 1e-9


@pytest.mark.parametrize("name", ["rof", "osv", "tv_l1", "tv_linf", "meyer", "dual_norm"])
def test_lam_zero_returns_f(name):
    f = picture()
    result = tvsolve.decompose(f, name, 0)
    np.testing.assert_array_equal(result.u, f)
    assert not result.v.any()
    assert result.energy == pytest.approx(total_variation(f))


@pytest.mark.parametrize("name", ["a2bc", "tv_l1"])
def test_with_a_residual_lam_zero_is_rof_at_alpha(name):
    result = tvsolve.decompose(picture(), name, 0, alpha=0.02)
    assert not result.v.any()
    assert result.energy == pytest.approx(
        tvsolve.decompose(picture(), "rof", 0.02).energy, rel=2e-4
    )


@pytest.mark.parametrize("colour", [False, True])
def test_the_g_norms_bounds_enclose_the_conic_value(colour):
    v = picture(colour=colour)
    lower, upper = tvsolve.g_norm_bounds(v, tol=1e-4)
    exact = conic.g_norm(v)
    assert lower <= exact * (1 + 1e-6) and exact * (1 - 1e-6) <= upper <= lower * (1 + 1.001e-4)


def test_the_g_norm_of_a_signal_is_its_largest_partial_sum():
    v = np.random.default_rng(0).normal(size=(1, 40))
    assert tvsolve.g_norm(v) == pytest.approx(np.abs(np.cumsum(v - v.mean())).max(), rel=1e-3)
    assert tvsolve.g_norm(np.ones((3, 3))) == 0


def test_rof_removes_a_v_of_g_norm_lam_and_above_that_of_f_all_but_the_mean():
    f = picture().astype(float)
    critical = conic.g_norm(f)
    below = tvsolve.decompose(f, "rof", 0.3 * critical, tol=1e-8)
    assert conic.g_norm(below.v) == pytest.approx(below.lam, rel=2e-3)
    assert np.ptp(tvsolve.decompose(f, "rof", 0.9 * critical, tol=1e-8).u) > 1e-3
    for factor in (1.02, 10, 1e9):
        above = tvsolve.decompose(f, "rof", factor * critical, tol=1e-8)
        np.testing.assert_allclose(above.u, f.mean(), atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 40), (40, 1)])
def test_a_signal_is_flattened_without_a_step_from_its_g_norm_on(shape):
    f = np.random.default_rng(0).random(shape)
    critical = np.abs(np.cumsum(f - f.mean())).max()
    below, above = (tvsolve.decompose(f, "rof", k * critical) for k in (0.999, 1.001))
    assert below.iterations > 0 and above.iterations == 0


def test_tv_l1_ignores_contrast_and_removes_a_disc_by_its_radius():
    y, x = np.mgrid[:40, :72]
    small, large = np.hypot(y - 20, x - 14) <= 4, np.hypot(y - 20, x - 48) <= 13
    for contrast in (0.01, 1, 200):
        # Radii below about 2λ = 8 go, though the small disc is five times as bright.
        u = tvsolve.decompose(contrast * (5.0 * small + large), "tv_l1", 4.0, tol=1e-5).u / contrast
        assert np.abs(u[small]).max() < 0.01
        np.testing.assert_allclose(u[np.hypot(y - 20, x - 48) <= 11], 1, atol=0.01)


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("tv_hilbert", {"spectrum": np.ones((8, 16))}),
        ("tv_hilbert", {"kernel": [[1.0]]}),
        ("tv_lp", {"p": 2}),
        ("rof", {"blur": [[1.0]]}),
    ],
)
def test_special_cases_are_rof(name, params):
    rof = tvsolve.decompose(picture(), "rof", 0.05, tol=1e-8)
    result = tvsolve.decompose(picture(), name, 0.05, tol=1e-8, **params)
    np.testing.assert_allclose(result.u, rof.u, atol=2e-4)


def test_the_invariant_besov_energy_ignores_a_shift():
    f, options = picture((11, 13)), {"invariant": True, "levels": 2}
    a, b = (tvsolve.decompose(g, "besov_l1", 1.5, **options) for g in (f, np.roll(f, 3, (0, 1))))
    assert a.energy == pytest.approx(b.energy, rel=2e-4)


def test_auto_finds_the_frequencies_and_angles_of_two_waves():
    y, x = np.mgrid[:96, :128]
    waves = [(0.2, 30.0, 0.1), (0.35, 120.0, 0.05)]
    texture = sum(
        size * np.sin(2 * np.pi * k * (x * np.cos(np.deg2rad(a)) + y * np.sin(np.deg2rad(a))))
        for k, a, size in waves
    )
    result = tvsolve.decompose((x > 60) + texture, "tv_gabor", 0.3, frequency="auto", sigma=2)
    np.testing.assert_allclose(result.params["frequency"], [0.2, 0.35], atol=0.012)
    np.testing.assert_allclose(result.params["angle"], [30, 120], atol=3)
    assert np.std(result.v - texture) < 0.3 * np.std(texture)


def test_warm_starts_save_steps():
    f, lams = picture((48, 48)), tvsolve.model_info("rof").default_lams()
    warm = sum(r.iterations for r in tvsolve.path(f, "rof", lams))
    assert warm < 0.7 * sum(tvsolve.decompose(f, "rof", lam).iterations for lam in lams)


def test_along_a_path_of_a2bc_one_sweep_of_the_penalties_mostly_suffices():
    f, lams = tvsweep.sample("camera", 128), np.geomspace(0.005, 0.25, 14)
    checks = [len(r.history["gap"]) for r in tvsolve.path(f, "a2bc", lams, tol=1e-3)]
    assert np.median(checks) == 1


def test_a_long_solve_of_tv_linf_keeps_its_certificate():
    f = picture((16, 24))
    result = tvsolve.decompose(f, "tv_linf", 0.2, tol=1e-8)
    assert np.diff(result.history["iteration"]).max() >= 400  # long enough to be tethered
    assert np.abs(result.v).max() <= 0.2
    assert result.energy == pytest.approx(conic.optimum(f, "tv_linf", 0.2), rel=1e-6)

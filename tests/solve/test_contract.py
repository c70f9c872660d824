"""What every registered model must do. A new model is picked up unasked."""

import array_api_strict as strict
import numpy as np
import pytest
from scipy import ndimage

import tvsolve
from solve import conic
from solve.cases import (
    DEFAULTS,
    HIGH_PASS,
    SYMMETRIC,
    VARIANTS,
    each,
    label,
    middle_lam,
    needs_colour,
    picture,
    picture_for,
    total_variation,
)
from tvsolve.plugin import check_model

TOL = 1e-4
ORACLE = 2e-6  # the conic solver's own accuracy
ALL = DEFAULTS + VARIANTS


def solve(f, name, params, **options):
    return tvsolve.decompose(f, name, middle_lam(name, params), **params, **options)


def blurred(u, params):
    if "blur" not in params:
        return u
    kernel = params["blur"] if u.ndim == 2 else params["blur"][..., None]
    return ndimage.convolve(u.astype(float), kernel, mode="reflect")


def assert_sound(f, result, params):
    assert result.u.shape == result.v.shape == result.residual.shape == f.shape
    rebuilt = blurred(result.u, params) + result.v + result.residual
    np.testing.assert_allclose(rebuilt, f, rtol=0, atol=1e-6 * max(1, np.abs(f).max()))
    assert result.converged
    if tvsolve.model_info(result.model).convex:
        assert 0 <= result.gap <= TOL
    elif result.model == "deblur" and result.iterations:  # it passes on its one solve's certificate
        assert 0 <= result.gap <= 1e-3
    else:
        assert np.isnan([result.gap, result.lower_bound]).all()
    if not tvsolve.model_info(result.model).has_residual(**params):
        assert not result.residual.any()


@each(ALL, convex=True)
@pytest.mark.parametrize("colour", [False, True], ids=["grey", "colour"])
def test_bound_and_energy_enclose_the_conic_optimum(name, params, colour):
    params = {"spectrum": HIGH_PASS} if name == "tv_hilbert" else params
    f, lam = picture(colour=colour), middle_lam(name, params)
    best, result = conic.optimum(f, name, lam, **params), solve(f, name, params)
    assert_sound(f, result, params)
    assert result.history["lower_bound"].max() <= best * (1 + ORACLE)
    assert result.history["energy"].min() >= best * (1 - ORACLE)
    assert result.energy <= best * (1 + TOL + ORACLE)
    if name != "tv_gabor":  # its S has zeros, and a rounded u has no finite energy
        assert conic.optimum(f, name, lam, at=result.u, **params) <= result.energy * (
            1 + 5 * ORACLE
        )


@each(ALL)
def test_check_model_passes(name, params):
    check_model(name, **params)


@each(DEFAULTS)
def test_a_larger_lam_smooths_more(name, params):
    f = picture_for(name, (17, 31))
    lams = [middle_lam(name, params, share) for share in (0.3, 0.6, 0.9)]
    results = list(tvsolve.path(f, name, lams))
    variations = [total_variation(f), *(total_variation(r.u) for r in results)]
    assert variations == sorted(set(variations), reverse=True)
    for result in results:
        assert_sound(f, result, params)


@each(DEFAULTS)
def test_a_result_or_its_cartoon_starts_a_solve_and_no_state_is_hidden(name, params):
    f, lam = picture_for(name), middle_lam(name, params)
    first = solve(f, name, params)
    kept = first.u.copy()
    other = tvsolve.decompose(f, name, 1.2 * lam, start=first, **params)
    np.testing.assert_array_equal(solve(f, name, params).u, kept)
    np.testing.assert_array_equal(first.u, kept)
    if tvsolve.model_info(name).convex or name == "cb_rof":
        for start in (other, other.u):
            warm = solve(f, name, params, start=start)
            assert warm.energy == pytest.approx(first.energy, rel=2 * TOL if warm.gap < 1 else 2e-3)
    else:
        warm = solve(f, name, params, start=other)
        assert np.std(warm.u - first.u) < 0.25 * np.std(first.v)


@each(ALL)
@pytest.mark.parametrize("size", [(1, 1), (1, 19), (19, 1), (2, 2)], ids=str)
def test_thin_images(name, params, size):
    f = picture_for(name, size)
    assert_sound(f, solve(f, name, params), params)


@each(ALL)
def test_a_constant_image_is_its_own_cartoon(name, params):
    f = np.full_like(picture_for(name), 0.3)
    result = solve(f, name, params)
    assert_sound(f, result, params)
    np.testing.assert_allclose(result.u, f, rtol=1e-6)
    assert result.energy == 0


@each(DEFAULTS)
def test_memory_layout_changes_nothing_and_f_is_not_written(name, params):
    f = picture_for(name)
    strided = np.asfortranarray(np.repeat(f[::-1], 2, axis=1))[::-1, ::2]
    strided.flags.writeable = False
    np.testing.assert_array_equal(solve(strided, name, params).u, solve(f, name, params).u)


@each(DEFAULTS)
@pytest.mark.parametrize("contrast", [1e-3, 255])
def test_any_contrast_with_the_same_lam(name, params, contrast):
    f = 0.5 + contrast * picture_for(name).astype(float)
    assert_sound(f, solve(f, name, params), params)


@each(ALL)
@pytest.mark.slow
def test_another_device_takes_the_same_steps(name, params, unconverged_is_fine):
    f, device = picture((9, 19), colour=True), strict.Device("device1")
    lams = [middle_lam(name, params) * 1.1**k for k in range(3)]
    options = {"tol": 1e-30, "max_iter": 3, **params}
    here = list(tvsolve.path(f, name, lams, **options))[-1]
    there = list(tvsolve.path(strict.asarray(f, device=device), name, lams, **options))[-1]
    assert there.u.device == there.v.device == there.residual.device == device
    np.testing.assert_allclose(np.from_dlpack(there.u, device="cpu"), here.u, rtol=0, atol=1e-4)
    without_energy = tvsolve.model_info(name).is_job
    assert there.energy == pytest.approx(here.energy, rel=1e-3, nan_ok=without_energy)


# The steps that each of the papers' methods gets, and how near to `auto` they must bring it.
BUDGETS = {
    "chambolle": (20_000, 1e-3),
    "projected_gradient": (20_000, 3e-4),
    "alternating": (5_000, 3e-4),
    "subgradient": (25_000, 1e-2),
    "gradient_descent": (5_000, 2e-3),
    "uzawa": (3_000, 2e-2),
    "digital_filter": (3_000, 1e-2),
}
NEEDED = {"tv_l1": {"alpha": 0.01}, "besov_l1": {"alpha": 0.01}}
PAPER_METHODS = [
    (name, method, NEEDED.get(name, {}))
    for name, info in tvsolve.models().items()
    for method in info.methods[1:]
] + [
    ("rof", "gradient_descent", {"modified": True}),
    ("rof", "gradient_descent", {"blur": SYMMETRIC}),
    ("besov_l1", "alternating", {"alpha": 0.01, "invariant": True, "levels": 2}),
    ("tv_lp", "projected_gradient", {"p": 3.0}),
    ("dual_norm", "uzawa", {"blur": SYMMETRIC}),
]


@pytest.mark.parametrize(
    ("name", "method", "params"),
    PAPER_METHODS,
    ids=[f"{method}-{label(name, params)}" for name, method, params in PAPER_METHODS],
)
@pytest.mark.slow
def test_each_papers_method_approaches_auto(name, method, params, unconverged_is_fine):
    f, (steps, nearness) = picture(colour=needs_colour(name)), BUDGETS[method]
    fast = solve(f, name, params, tol=1e-5)
    slow = solve(f, name, params, method=method, max_iter=steps, tol=1e-5)
    assert slow.method == method
    assert slow.energy == pytest.approx(fast.energy, rel=nearness)
    if tvsolve.model_info(name).convex:
        assert slow.history["lower_bound"].max() <= fast.energy
        assert slow.history["energy"].min() >= fast.lower_bound
        assert slow.gap < 5 * nearness

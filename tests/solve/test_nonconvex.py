import numpy as np
import pytest

import tvsolve
from solve import conic
from solve.cases import picture


@pytest.mark.parametrize("options", [{}, {"modified": True}, {"w_start": "image"}], ids=str)
def test_phi_dual_with_tv_approaches_the_optimum_of_dual_norm(options, unconverged_is_fine):
    f, best = picture(), conic.optimum(picture(), "dual_norm", 1.5)
    flow = tvsolve.decompose(f, "phi_dual", 1.5, method="uzawa", tol=1e-8, max_iter=4000, **options)
    assert flow.energy == pytest.approx(best, rel=0.01)
    assert conic.optimum(f, "dual_norm", 1.5, at=flow.u) == pytest.approx(best, rel=0.02)


def test_w_is_the_maximiser_on_the_scale_of_f():
    f = picture()
    result = tvsolve.decompose(f, "phi_dual", 1.5, tol=1e-6)
    assert (result.w.mean(), result.w.std()) == pytest.approx((f.mean(), f.std()), rel=1e-4)
    variation = tvsolve.decompose(result.w, "rof", 0).energy
    quotient = np.sum(result.v * result.w) / variation
    assert quotient == pytest.approx(conic.g_norm(result.v), rel=0.01)
    assert tvsolve.decompose(f, "dual_norm", 1.5).w is None


def test_vectorial_cb_meyer_approaches_a2bc():
    f = picture(colour=True)
    best = conic.optimum(f, "a2bc", 0.05, alpha=0.01)
    result = tvsolve.decompose(f, "cb_meyer", 0.05, variant="vectorial", tol=1e-6)
    assert conic.optimum(f, "a2bc", 0.05, at=result.u, alpha=0.01) == pytest.approx(best, rel=3e-4)


@pytest.mark.parametrize("method", ["auto", "digital_filter"])
def test_chromaticity_keeps_unit_length(method):
    """Then the brightness of u is exactly the smoothed brightness of f, here a constant."""
    f = picture(colour=True)
    f = 0.7 * f / np.linalg.norm(f, axis=2, keepdims=True)
    u = tvsolve.decompose(f, "cb_rof", 0.05, lam_chroma=0.1, method=method).u
    np.testing.assert_allclose(np.linalg.norm(u, axis=2), 0.7, atol=1e-5)
    assert np.std(u, axis=(0, 1)).sum() < 0.7 * np.std(f, axis=(0, 1)).sum()


def test_the_brightness_of_cb_rof_is_rof():
    f = picture(colour=True)
    u = tvsolve.decompose(f, "cb_rof", 0.1, tol=1e-6).u
    expected = tvsolve.decompose(np.linalg.norm(f, axis=2), "rof", 0.1, tol=1e-7).u
    np.testing.assert_allclose(np.linalg.norm(u, axis=2), expected, atol=5e-4)


@pytest.mark.parametrize("method", ["auto", "digital_filter"])
@pytest.mark.parametrize("variant", [None, "mixed", "vectorial", "cb"])
def test_black_pixels_give_no_nan(method, variant, unconverged_is_fine):
    f = picture(colour=True)
    f[2:7, 3:9] = 0
    model = {"model": "cb_meyer", "variant": variant} if variant else {"model": "cb_rof"}
    result = tvsolve.decompose(f, lam=0.05, method=method, max_iter=40, **model)
    assert np.isfinite([result.u, result.v]).all()
    assert np.abs(result.u[4, 5]).max() < 0.1


@pytest.mark.parametrize("name", ["cb_rof", "cb_meyer"])
@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 1)])
def test_a_grey_image_has_no_chromaticity(name, shape):
    with pytest.raises(tvsolve.NotApplicableError, match="needs a colour image"):
        tvsolve.decompose(np.zeros(shape), name, 0.1)


@pytest.mark.parametrize(
    ("name", "method", "params"),
    [
        ("phi_dual", "uzawa", {}),
        ("phi_dual", "uzawa", {"potential": "power"}),
        ("rof", "gradient_descent", {}),
    ],
)
def test_divergence_is_an_error_and_not_a_result(name, method, params):
    with pytest.warns(tvsolve.StepWarning), pytest.raises(tvsolve.DivergenceError, match="step"):
        tvsolve.decompose(picture(), name, 1.0, method=method, step=1e4, **params)


def test_black_pixels_are_charged_no_chromaticity():
    f = np.zeros((6, 6, 3))
    f[:, :3] = 0.5
    brightness = tvsolve.decompose(np.linalg.norm(f, axis=2), "rof", 0.1)
    assert tvsolve.decompose(f, "cb_rof", 0.1).energy == pytest.approx(brightness.energy, rel=1e-3)

"""A certificate is true or it is an error, whatever the units, the type and the outliers."""

import dataclasses
import warnings

import numpy as np
import pytest
from PIL import Image
from skimage import data

import tvsolve
from solve import conic
from solve.cases import SYMMETRIC, middle_lam, picture
from tvsolve import plugin
from tvsolve._methods.primal_dual import PrimalDual
from tvsolve._terms.fidelities import Bounded, Quadratic
from tvsolve._terms.priors import HuberPrior

CONVEX = [name for name, info in tvsolve.models().items() if info.convex and name != "tv_hilbert"]
NOISY = picture((40, 48)).astype(float).clip(0)


@pytest.mark.parametrize("name", CONVEX)
def test_the_optimum_is_enclosed_in_any_units_and_beside_an_outlier(name, unconverged_is_fine):
    rng = np.random.default_rng([7, *name.encode()])
    info, lam = tvsolve.model_info(name), middle_lam(name, {})
    for outlier in (0, 300):
        scale, dtype = 2.0 ** rng.integers(-30, 20), rng.choice(["float32", "float64"])
        offset = (
            0 if name == "poisson" else rng.choice([0, -8, 2**8 if dtype == "float32" else 2**24])
        )
        plain = np.round(256 * picture((8, 8), seed=outlier).clip(0).astype(float)) / 256
        plain[3, 4] += outlier
        f = (scale * (plain + offset)).astype(dtype)  # exactly, as all are sums of powers of two
        units = tvsolve.Units(scale)
        scaled_lam = lam * info.default_lams(units)[0] / info.default_lams()[0]
        result = tvsolve.decompose(f, name, scaled_lam, max_iter=3000, **info.default_params(units))
        best = scale * conic.optimum(plain, name, lam)
        assert result.history["lower_bound"].max() <= best * (1 + 1e-5)
        assert result.energy >= best * (1 - 1e-5)
        assert result.converged or outlier
        assert not result.converged or result.energy <= best * (1 + 1.1e-4)


@dataclasses.dataclass(frozen=True)
class SmallConjugate(Quadratic):
    def conjugate(self, d, lam):
        return 0.98 * super().conjugate(d, lam)


@dataclasses.dataclass(frozen=True)
class LargeConjugate(Quadratic):
    def conjugate(self, d, lam):
        return 1.1 * super().conjugate(d, lam)


@dataclasses.dataclass(frozen=True)
class ShortProx(Quadratic):
    def prox(self, v, tau, lam):
        return super().prox(v, tau / 2, lam)


@dataclasses.dataclass(frozen=True)
class ForgottenConjugate(HuberPrior):
    def conjugate(self, p):
        return 0.0


@dataclasses.dataclass(frozen=True)
class PlainProjection(HuberPrior):
    def dual_prox(self, p, sigma):
        return plugin.clamp(p, 1.0)


class Boastful(PrimalDual):
    def score(self):
        score = super().score()
        return score._replace(bound=1.05 * score.energy)


class Aliased(PrimalDual):
    def prepare(self, start):
        super().prepare(start)
        self.state.f = self.state.u


def mistaken(**parts):
    terms = {key: (lambda self, x=x: x) for key, x in parts.items() if key != "methods"}
    plugin.register(type("Mistaken", (plugin.PointwiseModel,), parts | terms | {"name": "wrong"}))
    return "wrong"


@pytest.mark.parametrize(
    "parts",
    [
        {"fidelity": SmallConjugate()},
        {"prior": ForgottenConjugate(0.05)},
        {"methods": {"auto": Boastful}},
    ],
)
def test_a_false_bound_is_an_error(parts, own_registry):
    with pytest.raises(tvsolve.CertificateError, match="check_model"):
        tvsolve.decompose(NOISY, mistaken(**parts), 0.1)


def test_a_constraint_that_rounding_breaks_is_no_error(own_registry):
    result = tvsolve.decompose(picture(), mistaken(fidelity=Bounded()), 0.05)
    assert result.energy == pytest.approx(conic.optimum(picture(), "tv_linf", 0.05), rel=1e-4)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"fidelity": SmallConjugate()}, "SmallConjugate.conjugate is too small"),
        ({"fidelity": LargeConjugate()}, "LargeConjugate.conjugate is too large"),
        ({"fidelity": ShortProx()}, "ShortProx.prox does not minimise"),
        ({"prior": ForgottenConjugate(0.05)}, "ForgottenConjugate.conjugate is too small"),
        ({"prior": PlainProjection(0.05)}, "PlainProjection.dual_prox does not minimise"),
        ({"methods": {"auto": Boastful}}, "has a lower bound of"),
        ({"methods": {"auto": PrimalDual, "odd": Aliased}}, "odd takes other steps when compiled"),
    ],
)
def test_check_model_names_the_part_that_is_wrong(parts, message, own_registry):
    with pytest.raises(AssertionError, match=message):
        plugin.check_model(mistaken(**parts))


@pytest.mark.parametrize(
    ("name", "lam"), [("rof", 0.1), ("tv_l1", 3.0), ("tv_l1", 0.2), ("osv", 0.1), ("tgv", 0.1)]
)
@pytest.mark.parametrize("height", [1e4, -1e6])
def test_an_extreme_pixel_neither_ends_nor_slows_the_solve_elsewhere(name, lam, height):
    f = NOISY.copy()
    f[2, 2] = height
    usual, result = (tvsolve.decompose(each, name, lam) for each in (NOISY, f))
    assert np.abs(result.u - usual.u)[20:, 20:].max() < 0.02
    assert result.iterations < 3 * usual.iterations


@pytest.mark.parametrize("share", [0.99, 1.01])
def test_meyer_converges_where_the_cartoon_vanishes(share):
    f = NOISY[:12, :20]
    lam = share * conic.g_norm(f)
    best = conic.optimum(f, "meyer", lam)
    assert tvsolve.decompose(f, "meyer", lam).energy == pytest.approx(best, rel=2e-4, abs=1e-6)


@pytest.mark.parametrize("alpha", [1.0, 30.0, 1e6])
def test_a2bc_converges_however_cheap_its_residual(alpha):
    f = NOISY[:12, :20]
    result = tvsolve.decompose(f, "a2bc", 0.05, alpha=alpha)
    best = conic.optimum(f, "a2bc", 0.05, alpha=alpha)
    assert result.energy == pytest.approx(best, rel=2e-4, abs=1e-5)


def test_the_energy_at_lam_zero_is_the_models_own_prior():
    for name in ("surface_linf", "huber", "tgv"):
        best = conic.optimum(picture(), name, 1.0, at=picture())
        assert tvsolve.decompose(picture(), name, 0).energy == pytest.approx(best, rel=2e-4)


def test_a_jax_array_is_certified_in_float64_and_comes_back_as_one():
    import jax

    f = picture()
    for name in ("rof", "besov_l1"):
        result = tvsolve.decompose(jax.numpy.asarray(f), name, 0.8)
        assert isinstance(result.u, jax.Array) and isinstance(result.residual, jax.Array)
        assert (
            result.lower_bound
            <= conic.optimum(f, name, 0.8) * (1 + 1e-6)
            <= result.energy * (1 + 2e-6)
        )


def test_a_tensor_that_records_gradients_is_detached():
    class Recording:
        def detach(self):
            return NOISY

    expected = tvsolve.decompose(NOISY, "rof", 0.1).u
    np.testing.assert_array_equal(tvsolve.decompose(Recording(), "rof", 0.1).u, expected)


def test_a_palette_image_is_its_colours():
    image = Image.fromarray(data.coffee()[:20, :30]).quantize(16)
    colours = np.asarray(image.convert("RGB")) / 255
    np.testing.assert_allclose(tvsolve.decompose(image, "rof", 0).u, colours, atol=1e-6)


@pytest.mark.parametrize("dtype", ["uint16", "int32", "int64"])
def test_wide_integers_that_hold_bytes_are_named(dtype):
    with pytest.warns(UserWarning, match=f"f is {dtype}.*f / 255"):
        tvsolve.decompose((200 * NOISY).astype(dtype), "rof", 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tvsolve.decompose((0.5 * np.iinfo(dtype).max * NOISY).astype(dtype), "rof", 0.1)


def test_a_kernel_in_counts_is_named():
    with pytest.warns(UserWarning, match="blur sums to 25.*divide the kernel by its sum"):
        tvsolve.decompose(picture(), "rof", 0.01, blur=25 * SYMMETRIC)


def test_a_kernel_that_is_not_symmetric_costs_few_more_steps():
    """With a poor dual point, the bound lags thousands of steps behind the energy."""
    kernel = tvsolve.blur_kernel("motion:15:30")
    f = tvsolve.blur(data.camera()[::5, ::5] / 255, kernel)
    f = f + np.random.default_rng(0).normal(0, 0.01, f.shape)
    result = tvsolve.decompose(f.astype("float32"), "rof", 3e-4, blur=kernel, tol=1e-3)
    assert result.converged and result.iterations <= 600

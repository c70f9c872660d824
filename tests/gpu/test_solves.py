"""Whole solves through the CUDA kernels, against the conic solver and against the CPU."""

import cupy
import numpy as np
import pytest

import tvsolve
from solve import test_contract as contract
from solve import test_extensions as extensions
from solve import test_plugin as plugins
from solve.cases import DEFAULTS, SKEWED, VARIANTS, each, label, middle_lam, picture_for
from tvsolve._models import registry

SIZE = (19, 29)  # two blocks and a bit
ALL = DEFAULTS + VARIANTS


@each(ALL, convex=True)
def test_bound_and_energy_enclose_the_conic_optimum(name, params, solves_on_gpu):
    contract.test_bound_and_energy_enclose_the_conic_optimum(name, params, colour=False)


# A job hands host arrays to inner solves, which the fixture would upload behind its back.
@each([case for case in DEFAULTS if not tvsolve.model_info(case[0]).is_job])
def test_the_rest_of_the_contract(name, params, solves_on_gpu):
    contract.test_a_larger_lam_smooths_more(name, params)
    contract.test_a_result_or_its_cartoon_starts_a_solve_and_no_state_is_hidden(name, params)
    contract.test_a_constant_image_is_its_own_cartoon(name, params)
    contract.test_memory_layout_changes_nothing_and_f_is_not_written(name, params)
    for size in [(1, 1), (1, 19), (19, 1), (2, 2)]:
        contract.test_thin_images(name, params, size)


@pytest.mark.parametrize("name", ["rof", "tgv", "meyer"])
def test_a_signal_and_a_spaced_volume_in_colour(name, solves_on_gpu):
    extensions.test_a_signal_and_a_spaced_volume(name)


@pytest.mark.parametrize("name", ["rof", "tv_l1_ball"])
def test_missing_pixels_and_weights(name, solves_on_gpu):
    extensions.test_missing_pixels_and_weights(name)


def test_several_blocks_enclose_the_conic_optimum(solves_on_gpu):
    for name, params in [("rof", {"blur": SKEWED}), ("tv_l1", {}), ("dual_norm", {})]:
        extensions.assert_certified(picture_for(name, SIZE), name, **params)


def assert_same_steps(f, name, params, atol=2e-5, **options):
    lams = [middle_lam(name, params) * 1.1**k for k in range(3)]
    options |= {"tol": 1e-30, "max_iter": 3, **params}
    *_, here = tvsolve.path(f, name, lams, **options)
    *_, there = tvsolve.path(cupy.asarray(f), name, lams, **options)
    np.testing.assert_allclose(there.u.get(), here.u, rtol=0, atol=atol)
    assert there.energy == pytest.approx(
        here.energy, rel=1e-4, nan_ok=tvsolve.model_info(name).is_job
    )


@each(ALL)
def test_a_path_takes_the_steps_of_the_cpu(name, params, unconverged_is_fine, monkeypatch):
    f = picture_for(name, SIZE)
    if name == "vese_osher":  # its steps magnify rounding, so they are compared in float64
        monkeypatch.setattr("tvsolve._continuation.first_precision", lambda *_: "float64")
        assert_same_steps(f.astype(float), name, params, atol=1e-10)
    else:
        assert_same_steps(f, name, params)


@pytest.mark.parametrize(
    ("name", "method", "params"),
    contract.PAPER_METHODS,
    ids=[f"{method}-{label(name, params)}" for name, method, params in contract.PAPER_METHODS],
)
def test_each_papers_method_takes_the_steps_of_the_cpu(name, method, params, unconverged_is_fine):
    assert_same_steps(picture_for(name, SIZE), name, params, method=method)


def test_a_plug_in_is_compiled_too(own_registry, unconverged_is_fine):
    before = set(tvsolve.models())
    for module in ("anisotropic", "directional", "elastic"):
        scope = {"__name__": __name__}
        exec(plugins.MODULES[module], scope)
        for model in scope.values():
            if getattr(model, "__module__", "") == __name__ and hasattr(model, "methods"):
                registry.register(model)
    added = set(tvsolve.models()) - before
    assert len(added) == 3
    for name in added:
        cupy.events.clear()
        assert_same_steps(picture_for(name, SIZE), name, {})
        assert cupy.events["kernel stages1"] >= 9


def test_the_coarse_start_float64_and_the_g_norm():
    f = picture_for("rof", (67, 70))
    for options in ({"lam": 1.0}, {"lam": 0.02, "tol": 1e-8}):
        here, there = (tvsolve.decompose(x, "rof", **options) for x in (f, cupy.asarray(f)))
        assert there.iterations == pytest.approx(here.iterations, rel=0.2)
        assert there.lower_bound <= here.energy and here.lower_bound <= there.energy
    small = f[:9, :11]
    assert tvsolve.g_norm(cupy.asarray(small)) == pytest.approx(tvsolve.g_norm(small), rel=2e-3)


def test_a_directional_prior_encloses_the_conic_optimum(own_registry, solves_on_gpu):
    plugins.test_a_directional_prior_compiled_and_on_whole_arrays(own_registry, plugins.F)
    assert cupy.events["kernel stages1"] > 0


@pytest.mark.parametrize("name", ["rof", "dual_norm", "tv_l1_ball"])
def test_a_callback_changes_nothing_and_gets_arrays_on_the_gpu(name, unconverged_is_fine):
    f, lam, steps = cupy.asarray(picture_for(name)), middle_lam(name, {}), []
    tvsolve.decompose(f, name, lam, max_iter=9, callback=steps.append)
    assert [step.iteration for step in steps] == [*range(1, 10)]
    for step in steps[4::4]:
        stopped = tvsolve.decompose(f, name, lam, max_iter=step.iteration)
        np.testing.assert_array_equal(step.u.get(), stopped.u.get())

"""The compiled kernels against the array-API reference, and both against plain NumPy."""

import os
import subprocess
import sys

import array_api_strict as strict
import numpy as np
import pytest

import tvsolve
import tvsweep
from solve.cases import picture
from tvsolve._arrays import to_host
from tvsolve._engine.grid import Grid
from tvsolve._engine.ops import but_first, clamp, div, dot, exp, grad, largest, log, square, total
from tvsolve._engine.state import PerStep, State
from tvsolve._engine.workspace import Workspace


class Fields(State):
    u: object
    p: object = None
    out: object = None
    other: object = None
    tau: float = 0.0


def descend(s):
    s.u = s.u + s.tau * div(s.p)


def ascend(s):
    s.p = clamp(s.p + 0.3 * grad(s.u), 0.7)
    return total(dot(s.p, grad(s.u))), largest(square(s.u)), total(but_first(s.u, 0))


def iterate(image, dtype, threads=1, steps=11):
    work = Workspace(image, dtype, threads, Grid((0.5, 0.8, 1.0)[1 - image.ndim :]))
    state = Fields(u=work.copy(image), p=work.zero_field(image.shape))
    state.tau = PerStep(0.3 / (1 + k) for k in range(steps))
    sums = work.run(state, descend, ascend, steps=steps)
    return to_host(state.u), to_host(state.p), sums


def assert_compiled_equals_reference(shape, dtype):
    image = np.random.default_rng(0).normal(size=shape)
    compiled, reference = iterate(image, dtype), iterate(strict.asarray(image), dtype)
    for ours, theirs in zip(compiled, reference, strict=True):
        slack = 50 * np.finfo(dtype).eps
        np.testing.assert_allclose(ours, theirs, rtol=slack, atol=slack * np.abs(theirs).max())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("lead", [(1,), (1, 1), (1, 30), (3, 2), (1, 1, 5), (2, 4, 3)], ids=str)
def test_kernels_equal_the_reference_around_every_register_width(lead, dtype):
    for width in (1, 2, 7, 8, 9, 15, 16, 17, 32, 33, 50):
        assert_compiled_equals_reference((*lead, width), dtype)


@pytest.mark.parametrize("shape", [(1, 1025), (1, 1026), (2, 1027), (1, 3100), (1, 5, 70, 9)])
def test_pieces_of_a_signal_and_tiles_of_a_volume_join_up(shape, monkeypatch):
    monkeypatch.setattr("tvsolve._engine.launch._SHARED_CACHE_BYTES", 1)
    assert_compiled_equals_reference(shape, "float64")


@pytest.mark.parametrize("shape", [(1, 601, 523), (1, 400_000), (1, 90, 60, 70), (1, 4, 300, 300)])
def test_threads_change_no_pixel(shape):
    image = np.random.default_rng(0).normal(size=shape)
    alone = iterate(image, "float32", 1, 70)
    for threads in (2, 3):
        together = iterate(image, "float32", threads, 70)
        np.testing.assert_array_equal(alone[0], together[0])
        np.testing.assert_allclose(alone[2], together[2], rtol=1e-10)


@pytest.mark.parametrize("size", [(259, 131), (262, 130)])
def test_many_bands_change_no_pixel_of_a_solve_with_a_coarse_start(size, monkeypatch):
    monkeypatch.setattr("tvsolve._engine.threads._PIXELS_A_THREAD", 100)
    monkeypatch.setattr("tvsolve._engine.threads._PIXELS_A_BAND", 900)
    f = picture(size, colour=True)
    alone, together = (tvsolve.decompose(f, "rof", 1.0, threads=n) for n in (1, 3))
    np.testing.assert_array_equal(alone.u, together.u)
    assert together.lower_bound == pytest.approx(alone.lower_bound, rel=1e-12)


def adjoint_terms(s):
    return total(dot(grad(s.u), s.p)), total(dot(s.u, div(s.p)))


def gradient(s):
    s.out = grad(s.u)


@pytest.mark.parametrize("spacing", [(3.0,), (1.0, 1.0), (2.0, 0.5, 1.0)])
def test_grad_is_the_forward_difference_and_div_its_negative_adjoint(spacing):
    rng, shape = np.random.default_rng(0), (3, *(4, 9, 21)[-len(spacing) :])
    state = Fields(u=rng.normal(size=shape), p=rng.normal(size=(len(spacing), *shape)))
    work = Workspace(state.u, "float64", grid=Grid.spaced(spacing))
    forward, backward = work.run(state, gradient, adjoint_terms)
    assert forward == pytest.approx(-backward, rel=1e-12)
    for axis, step in enumerate(spacing):
        difference = np.diff(state.u, axis=axis + 1, append=state.u.take([-1], axis + 1))
        np.testing.assert_array_equal(state.out[axis], difference * (min(spacing) / step))


def transcendentals(s):
    s.out, s.other = log(s.u), exp(s.p)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_vectorised_log_and_exp(dtype):
    x = np.geomspace(1e-30, 1e30, 999, dtype=dtype)[None, None]
    Workspace(x, dtype).run(state := Fields(u=x, p=np.log(x)), transcendentals)
    epsilon = np.finfo(dtype).eps
    np.testing.assert_allclose(state.out, np.log(x), rtol=4 * epsilon, atol=epsilon)
    np.testing.assert_allclose(state.other, np.exp(np.log(x)), rtol=70 * epsilon)


def smear(s):
    s.u = div(grad(s.u))


def overwrite(s):
    s.u = grad(s.u)[0, ...]


@pytest.mark.parametrize("stage", [smear, overwrite])
def test_a_stage_that_would_race_with_itself_is_refused(stage):
    image = np.ones((1, 3, 3))
    with pytest.raises(TypeError, match=r"nest|overwrites"):
        Workspace(image, "float64").run(Fields(u=image), stage)


def test_a_processor_without_wide_registers_gets_the_same_energy(tmp_path):
    np.save(tmp_path / "f.npy", f := picture((9, 21), colour=True))
    code = "import numpy, tvsolve; print(tvsolve.decompose(numpy.load('f.npy'), 'rof', 0.1).energy)"
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    energy = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=plain)
    assert float(energy) == pytest.approx(tvsolve.decompose(f, "rof", 0.1).energy, rel=1e-5)


@pytest.mark.parametrize("size", [(128, 130), (259, 131)])
def test_the_coarse_start_saves_steps_and_is_the_same_on_a_device(size, monkeypatch):
    f = picture(size, colour=True)
    coarse = tvsolve.decompose(f, "rof", 1.0)
    with monkeypatch.context() as patch:
        patch.setattr("tvsolve._methods.pyramid._LEAST_WIDTH", np.inf)
        plain = tvsolve.decompose(f, "rof", 1.0)
    assert coarse.iterations < 0.7 * plain.iterations
    assert coarse.lower_bound <= plain.energy and plain.lower_bound <= coarse.energy
    *_, after_a_leap = tvsolve.path(f, "rof", [0.1, 1.0])
    assert after_a_leap.iterations == coarse.iterations
    on_device = strict.asarray(f, device=strict.Device("device1"))
    with pytest.warns(tvsolve.ConvergenceWarning):
        first = [tvsolve.decompose(x, "rof", 1.0, max_iter=1).u for x in (f, on_device)]
    np.testing.assert_allclose(first[0], to_host(first[1]), atol=1e-4)


def test_a_slow_path_of_tv_linf_restarts_from_a_coarse_copy(monkeypatch):
    f, lams = tvsweep.sample("camera")[::3, ::3], [0.08, 0.11, 0.15]
    coarse = list(tvsolve.path(f, "tv_linf", lams, tol=1e-3))
    monkeypatch.setattr("tvsolve._methods.pyramid._LEAST_WIDTH", np.inf)
    plain = list(tvsolve.path(f, "tv_linf", lams, tol=1e-3))
    assert sum(r.iterations for r in coarse[1:]) < 0.8 * sum(r.iterations for r in plain[1:])
    for a, b in zip(coarse, plain, strict=True):
        assert a.lower_bound <= b.energy and b.lower_bound <= a.energy
        assert np.abs(f - a.u).max() <= a.lam


@pytest.mark.parametrize(("size", "axes"), [((67, 70, 3), "yxc"), ((17, 19, 16), "zyx")])
@pytest.mark.usefixtures("unconverged_is_fine")
def test_that_coarse_copy_is_the_same_on_a_device(size, axes, monkeypatch):
    monkeypatch.setattr("tvsolve._methods.primal_dual._SLOW_SOLVE", 0)
    monkeypatch.setattr("tvsolve._methods.primal_dual._COARSE_EFFORT", 1)
    f = np.random.default_rng(0).random(size, np.float32).cumsum(axis=1) / size[1]
    on_device = strict.asarray(f, device=strict.Device("device1"))
    (_, a), (_, b) = (
        tvsolve.path(x, "tv_linf", [0.1, 0.2], axes=axes, max_iter=1) for x in (f, on_device)
    )
    np.testing.assert_allclose(a.u, to_host(b.u), atol=1e-4)
    assert a.energy < 0.5 * tvsolve.decompose(f, "tv_linf", 0.2, axes=axes, max_iter=1).energy


def test_a_solve_leaves_the_processors_rounding_as_it_was():
    tvsolve.decompose(picture(), "rof", 0.1)
    assert np.float64(1e-310) * 0.5 > 0


def test_many_channels_take_the_reference_path_to_the_same_energy():
    f = picture()
    stack = np.broadcast_to(f / np.sqrt(20), (20, *f.shape))
    result = tvsolve.decompose(stack, "rof", 0.1, channel_axis=0)
    assert result.u.shape == stack.shape
    assert result.energy == pytest.approx(tvsolve.decompose(f, "rof", 0.1).energy, rel=2e-4)


@pytest.mark.gpu
@pytest.mark.parametrize("name", tvsolve.models())
def test_cupy_agrees_with_the_cpu(name):
    cupy = pytest.importorskip("cupy")
    if not cupy.is_available():
        pytest.skip("no CUDA device")
    f, lam = picture((32, 32), colour=True), tvsolve.model_info(name).default_lams()[8]
    result = tvsolve.decompose(cupy.asarray(f), name, lam)
    assert isinstance(result.u, cupy.ndarray)
    assert result.energy == pytest.approx(tvsolve.decompose(f, name, lam).energy, rel=2e-3)

"""Single kernels against SciPy and the reference path. `make test-cuda-races` runs these too."""

import cupy
import numpy as np
import pytest
import scipy.fft
from scipy import ndimage

from solve.test_engine import Fields, iterate, transcendentals
from tvsolve._engine.ops import behind, forward, total
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.threshold import Threshold
from tvsolve._operators.convolution import Convolution
from tvsolve._operators.haar import Haar
from tvsolve._operators.transforms import Cosine, Fourier

SHAPES = [(1, 1), (1, 601), (3, 1, 30), (3, 30, 1), (3, 16, 16), (3, 17, 20), (1, 5, 6, 11)]


def noise(*shape, dtype="float64"):
    return np.random.default_rng(0).normal(size=shape).astype(dtype)


@pytest.fixture(params=["a thread a pixel", "two blocks"])
def _any_grid(request, monkeypatch):
    if request.param == "two blocks":
        monkeypatch.setattr("tvsolve._engine.cuda_launch.MOST_BLOCKS", 2)


@pytest.mark.usefixtures("_any_grid")
@pytest.mark.parametrize("shape", [*SHAPES, (3, 23, 27)], ids=str)
def test_stages_and_their_sums_equal_the_cpus(shape):
    image = noise(*shape)
    here, there = (iterate(x, "float64", steps=2) for x in (image, cupy.asarray(image)))
    for ours, theirs in zip(there, here, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)


def test_float32_is_summed_in_float64():
    def sums(s):
        return (total(s.u),)

    image = np.ones((1, 3, 200), np.float32)
    image[0, 0, 0] = 2**30
    state = Fields(u=cupy.asarray(image))
    assert Workspace(state.u, "float32").run(state, sums) == [2**30 + 599]


def test_log_and_exp_on_a_strided_array():
    x = np.geomspace(1e-30, 1e30, 600, dtype="float32").reshape(1, 20, 30)
    state = Fields(u=cupy.asarray(x)[..., ::2], p=cupy.asarray(np.log(x))[..., ::2])
    Workspace(state.u, "float32").run(state, transcendentals)
    np.testing.assert_allclose(state.out.get(), np.log(x[..., ::2]), rtol=1e-6)
    np.testing.assert_allclose(state.other.get(), x[..., ::2], rtol=1e-5)


def far_left(s):
    s.out = behind(behind(forward(s.u, 1) + forward(s.u, 0), 1), 1)


def drag(s):
    s.u = behind(s.u, 1)


def test_what_the_cpu_takes_from_the_next_lane():
    states = [Fields(u=x) for x in (noise(1, 9, 31), cupy.asarray(noise(1, 9, 31)))]
    for state in states:
        Workspace(state.u, "float64").run(state, far_left)
    np.testing.assert_array_equal(states[1].out.get(), states[0].out)
    with pytest.raises(TypeError, match="cannot overwrite"):
        Workspace(states[1].u, "float64").run(states[1], drag)


def test_a_host_array_never_reaches_a_kernel():
    state = Fields(u=cupy.asarray(noise(1, 3, 4) ** 2), p=noise(1, 3, 4))
    with pytest.raises(TypeError, match="p is not on the GPU"):
        Workspace(state.u, "float64").run(state, transcendentals)


def test_no_kernel_is_launched_on_the_arrays_of_another_device():
    with cupy.cuda.Device(1):
        image = cupy.asarray(noise(1, 3, 4))
        assert Workspace(image, "float64").gpu
    assert not Workspace(image, "float64").gpu


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_cosine_transform_is_scipys(shape, dtype):
    image, symbol = noise(*shape, dtype=dtype), noise(*shape[1:], dtype=dtype)
    cosine = Cosine(shape[1:], axis_weights=(1,) * len(shape[1:]))
    options = {"axes": cosine.axes, "norm": "ortho"}
    cosines, there = scipy.fft.dctn(image, **options), cupy.asarray(image)
    for ours, theirs in [
        (cosine.forward(there), cosines),
        (cosine.inverse(there), scipy.fft.idctn(image, **options)),
        (cosine.filter(there, cupy.asarray(symbol)), scipy.fft.idctn(cosines * symbol, **options)),
    ]:
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours.get(), theirs, rtol=0, atol=40 * np.finfo(dtype).eps)


def test_the_fourier_and_haar_transforms_are_the_cpus():
    image = noise(2, 19, 22)
    there = cupy.asarray(image)
    coefficients = Fourier((19, 22)).forward(there)
    np.testing.assert_allclose(coefficients.get(), Fourier((19, 22)).forward(image), atol=1e-12)
    np.testing.assert_allclose(Fourier((19, 22)).inverse(coefficients).get(), image, atol=1e-12)
    ours, theirs = (Haar(Workspace(x, "float64"), (19, 22), 6) for x in (there, image))
    np.testing.assert_allclose(ours(there).get(), theirs(image), atol=1e-12)
    np.testing.assert_allclose(ours.adjoint(there).get(), theirs.adjoint(image), atol=1e-12)


@pytest.mark.parametrize("taps", [(2, 3, 4), (5, 4, 7), (1, 1, 1)], ids=str)
@pytest.mark.parametrize("shape", [*SHAPES, (1, 2, 3)], ids=str)
def test_convolution_is_scipys_and_has_its_adjoint(shape, taps):
    image, kernel = noise(*shape), noise(*taps[1 - len(shape) :])
    other, blur = image[::-1, ..., ::-1] ** 2, Convolution(kernel)
    margins = [(0, 0), *((n, n) for n in kernel.shape)]
    wide = ndimage.convolve(np.pad(image, margins, "symmetric"), kernel[None])
    expected = wide[:, *(slice(n, -n) for n in kernel.shape)]
    np.testing.assert_allclose(blur(cupy.asarray(image)).get(), expected, atol=1e-12)
    back = blur.adjoint(cupy.asarray(other)).get()
    assert np.vdot(image, back) == pytest.approx(np.vdot(expected, other), rel=1e-10)


@pytest.mark.usefixtures("_any_grid")
@pytest.mark.parametrize("budget", [0.0, 3.0, 300.0, 1e6])
def test_the_threshold_search_ends_where_the_cpus_does(budget):
    vectors, known = noise(2, 1, 23, 27), (noise(23, 27) > -1).astype("float32")
    here = Threshold(Workspace(vectors[0], "float64"), known)
    there = Threshold(Workspace(cupy.asarray(vectors[0]), "float64"), cupy.asarray(known))
    expected = found = 9.0
    for scale in (1.0, 1.001, 3.0):
        expected = here(scale * vectors, budget, expected)
        found = there(cupy.asarray(scale * vectors), budget, found)
        assert float(found) == pytest.approx(expected, rel=1e-12)

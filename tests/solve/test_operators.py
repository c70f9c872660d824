import array_api_strict as strict
import numpy as np
import pytest
import scipy.fft
from scipy import ndimage

import tvsolve
from solve import conic
from tvsolve._arrays import to_host
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.biharmonic import biharmonic_filter
from tvsolve._operators.convolution import Convolution
from tvsolve._operators.haar import Haar, InvariantHaar
from tvsolve._operators.transforms import Cosine, Fourier

SIZES = [(1, 1), (1, 6), (5, 1), (8, 16), (17, 31)]
libraries = pytest.mark.parametrize("library", [np, strict], ids=["numpy", "array-api"])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@libraries
@pytest.mark.parametrize("taps", [(3, 3), (2, 4), (1, 5), (4, 1), (9, 7), (15, 16)], ids=str)
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_blur_is_scipys_and_its_adjoint_is_its_transpose(size, taps, library):
    kernel = np.abs(noise(*taps))
    margins = [(n, n) for n in taps]  # mirrored by hand: SciPy errs for kernels wider than 4 images

    def reference(image):
        wide = ndimage.convolve(np.pad(image, margins, "symmetric"), kernel)
        return wide[taps[0] : -taps[0], taps[1] : -taps[1]]

    x, y = noise(*size), noise(1, *size, seed=1)
    blurred = to_host(tvsolve.blur(library.asarray(x), kernel))
    np.testing.assert_allclose(blurred, reference(x), atol=1e-11)
    spread = to_host(Convolution(kernel).adjoint(library.asarray(y)))
    assert np.sum(x * spread) == pytest.approx(np.sum(blurred * y), abs=1e-9)


@pytest.mark.parametrize("taps", [(3, 3), (2, 4), (4, 3)], ids=str)
def test_blur_has_scipys_centre_and_edges(taps):
    x, kernel = noise(9, 11), np.abs(noise(*taps))
    expected = ndimage.convolve(x, kernel, mode="reflect")
    np.testing.assert_allclose(tvsolve.blur(x, kernel), expected, atol=1e-12)


def test_named_kernels():
    for spec in ("gaussian", "Gaussian:2.5", "box:4", "disc:3", "motion:9:30"):
        assert tvsolve.blur_kernel(spec).sum() == pytest.approx(1)
    np.testing.assert_allclose(tvsolve.blur_kernel("motion:5"), np.full((1, 5), 0.2))
    np.testing.assert_allclose(tvsolve.blur_kernel("motion:5:90"), np.full((5, 1), 0.2))
    profile = tvsolve.blur_kernel("gaussian:2").sum(axis=0)
    assert np.sqrt(profile @ np.arange(-6, 7) ** 2) == pytest.approx(2, rel=0.01)


@libraries
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_transforms_invert_and_keep_inner_products(size, library):
    x = noise(2, *size)
    for transform in (Fourier(size), Cosine(size)):
        coefficients = transform.forward(library.asarray(x))
        assert np.sum(transform.weights * to_host(coefficients) ** 2) == pytest.approx(np.sum(x**2))
        np.testing.assert_allclose(to_host(transform.inverse(coefficients)), x, atol=1e-12)
    expected = scipy.fft.dctn(x, axes=(1, 2), norm="ortho")
    np.testing.assert_allclose(to_host(coefficients), expected, atol=1e-12)


def wavelet(kind, library, size, levels):
    work = Workspace(library.zeros((1, *size)), "float64")
    return kind(work, size, levels)


@libraries
@pytest.mark.parametrize("kind", [Haar, InvariantHaar])
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_haar_at_any_size_has_its_adjoint_and_no_detail_in_a_constant(size, kind, library):
    haar, x = wavelet(kind, library, size, 3), noise(2, *size)
    coefficients = to_host(haar(library.asarray(x)))
    y = noise(*coefficients.shape, seed=1)
    back = to_host(haar.adjoint(library.asarray(y)))
    assert np.sum(coefficients * y) == pytest.approx(np.sum(x * back))
    assert np.abs(haar.weights * to_host(haar(library.ones((1, *size))))).max() < 1e-14
    if kind is Haar:
        assert np.sum(coefficients**2) == pytest.approx(np.sum(x**2))


@libraries
@pytest.mark.parametrize(
    ("kind", "details"), [(Haar, conic.haar_details), (InvariantHaar, conic.spun_haar_details)]
)
def test_the_haar_priors_are_their_definitions(kind, details, library):
    haar, x = wavelet(kind, library, (8, 16), 3), noise(1, 8, 16)
    prior = np.sum(haar.weights * np.abs(to_host(haar(library.asarray(x)))))
    assert prior == pytest.approx(np.abs(details(x[0], 3)).sum())


@libraries
@pytest.mark.parametrize("size", [(1, 5), (2, 1), (3, 4), (4, 3), (23, 18)])
def test_the_biharmonic_filter_against_a_dense_matrix(size, library):
    steps = [np.diff(np.eye(n), axis=0) for n in size]
    down, across = (step.T @ step for step in steps)
    laplacian = np.kron(down, np.eye(size[1])) + np.kron(np.eye(size[0]), across)
    matrix = 0.02 * np.eye(len(laplacian)) + laplacian @ laplacian + 0.4 * laplacian
    b = np.random.default_rng(0).normal(size=(2, *size))
    work = Workspace(library.asarray(b), "float64")
    x = biharmonic_filter(work, Cosine(size), 0.02, 0.4)(work.copy(b))
    expected = np.linalg.solve(matrix, laplacian @ b.reshape(2, -1).T).T
    np.testing.assert_allclose(to_host(x).reshape(2, -1), expected, atol=1e-10)

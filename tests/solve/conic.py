"""The convex models as conic programs. Shares no code with the solvers; for tiny images only."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import ndimage


def as_matrix(operator, size):
    impulses = np.eye(size[0] * size[1]).reshape(-1, *size)
    return np.stack([np.ravel(operator(impulse)) for impulse in impulses], axis=1)


def lengths(field):
    return cp.norm(field, 2, axis=1)


def haar_details(image, levels):
    bands = []
    for _ in range(levels):
        a, b, c, d = (image[i::2, j::2] / 2 for i in (0, 1) for j in (0, 1))
        bands += [a + b - c - d, a - b + c - d, a - b - c + d]
        image = a + b + c + d
    return np.concatenate([band.ravel() for band in bands])


def spun_haar_details(image, levels):
    """Scaled so that the sum of their lengths is the mean of the prior over all shifts."""
    shifts = list(np.ndindex(2**levels, 2**levels))
    spun = [haar_details(np.roll(image, shift, (0, 1)), levels) for shift in shifts]
    return np.concatenate(spun) / len(shifts)


def gabor_spectrum(size, frequency=0.25, sigma=1.0, kind="radial", angle=0.0):
    radius = int(np.ceil(4 * sigma))
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    k, angles = 2 * np.pi * frequency, np.deg2rad(np.atleast_1d(angle))
    wave = {
        "radial": np.cos(k * np.hypot(x, y)),
        "separable": np.cos(k * x) * np.cos(k * y),
        "directional": sum(np.cos(k * (x * np.cos(a) + y * np.sin(a))) for a in angles),
    }[kind]
    kernel = wave * np.exp(-(x**2 + y**2) / (2 * sigma**2))
    impulse = np.zeros(size)
    impulse[0, 0] = 1
    spectrum = np.fft.fft2(ndimage.convolve(impulse, kernel, mode="wrap")).real.clip(min=0)
    return spectrum / spectrum.max()


class Program:
    """Images are (pixels, channels) matrices here."""

    def __init__(self, image):
        self.size = image.shape[:2]
        self.f = self.flat(image)
        self.dy, self.dx = (
            sp.csr_matrix(
                as_matrix(lambda e, k=k: np.diff(e, axis=k, append=e.take([-1], k)), self.size)
            )
            for k in (0, 1)
        )
        self.gy, self.gx = cp.Variable(self.f.shape), cp.Variable(self.f.shape)
        self.flux = lengths(cp.hstack([self.gy, self.gx]))
        self.div = -(self.dy.T @ self.gy + self.dx.T @ self.gx)

    def flat(self, image):
        return np.asarray(image, float).reshape(self.size[0] * self.size[1], -1)

    def prior(self, u, model, params):
        parts = [self.dy @ u, self.dx @ u]
        if model == "besov_l1":
            details = spun_haar_details if params.get("invariant") else haar_details
            wavelet = as_matrix(lambda e: details(e, params.get("levels", 3)), self.size)
            return cp.sum(lengths(sp.csr_matrix(wavelet) @ u))
        if model == "surface_linf":
            epsilon = params.get("epsilon", 1.0)
            return cp.sum(
                lengths(cp.hstack([*parts, np.full((len(self.f), 1), epsilon)])) - epsilon
            )
        return cp.sum(lengths(cp.hstack(parts)))

    def fidelity(self, v, model, lam, params):
        """The penalty on v, and the constraints."""
        n, w = len(self.f), cp.Variable(self.f.shape)
        alpha = params.get("alpha", 1 / 255 if model == "a2bc" else 0)
        if model in ("tv_hilbert", "tv_gabor"):
            spectrum = params["spectrum"] if model == "tv_hilbert" else None
            root = np.sqrt(gabor_spectrum(self.size, **params) if spectrum is None else spectrum)
            half = as_matrix(lambda e: np.fft.ifft2(np.fft.fft2(e) * root).real, self.size)
            return cp.sum_squares(w) / (2 * lam), [half @ w == v]
        if model in ("tv_l1", "besov_l1") and alpha:
            return cp.sum(lengths(w)) / lam + cp.sum_squares(v - w) / (2 * alpha), []
        p = params.get("p", 1.5)
        return {
            "rof": lambda: (cp.sum_squares(v) / (2 * lam), []),
            "osv": lambda: (
                cp.sum_squares(cp.hstack([self.gy, self.gx])) / (2 * lam),
                [self.div == v],
            ),
            "tv_l1": lambda: (cp.sum(lengths(v)) / lam, []),
            "besov_l1": lambda: (cp.sum(lengths(v)) / lam, []),
            "tv_lp": lambda: (cp.sum(cp.power(lengths(v), p)) / (p * lam), []),
            "tv_l1_ball": lambda: (0, [cp.sum(lengths(v)) <= lam * n]),
            "tv_linf": lambda: (0, [lengths(v) <= lam]),
            "surface_linf": lambda: (0, [lengths(v) <= lam]),
            "meyer": lambda: (0, [self.div == v, self.flux <= lam * (1 + params.get("slack", 0))]),
            "a2bc": lambda: (cp.sum_squares(v - self.div) / (2 * alpha), [self.flux <= lam]),
            "dual_norm": lambda: (cp.max(self.flux) * n / lam, [self.div == v]),
        }[model]()


def minimise(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of solutions that are accurate to 1e-7, not to 1e-8
        problem.solve(solver=cp.CLARABEL)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), problem.status
    return float(problem.value)


def optimum(image, model, lam, at=None, **params):
    """The least energy; with `at`, that of this u. It fails if `at` breaks a constraint."""
    program = Program(image)
    u = cp.Variable(program.f.shape) if at is None else cp.Constant(program.flat(at))
    blurred = u
    if "blur" in params:
        blur = as_matrix(lambda e: ndimage.convolve(e, params["blur"]), program.size)
        blurred = sp.csr_matrix(blur) @ u
    v = program.f - blurred
    if at is not None and model in ("osv", "meyer", "dual_norm"):
        # Rounding leaves v a mean, and a G-norm a little over its bound.
        assert np.abs(v.value.mean(axis=0)).max() < 1e-6
        v, params = v - v.value.mean(axis=0, keepdims=True), params | {"slack": 1e-4}
    fidelity, constraints = program.fidelity(v, model, lam, params)
    return minimise(program.prior(u, model, params) + fidelity, constraints)


def g_norm(image):
    program = Program(image)
    return minimise(cp.max(program.flux), [program.div == program.f - program.f.mean(axis=0)])

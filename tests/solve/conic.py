"""The convex models as conic programs. Shares no code with the solvers; for tiny images only."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import ndimage


def as_matrix(operator, size):
    impulses = np.eye(np.prod(size)).reshape(-1, *size)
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


class ConicProgram:
    """Images are (pixels, channels) matrices here. `f` has the rows of the known pixels."""

    def __init__(self, image, axes="yx", spacing=None):
        self.size = image.shape[: len(axes.removesuffix("c"))]
        self.shape = self.flat(image).shape
        self.known = np.flatnonzero(~np.isnan(self.flat(image)).any(axis=1))
        self.f = self.flat(image)[self.known]
        steps = np.divide(spacing, min(spacing)) if spacing else np.ones(len(self.size))
        self.differences = [
            self.matrix(lambda e, k=k: np.diff(e, axis=k, append=e.take([-1], k))) / step
            for k, step in enumerate(steps)
        ]
        self.g = [cp.Variable(self.shape) for _ in steps]
        self.flux = lengths(cp.hstack(self.g))
        self.div = -sum(d.T @ g for d, g in zip(self.differences, self.g, strict=True))

    def flat(self, image):
        return np.asarray(image, float).reshape(np.prod(self.size), -1)

    def matrix(self, operator):
        return sp.csr_matrix(as_matrix(operator, self.size))

    def second_order(self, gradient, ratio):
        """Differences of w are taken only between places where the gradient exists."""
        d, places = self.differences, np.indices(self.size).reshape(len(self.size), -1)
        inside = [
            sp.diags(1.0 * (place < n - 1)) for place, n in zip(places, self.size, strict=True)
        ]
        w = [mask @ cp.Variable(self.shape) for mask in inside]
        bends = [sp.diags(1.0 * (x > 0)) @ inside[k] @ d[k].T @ w[k] for k, x in enumerate(places)]
        for j, k in itertools.combinations(range(len(d)), 2):
            bends.append(inside[j] @ inside[k] @ (d[j] @ w[k] + d[k] @ w[j]) / np.sqrt(2))
        return lengths(gradient - cp.hstack(w)) + ratio * lengths(cp.hstack(bends))

    def prior(self, u, model, params):
        gradient = cp.hstack([d @ u for d in self.differences])
        local = lengths(gradient)
        if model == "besov_l1":
            details = spun_haar_details if params.get("invariant") else haar_details
            return cp.sum(lengths(self.matrix(lambda e: details(e, params.get("levels", 3))) @ u))
        if model == "surface_linf":
            epsilon = params.get("epsilon", 1.0)
            local = lengths(cp.hstack([gradient, np.full((self.shape[0], 1), epsilon)])) - epsilon
        if model == "huber":
            gentle, epsilon = cp.Variable(gradient.shape), params.get("epsilon", 0.01)
            local = lengths(gradient - gentle) + cp.sum(cp.square(gentle), axis=1) / (2 * epsilon)
        if model == "tgv":
            local = self.second_order(gradient, params.get("ratio", 2.0))
        return np.ravel(params.get("tv_weight", np.ones(self.size))) @ local

    def fidelity(self, v, model, lam, params):
        """The penalty on v, and the constraints."""
        n, w = len(self.f), cp.Variable(self.f.shape)
        alpha = params.get("alpha", 1 / 255 if model in ("a2bc", "vese_osher") else 0)
        if model in ("tv_hilbert", "tv_gabor"):
            spectrum = params["spectrum"] if model == "tv_hilbert" else None
            root = np.sqrt(gabor_spectrum(self.size, **params) if spectrum is None else spectrum)
            half = as_matrix(lambda e: np.fft.ifft2(np.fft.fft2(e) * root).real, self.size)
            return cp.sum_squares(w) / (2 * lam), [half @ w == v]
        if model in ("tv_l1", "besov_l1") and alpha:
            return cp.sum(lengths(w)) / lam + cp.sum_squares(v - w) / (2 * alpha), []
        if model in ("rof", "huber", "tgv"):
            return cp.sum_squares(v) / (2 * lam), []
        if model == "poisson":
            lit = self.f > 0
            logs = self.f[lit] @ (np.log(self.f[lit]) - cp.log((self.f - v)[lit]))
            return (logs - cp.sum(v)) / lam, []
        if model == "vese_osher":
            p, sizes = params.get("p", 1.0), cp.Variable(self.shape[0])
            norm = n ** (1 - 1 / p) * cp.pnorm(sizes, p)
            return cp.sum_squares(v - self.div) / (2 * alpha) + norm / lam, [self.flux <= sizes]
        p = params.get("p", 1.5)
        return {
            "osv": lambda: (
                cp.sum_squares(cp.hstack(self.g)) / (2 * lam),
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


def optimum(image, model, lam, at=None, axes="yx", spacing=None, bounds=(None, None), **params):
    """The least energy; with `at`, that of this u. It fails if `at` breaks a constraint."""
    program = ConicProgram(image, axes, spacing)
    u = cp.Variable(program.shape) if at is None else cp.Constant(program.flat(at))
    blurred = u
    if "blur" in params:
        blurred = program.matrix(lambda e: ndimage.convolve(e, params["blur"])) @ u
    v = program.f - blurred[program.known]
    if at is not None and model in ("osv", "meyer", "dual_norm"):
        # Rounding leaves v a mean, and a G-norm a little over its bound.
        assert np.abs(v.value.mean(axis=0)).max() < 1e-6
        v, params = v - v.value.mean(axis=0, keepdims=True), params | {"slack": 1e-4}
    fidelity, constraints = program.fidelity(v, model, lam, params)
    low, high = bounds[0] or 0 if model == "poisson" else bounds[0], bounds[1]
    constraints += [] if low is None else [u >= low]
    constraints += [] if high is None else [u <= high]
    return minimise(program.prior(u, model, params) + fidelity, constraints)


def g_norm(image, **layout):
    program = ConicProgram(image, **layout)
    return minimise(cp.max(program.flux), [program.div == program.f - program.f.mean(axis=0)])

"""Small images, and the models and variants that the contract tests run on."""

import numpy as np
import pytest
from skimage import data

import tvsolve

SIZE = (8, 16)
SYMMETRIC = np.outer([1, 3, 1], [1, 3, 1]) / 25
SKEWED = np.array([[0, 1, 2, 0], [1, 6, 3, 1], [1, 1, 0, 0]]) / 16
HIGH_PASS = 0.05 + np.hypot(*np.meshgrid(*map(np.fft.fftfreq, SIZE), indexing="ij"))

# Every model runs with its defaults. These are the parameters that change what code runs.
VARIANTS = [
    ("rof", {"blur": SYMMETRIC}),
    ("rof", {"blur": SKEWED}),
    ("huber", {"blur": SYMMETRIC, "epsilon": 0.05}),
    ("poisson", {"blur": SKEWED}),
    ("tgv", {"blur": SKEWED, "ratio": 0.7}),
    ("dual_norm", {"blur": SYMMETRIC}),
    ("dual_norm", {"blur": SKEWED}),
    ("tv_gabor", {"frequency": 0.3, "kind": "separable"}),
    ("tv_gabor", {"kind": "directional", "sigma": 0.9, "angle": [30, 100]}),
    ("tv_l1", {"alpha": 0.01}),
    ("besov_l1", {"alpha": 0.01}),
    ("besov_l1", {"invariant": True, "levels": 2}),
    ("tv_lp", {"p": 1.2}),
    ("tv_lp", {"p": 3.0}),
    ("tv_lp", {"p": 5.0}),
    ("vese_osher", {"p": 1.5, "alpha": 0.02}),
    ("vese_osher", {"p": 4.0}),
    ("surface_linf", {"epsilon": 0.02}),
    ("phi_dual", {"potential": "power"}),
    ("phi_dual", {"potential": "rational", "blur": SYMMETRIC}),
    ("cb_meyer", {"variant": "vectorial"}),
    ("cb_meyer", {"variant": "cb"}),
]
DEFAULTS = [(name, {}) for name in tvsolve.models()]


def label(name, params):
    shown = (f"{k}={np.shape(v) if isinstance(v, np.ndarray) else v}" for k, v in params.items())
    return "-".join([name, *shown]).replace(" ", "")


def each(cases, convex=None):
    kept = [case for case in cases if convex in (None, tvsolve.model_info(case[0]).convex)]
    return pytest.mark.parametrize(("name", "params"), kept, ids=[label(*case) for case in kept])


def needs_colour(name):
    try:
        tvsolve.validate(name, SIZE)
    except tvsolve.NotApplicableError:
        return True
    return False


def picture(size=SIZE, colour=False, seed=0):
    """A noisy crop with edges in it."""
    source = data.astronaut()[120:, 160:] if colour else data.camera()[170:, 255:]
    crop = source[: size[0], : size[1]] / 255
    return (crop + np.random.default_rng(seed).normal(0, 0.04, crop.shape)).astype(np.float32)


def picture_for(name, size=SIZE):
    f = picture(size, needs_colour(name))
    if name == "destripe":  # it leaves a picture without clear stripes as it is
        f += np.random.default_rng(1).choice([-1, 1], size[1]).astype(np.float32)
    return f


def middle_lam(name, params, share=0.55):
    lams = tvsolve.model_info(name).default_lams(**params)
    return lams[int(share * len(lams))]


def total_variation(u):
    u = np.atleast_3d(np.asarray(u, float))
    dy, dx = np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])
    return np.sqrt((dy**2 + dx**2).sum(axis=2)).sum()

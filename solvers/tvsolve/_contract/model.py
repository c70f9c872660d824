"""Checks a whole model by solving a small image with each of its methods."""

from __future__ import annotations

import contextvars
import math
import warnings
from typing import Any

import numpy as np

from tvsolve._configure import validate
from tvsolve._continuation import Continuation
from tvsolve._contract.terms import check_fidelity, check_prior, require
from tvsolve._engine.ops import div, grad
from tvsolve._engine.workspace import COMPILING
from tvsolve._errors import CertificateError, ConvergenceWarning, DivergenceError
from tvsolve._info import model_info
from tvsolve._models.deblurring import BlurModel
from tvsolve._result import Result
from tvsolve._solve import decompose

_SHAPE = (8, 16, 3)
_TOL = 1e-4
_ROUNDING = 1e-5  # of an energy whose u is float32
_FEW_STEPS = 3
_SAME_STEPS = 2e-4  # how far float32's rounding may take two runs apart in those few steps
_SAME_MINIMUM = 0.25  # of the spread of v; a model that is not convex may end a little elsewhere


def _image() -> np.ndarray:
    """A positive test image: an edge and a ramp, with noise."""
    y, x, c = np.indices(_SHAPE)
    clean = 0.2 + 0.4 * (x + y > 10 + c) + 0.01 * x
    return (clean + np.random.default_rng(0).uniform(-0.08, 0.08, _SHAPE)).astype(np.float32)


def _check_adjoints(solves: Continuation) -> None:
    rng, problem = np.random.default_rng(0), solves.problem
    u, p = rng.normal(size=problem.shape), rng.normal(size=(2, *problem.shape))
    require(math.isclose(np.vdot(grad(u), p), -np.vdot(u, div(p))), "div is not -grad's adjoint")
    if isinstance(solves.model, BlurModel):
        blur = solves.model.blurring(problem).convolution
        products = np.vdot(blur(u), p[0]), np.vdot(u, blur.adjoint(p[0]))
        require(math.isclose(*products), "the adjoint of the blur is wrong")


def _applies(name: str, method: str, params: dict[str, Any]) -> bool:
    try:
        validate(name, _SHAPE, method=method, **params)
    except ValueError:
        return False
    return True


def _check_method(f: np.ndarray, best: Result, method: str, params: dict[str, Any]) -> None:
    def solve(**options: Any) -> Result:
        return decompose(f, best.model, best.lam, method=method, tol=1e-30, **options, **params)

    compiled = solve(max_iter=_FEW_STEPS)
    reference = contextvars.copy_context()
    reference.run(COMPILING.set, False)
    require(
        np.abs(reference.run(solve, max_iter=_FEW_STEPS).u - compiled.u).max() <= _SAME_STEPS,
        f"method {method} takes other steps when compiled than on whole arrays: do two fields of "
        "its state share an array?",
    )
    if math.isnan(best.gap):
        return
    wild = np.random.default_rng(1).normal(0, 3, f.shape)
    for early in (compiled, solve(max_iter=1, start=wild), solve(max_iter=_FEW_STEPS, start=wild)):
        require(
            early.lower_bound <= best.energy * (1 + _ROUNDING),
            f"method {method} gives a lower bound above the energy of another solve",
        )
        require(
            early.energy >= best.lower_bound * (1 - _ROUNDING),
            f"method {method} gives an energy below the lower bound of another solve",
        )


def _check_solves(name: str, params: dict[str, Any]) -> None:
    info, f = model_info(name), _image()
    lams = info.default_lams(**params)
    lam, solves = lams[len(lams) // 2], Continuation(f, name, tol=_TOL, **params)
    check_prior(solves.model.prior())
    for each in (lams[0], lam, lams[-1]):
        check_fidelity(solves.model.fidelity(), each)
    _check_adjoints(solves)
    cold = solves.solve(lam)
    require(cold.converged, f"it does not converge: the gap stays at {cold.gap:.1e}")
    kept = np.array(cold._parts.u)
    solves.solve(1.2 * lam)
    require(np.array_equal(cold._parts.u, kept), "a solve overwrites the result before it")
    warm = solves.solve(lam)
    if info.convex:
        same = math.isclose(warm.energy, cold.energy, rel_tol=2 * _TOL, abs_tol=_TOL**2)
    else:
        same = bool(np.std(warm.u - cold.u) <= _SAME_MINIMUM * np.std(cold.v))
    require(warm.converged and same, "a warm start ends elsewhere than a cold one")
    for method in info.methods:
        if _applies(name, method, params):
            _check_method(f, cold, method, params)


def check_model(name: str, **params: object) -> None:
    """Test the formulas and methods of a registered model, with these parameters.

    It checks each prox against a numerical minimisation, each conjugate against the Fenchel-Young
    equality, and each operator against its adjoint. On a small image, it then checks a warm start
    against a cold one, and for each method, bounds against energies and compiled code against the
    same formulas on whole arrays. It takes about a second, and needs no other package.

    Raises
    ------
    AssertionError
        Saying which part is wrong.

    Examples
    --------
    >>> import tvsolve.plugin
    >>> tvsolve.plugin.check_model("tv_lp", p=3)
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            _check_solves(name, params)
        except (AssertionError, CertificateError, DivergenceError) as error:
            raise AssertionError(f"{name}: {error}") from error

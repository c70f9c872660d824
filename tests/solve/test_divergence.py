"""A solve that blows up says so, whichever number gives way first; and what formulas may use."""

import math

import array_api_strict
import numpy as np
import pytest

import tvsolve
from solve.cases import SYMMETRIC, middle_lam, picture, picture_for
from tvsolve import plugin
from tvsolve._engine.workspace import Workspace
from tvsolve._methods.primal_dual import PrimalDual

pytestmark = [
    pytest.mark.usefixtures("own_registry"),
    pytest.mark.filterwarnings("ignore:(invalid value|overflow) encountered"),
]


def register_faulty(fault):
    class Faulty(PrimalDual):
        def advance(self, steps):
            super().advance(steps)
            if self.done + steps >= 17 and self.lam > 0.05:
                fault(self.state)

    plugin.register_method("rof", "faulty", Faulty)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda s: s.u.fill(math.nan), "u became NaN"),
        (lambda s: s.p.fill(math.nan), "p became NaN"),
        (lambda s: s.p.__setitem__((0, 0, 2, 3), math.nan), "p became NaN"),
        (lambda s: s.p.fill(math.inf), "p became infinite"),
        (lambda s: s.u.fill(math.inf), "u became infinite"),
        (lambda s: math.sqrt(-1), "a formula raised ValueError"),
        (lambda s: round(math.nan), "a formula raised ValueError"),
        (lambda s: math.exp(1e3), "a formula raised OverflowError"),
        (lambda s: 1 / 0, "a formula raised ZeroDivisionError"),
    ],
)
def test_the_error_names_the_method_and_the_step(fault, cause):
    register_faulty(fault)
    message = f"rof diverged at lam=0.1, in step 17 of the method faulty, where {cause}"
    with pytest.raises(tvsolve.DivergenceError, match=message):
        tvsolve.decompose(picture(), "rof", 0.1, method="faulty")


def test_a_warm_solve_names_its_batch():
    register_faulty(lambda s: s.p.fill(math.nan))
    with pytest.raises(tvsolve.DivergenceError, match=r"the steps \d+ to \d+ of the method faulty"):
        list(tvsolve.path(picture(), "rof", [0.01, 0.1], method="faulty"))


def test_a_methods_other_errors_come_through():
    register_faulty(lambda s: s.u.reshape(7))
    with pytest.raises(ValueError, match="cannot reshape"):
        tvsolve.decompose(picture(), "rof", 0.1, method="faulty")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "params"),
    [(name, {}) for name, info in tvsolve.models().items() if not info.is_job]
    + [(name, {"blur": SYMMETRIC}) for name in ("rof", "dual_norm")],
)
def test_nan_in_any_models_arrays(name, params, monkeypatch):
    run = Workspace.run

    def spoiling(work, state, *stages, **options):
        sums = run(work, state, *stages, **options)
        if steps and not options.get("wide"):
            for field in ("u", "p", "u_bar", "potential", "correction"):
                if isinstance(array := getattr(state, field, None), np.ndarray):
                    array.fill(math.nan)
        return sums

    steps = []
    monkeypatch.setattr(Workspace, "run", spoiling)
    with pytest.raises(tvsolve.DivergenceError, match=r"steps? .* of the method auto"):
        f, lam = picture_for(name), middle_lam(name, params)
        tvsolve.decompose(f, name, lam, tol=1e-9, callback=steps.append, **params)


class Parts(plugin.State):
    image: object
    field: object = None


def evaluated(formula, f):
    def stage(s):
        s.field = formula(s.image)

    state = Parts(image=f)
    Workspace(f, "float64").run(state, stage)
    return np.from_dlpack(state.field)


@pytest.mark.parametrize("xp", [np, array_api_strict])
def test_a_vector_is_built_from_channels_sums_numbers_and_powers(xp):
    def formula(image):
        red, _, blue = plugin.components(image)
        return plugin.stack([plugin.stack([blue**3, 0.3, -red]), plugin.square(image)])

    f = np.random.default_rng(0).normal(size=(3, 4, 5))
    expected = [[f[2] ** 3, np.full((4, 5), 0.3), -f[0]], [(f**2).sum(axis=0)] * 3]
    np.testing.assert_allclose(evaluated(formula, xp.asarray(f)), expected)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        (lambda x: np.stack([x, x]), "use tvsolve.plugin"),
        (math.sqrt, "use tvsolve.plugin"),
        (lambda x: x**0.5, "use power"),
        (lambda x: x >= 0, "only with < and >"),
    ],
)
def test_what_cannot_be_compiled_names_its_remedy(formula, remedy):
    with pytest.raises(TypeError, match=remedy):
        evaluated(formula, np.ones((1, 4, 5)))

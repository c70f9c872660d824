"""The parameters that filters and methods declare."""

import numpy as np
import pytest
from scipy import ndimage

import tvsolve
from tvsolve._pipeline_api import model_code
from tvsolve.plugin import Solver, State, clamp, div, grad, register_filter, register_method

pytestmark = pytest.mark.usefixtures("own_registry", "unconverged_is_fine")
F = np.random.default_rng(0).random((9, 11))


def blur(f, lam, order=0, mode="reflect"):
    return ndimage.gaussian_filter(f, lam, order=order, mode=mode)


class Dual(State):
    f: object
    u: object
    p: object
    lam: float
    pace: float


def ascend(s):
    s.p = clamp(s.p + s.pace / s.lam * grad(s.u), 1.0)


def cartoon(s):
    s.u = s.f + s.lam * div(s.p)


class Projected(Solver):
    def prepare(self, start):
        self.state = Dual(f=self.f, lam=self.lam, pace=self.pace, **start)

    def advance(self, steps):
        self.work.run(self.state, ascend, cartoon, steps=steps)


@pytest.fixture
def projected(own_registry):
    register_method("rof", "mine", Projected, params={"pace": 0.1})


def test_a_filter_gets_its_parameters():
    register_filter("soft", blur, params={"order": 0, "mode": "reflect"})
    assert tvsolve.model_info("soft").params == {"order": 0, "mode": "reflect"}
    result = tvsolve.decompose(F, "soft", 1.5, order=1.0, mode="wrap")
    np.testing.assert_allclose(result.u, blur(F, 1.5, 1, "wrap"), atol=1e-6)
    assert result.params == {"order": 1, "mode": "wrap"}


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"order": 0.5}, "whole number"),
        ({"mode": 3}, "kind of its default"),
        ({"ordr": 1}, "order"),
    ],
)
def test_a_bad_value_is_refused(given, says):
    register_filter("soft", blur, params={"order": 0, "mode": "reflect"})
    with pytest.raises(ValueError, match=says):
        tvsolve.decompose(F, "soft", 1.0, **given)


@pytest.mark.parametrize(
    ("params", "says"),
    [
        ({"size": 3}, r"must take \(f, lam, size=...\)"),
        ({"tol": 3}, "rename"),
        ({"grid": 3}, "rename"),
        ({"order": object()}, "must be a number"),
        (["order"], "by name"),
    ],
)
def test_a_bad_declaration_is_refused(params, says):
    with pytest.raises(ValueError, match=says):
        register_filter("soft", blur, params=params)


@pytest.mark.parametrize(("given", "pace"), [({}, 0.1), ({"pace": 0.2}, 0.2)])
def test_a_method_gets_its_parameters(projected, given, pace):
    options = {"max_iter": 7, "tol": 1e-12}
    ours = tvsolve.decompose(F, "rof", 0.1, method="mine", **given, **options)
    papers = tvsolve.decompose(F, "rof", 0.1, method="projected_gradient", step=pace, **options)
    np.testing.assert_allclose(ours.u, papers.u, atol=1e-5)
    assert ours.params["pace"] == pace


def test_a_methods_parameter_is_only_for_that_method(projected):
    assert tvsolve.choose(F, "rof", "sure", method="mine", pace=0.2).result.params["pace"] == 0.2
    with pytest.raises(ValueError, match="it is for method=mine"):
        tvsolve.decompose(F, "rof", 0.1, pace=0.2)


def test_a_changed_default_is_changed_code(projected):
    def digests(order, pace):
        register_filter("soft", blur, params={"order": order})
        register_method("rof", "mine", Projected, params={"pace": pace})
        return model_code("soft", "auto").digest, model_code("rof", "mine").digest

    assert digests(0, 0.1) == digests(0, 0.1)
    assert not {*digests(0, 0.1)} & {*digests(1, 0.2)}

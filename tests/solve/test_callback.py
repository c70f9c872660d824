"""`callback=` shows a solve as it is, and leaves it as it would have been."""

import threading
import warnings

import array_api_strict
import numpy as np
import pytest

import tvsolve
from solve.cases import SYMMETRIC, label, middle_lam, picture, picture_for, total_variation
from tvsolve import plugin
from tvsolve._engine import clock
from tvsolve._methods.accelerated import AcceleratedPDHG

ITERATIVE = [name for name in tvsolve.models() if not tvsolve.model_info(name).is_job]
QUICK = [("rof", {}), ("tv_l1", {}), ("meyer", {}), ("rtv", {})]
EVERY = [
    (name, {"method": method} if method != "auto" else {})
    for name in ITERATIVE
    for method in dict.fromkeys(("auto", *tvsolve.model_info(name).methods))
] + [(name, {"blur": SYMMETRIC}) for name in ("rof", "tgv", "dual_norm")]


def watched(f, name, lam, **options):
    steps = []
    return tvsolve.decompose(f, name, lam, callback=steps.append, **options), steps


@pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param(*case, id=label(*case), marks=() if case in QUICK else pytest.mark.slow)
        for case in EVERY
    ],
)
def test_each_step_is_what_stopping_there_gives_and_watching_changes_nothing(name, options):
    warnings.simplefilter("ignore", tvsolve.ConvergenceWarning)
    if options.get("method") == "alternating" and name.endswith("_l1"):
        options = options | {"alpha": 0.01}
    f, lam = picture_for(name), middle_lam(name, {})
    lams, steps, limited = [lam, 1.2 * lam], [], options | {"max_iter": 18}
    seen = tvsolve.path(f, name, lams, callback=steps.append, **limited)
    for plain, result in zip(tvsolve.path(f, name, lams, **limited), seen, strict=True):
        assert (result.iterations, result.energy) == (plain.iterations, plain.energy)
        np.testing.assert_array_equal(result.u, plain.u)
        assert (steps[-1].lam, steps[-1].iteration) == (plain.lam, plain.iterations)
        np.testing.assert_array_equal(steps[-1].u, plain.u)
    for step in [step for step in steps if step.lam == lam and step.iteration][2::12]:
        stopped = tvsolve.decompose(f, name, lam, max_iter=step.iteration, **options)
        assert step.energy == pytest.approx(stopped.energy, rel=1e-12)
        np.testing.assert_array_equal(step.u, stopped.u)


def test_a_long_solve_and_a_short_warm_one_both_give_a_curve():
    f = picture((24, 24))
    plain = tvsolve.decompose(f, "rof", 0.3, tol=1e-8)
    result, steps = watched(f, "rof", 0.3, tol=1e-8)
    assert result.u.dtype == "float64" != f.dtype  # it changed its precision on the way
    np.testing.assert_array_equal(result.u, plain.u)
    counts = np.array([step.iteration for step in steps])
    assert (counts[0], counts[-1]) == (1, plain.iterations)
    assert (np.diff(counts) > 0).all()
    assert (np.diff(counts) <= 1 + counts[:-1] / 20).all()
    bounds = [step.lower_bound for step in steps]
    assert bounds == sorted(bounds)
    assert bounds[-1] == plain.lower_bound <= min(step.energy for step in steps)

    steps = []
    *_, warm = tvsolve.path(f, "rof", [0.02, 0.022, 0.024], callback=steps.append)
    assert len(warm.history["iteration"]) <= 4
    assert [s.iteration for s in steps if s.lam == 0.024] == [*range(1, warm.iterations + 1)]


@pytest.mark.parametrize("xp", [np, array_api_strict])
def test_u_has_the_callers_layout_and_the_energy_beside_it(xp):
    f = picture(colour=True)
    _, steps = watched(xp.asarray(f.transpose(2, 0, 1)), "rof", 0.1, channel_axis=0, tol=1e-2)
    for step in steps:
        assert type(step.u) is type(xp.asarray(f))
        u = np.from_dlpack(step.u).transpose(1, 2, 0).astype(float)
        assert step.energy == pytest.approx(total_variation(u) + ((f - u) ** 2).sum() / 0.2)


def test_seconds_leave_out_the_checks_and_the_callback(monkeypatch):
    now = [0.0]

    def costing(seconds, function):
        def timed(*arguments):
            now[0] += seconds(*arguments)
            return function(*arguments)

        return timed

    monkeypatch.setattr(clock, "time", type("Time", (), {"perf_counter": lambda: now[0]}))
    monkeypatch.setattr(clock.clock, "lost", 0.0)
    for name, seconds in {"advance": lambda _, steps: steps, "score": lambda _: 100}.items():
        monkeypatch.setattr(AcceleratedPDHG, name, costing(seconds, getattr(AcceleratedPDHG, name)))
    steps = []
    result = tvsolve.decompose(picture(), "rof", 0.1, callback=costing(lambda _: 999, steps.append))
    assert [step.seconds for step in steps] == pytest.approx([step.iteration for step in steps])
    assert result.seconds == tvsolve.decompose(picture(), "rof", 0.1).seconds


def test_a_method_with_closures_a_generator_and_a_lock_is_not_disturbed(own_registry):
    class Shaken(AcceleratedPDHG):
        def prepare(self, start):
            super().prepare(start)
            self.lock, self.random = threading.Lock(), np.random.default_rng(0)
            self.shake = lambda: self.state.u.__imul__(1 + 1e-7 * self.random.normal())

        def advance(self, steps):
            with self.lock:
                self.shake()
            super().advance(steps)

    plugin.register_method("rof", "shaken", Shaken)
    plain = tvsolve.decompose(picture(), "rof", 0.1, method="shaken")
    np.testing.assert_array_equal(watched(picture(), "rof", 0.1, method="shaken")[0].u, plain.u)


def test_a_solve_under_an_operator_is_not_disturbed(unconverged_is_fine):
    matrix = np.random.default_rng(0).normal(size=(40, 64)) / 8
    y, options = (
        matrix @ picture((8, 8)).ravel(),
        {"operator": matrix, "shape": (8, 8), "max_iter": 40},
    )
    result, steps = watched(y, "rof", 0.05, **options)
    np.testing.assert_array_equal(result.u, tvsolve.decompose(y, "rof", 0.05, **options).u)
    assert {step.u.shape for step in steps} == {(8, 8)}


def test_a_solve_without_steps_is_shown_once():
    result, (step,) = watched(picture(), "rof", 0.0)
    assert (step.iteration, step.energy) == (0, result.energy)
    np.testing.assert_array_equal(step.u, picture())


def test_the_solves_that_a_rule_adds_are_not_shown():
    steps = []
    ((result, _),) = tvsolve.scored_path(
        picture(), "rof", [0.1], rule="sure", callback=steps.append
    )
    assert [step.iteration for step in steps].count(1) == 1
    assert steps[-1].energy == result.energy


def test_each_layer_is_shown():
    steps = []
    tvsolve.layers(picture(), "rof", [0.2, 0.05], callback=steps.append)
    assert {step.lam for step in steps} == {0.2, 0.05}


def test_a_callbacks_own_error_comes_through():
    with pytest.raises(ZeroDivisionError):
        tvsolve.decompose(picture(), "rof", 0.1, callback=lambda step: 1 / 0)
    with pytest.raises(ValueError, match="callback must be a function"):
        tvsolve.decompose(picture(), "rof", 0.1, callback=[])

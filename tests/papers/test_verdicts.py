"""Verdicts from readings, and the measures against closed forms."""

import math

import numpy as np
import pytest

from tvpapers import _measures as measures
from tvpapers._claims import FAILS, HOLDS, INCONCLUSIVE, Claim, Measurement

BELOW_ONE = Claim("s", "m", at_most=1, margin=0.02)
DOUBTED = Measurement(0.5, "a solve did not converge")


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ([0.5, 0.97], HOLDS),
        ([1.03, 7], FAILS),
        ([math.inf], FAILS),
        ([1.5, 1.0, math.nan, DOUBTED], FAILS),
        ([0.5, 1.5], INCONCLUSIVE),
        ([0.5, 0.99], INCONCLUSIVE),
        ([1.01], INCONCLUSIVE),
        ([0.5, math.nan], INCONCLUSIVE),
        ([0.5, DOUBTED], INCONCLUSIVE),
        ([], INCONCLUSIVE),
    ],
)
def test_verdict(values, verdict):
    readings = {
        str(k): v if isinstance(v, Measurement) else Measurement(v) for k, v in enumerate(values)
    }
    assert BELOW_ONE.verdict(readings) == verdict


def test_a_range_has_two_sides():
    claim = Claim("s", "m", at_least=6, at_most=8, margin=0.05, unit="dB")
    outcomes = [claim.passes(Measurement(value)) for value in (5, 6.01, 7, 7.99, 9)]
    assert outcomes == [False, None, True, None, False]
    assert claim.threshold == "6 to 8 dB"
    assert (BELOW_ONE.threshold, Claim("s", "m", at_least=-2).threshold) == ("≤ 1", "≥ −2")


def test_a_record_holds_only_json_numbers():
    cases = BELOW_ONE.record({"a": Measurement(math.inf), "b": Measurement(np.float32(0.5))})[
        "cases"
    ]
    assert [(case["value"], case["passes"]) for case in cases] == [(None, False), (0.5, True)]
    assert cases[1]["passes"] is True


@pytest.fixture
def step():
    return np.repeat([[0.2, 0.8]], 16, axis=1).repeat(32, axis=0)


def test_contrast_lost_ignores_offset_and_texture(step):
    bars = np.resize([0.1, -0.1], step.shape)
    assert measures.contrast_lost(0.9 * step + 0.3 + bars, step) == pytest.approx(0.1)


def test_edge_share_ignores_the_noise(step):
    f = step + np.random.default_rng(0).normal(0, 0.8, step.shape)
    perfect, half, flat = (f - u for u in (step, step / 2 + 0.25, np.full_like(step, 0.5)))
    assert measures.edge_share(perfect, f, step) == pytest.approx(0, abs=1e-12)
    whole = measures.edge_share(flat, f, step)
    assert whole > 1
    assert measures.edge_share(half, f, step) == pytest.approx(whole / 2)


def test_interior_leaves_out_two_pixels_each_side(step):
    assert np.flatnonzero(~measures.interior(step)[0]).tolist() == [14, 15, 16, 17]


def test_fitted_undoes_offset_and_contrast(step):
    np.testing.assert_allclose(measures.fitted(5 - 3 * step, step), step)
    np.testing.assert_allclose(measures.fitted(0 * step, step), 0.5)


def test_oscillation_of_a_chequerboard_and_of_noise():
    assert measures.oscillation((-1.0) ** np.indices((8, 8)).sum(0)) == pytest.approx(8**0.5)
    noise = np.random.default_rng(0).normal(size=(200, 200, 3))
    assert measures.oscillation(noise) == pytest.approx(2, rel=0.01)


def test_a_jump_is_told_from_a_slope():
    assert measures.sharpest_change(np.r_[np.nan, np.zeros(9), np.ones(9)], 3) == 1
    assert measures.sharpest_change(np.linspace(0, 1, 31), 3) == pytest.approx(0.1)
    assert math.isnan(measures.sharpest_change(np.arange(5.0), 3))


def test_steps_to_reach_is_exact_on_a_power_law():
    steps = np.array([1.0, 7, 40, 300])
    assert measures.steps_to_reach(steps, steps**-2, 0.01) == pytest.approx(10)
    assert measures.steps_to_reach(steps, steps**-2, 1e-9) == math.inf


def test_psnr_and_ratio(step):
    assert measures.psnr(step + 0.1, step) == pytest.approx(20)
    assert measures.ratio(1, 0) == math.inf
    assert math.isnan(measures.ratio(0, 0))

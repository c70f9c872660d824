import json

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import tvsolve
from tvsolve import Rule

CLEAN = data.camera()[100:356, 128:384] / 255
COLOUR = data.astronaut()[20:180, 140:300] / 255
LAMS = np.geomspace(0.005, 0.6, 24)


def gaussian(clean, sigma, blur=0.0):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(clean.shape), blur)
    return clean + sigma * noise / noise.std()


def counts(clean, peak):
    return np.random.default_rng(0).poisson(peak * clean) / peak


def grey_noise(clean, sigma):
    return clean + gaussian(0 * clean[..., :1], sigma)


def curves_of(f, clean, model="rof", rule="sure", lams=LAMS, **options):
    path = tvsolve.scored_path(f, model, lams, rule=rule, clean=clean, tol=1e-3, **options)
    rows = [metrics for _, metrics in path]
    return {name: np.array([row[name] for row in rows]) for name in tvsolve.METRICS}


def loss(curves, rule):
    return curves["psnr"].max() - curves["psnr"][rule.select(curves).index]


NOISES = {
    "white, in colour": (COLOUR, gaussian(COLOUR, 0.05), 0.15),
    "the same in each channel": (COLOUR, grey_noise(COLOUR, 0.05), 0.15),
    "correlated": (CLEAN, gaussian(CLEAN, 0.06, 0.8), 0.35),
    "correlated along rows": (CLEAN, gaussian(CLEAN, 0.06, (0, 1)), 0.35),
    "many photons": (CLEAN, counts(CLEAN, 100), 0.15),
    "few photons": (CLEAN, counts(CLEAN, 4), 0.35),
    "padded": (np.pad(CLEAN, 60), np.pad(gaussian(CLEAN, 0.05), 60), 0.15),
}


@pytest.mark.parametrize("kind", NOISES)
def test_sure_comes_near_the_best(kind):
    clean, f, allowed = NOISES[kind]
    assert loss(curves_of(f, clean), Rule("sure")) <= allowed


@pytest.mark.parametrize("kind", NOISES)
def test_discrepancy_looks_for_the_true_deviation(kind):
    clean, f, _ = NOISES[kind]
    assert Rule("discrepancy").prepare(f, "rof").target == pytest.approx(np.std(f - clean), rel=0.1)


@pytest.mark.parametrize("sigma", [0.01, 0.05])
def test_a_weave_that_fills_the_image_is_not_taken_for_correlated_noise(sigma):
    y, x = np.indices((128, 128))
    weave = (
        0.5 + 0.12 * (np.sin(1.2 * x + np.sin(y / 9)) + np.sin(1.2 * y)) + 0.1 * np.sin((x + y) / 5)
    )
    assert tvsolve.estimate_noise(gaussian(weave, sigma)) == pytest.approx(sigma, rel=0.15)


def test_the_model_of_photon_noise_has_its_law():
    noise = Rule("sure").prepare(counts(CLEAN, 30), "rof").noise
    (levels,), (sigmas,) = np.array(noise["levels"]), np.array(noise["sigmas"])
    np.testing.assert_allclose(sigmas[1:], np.sqrt(levels[1:] / 30), rtol=0.05)
    assert "brightest" in noise["summary"] and not noise["neighbours"]


def test_the_model_of_correlated_noise_has_its_correlation():
    noise = gaussian(0 * CLEAN, 0.06, (0, 0.7))
    down, across = Rule("sure").prepare(CLEAN + noise, "rof").noise["neighbours"]
    assert down[0] == pytest.approx(0, abs=0.05)
    assert across[0] == pytest.approx(np.mean(noise[:, 1:] * noise[:, :-1]) / 0.06**2, abs=0.05)


@pytest.mark.parametrize("photograph", [data.camera, data.brick, data.grass, data.gravel])
def test_texture_does_not_pass_for_correlated_or_growing_noise(photograph):
    noise = Rule("sure").prepare(gaussian(photograph() / 255, 0.05), "rof").noise
    assert not noise["neighbours"] and np.ptp(noise["sigmas"]) == 0


def test_texture_at_some_levels_of_brightness_does_not_pass_for_correlated_noise():
    y, x = np.mgrid[:128, :128]
    clean = np.where(x < 80, 0.45 + 0.28 * np.cos(np.hypot(y - 60, x - 40)), 0.85)
    rule = Rule("sure").prepare(gaussian(clean, 0.05), "rof")
    assert not rule.noise["neighbours"] and rule.sigma == pytest.approx(0.05, rel=0.08)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (37.5, 100)])
@pytest.mark.parametrize("peak", [2, 20])
def test_counts_are_recognised_in_any_units(peak, gain, offset):
    noise = Rule("sure").prepare(gain * counts(CLEAN[:96, :96], peak) + offset, "rof").noise
    assert noise["counts"] and noise["lines"][0][1] == pytest.approx(gain / peak)


@pytest.mark.parametrize("sigma", [0.01, 0.044, 0.1])
def test_eight_bits_are_not_counts(sigma):
    f = np.rint(255 * gaussian(CLEAN, sigma)).clip(0, 255) / 255
    assert not Rule("sure").prepare(f, "rof").noise["counts"]


def test_the_risk_of_under_one_count_a_pixel_is_near_the_true_error():
    """A derivative in the place of a whole count gives twice the true error here."""
    curves = curves_of(counts(CLEAN, 1), CLEAN, lams=[0.3, 0.5])
    np.testing.assert_allclose(curves["sure"], curves["rmse"] ** 2, rtol=0.35)


def test_a_given_sigma_is_obeyed():
    f = np.pad(gaussian(CLEAN, 0.06, 0.8), 20)
    rule = Rule("discrepancy", sigma=0.02).prepare(f, "rof")
    assert rule.noise is None and rule.sigma == 0.02 and rule.target == pytest.approx(0.02)
    # With λ = 0, u is f and its error is the noise itself.
    (risk,) = curves_of(f, f, rule=Rule("sure", sigma=0.02), lams=[0])["sure"]
    assert risk == pytest.approx(0.02**2)


def test_a_stored_model_gives_the_same_risk():
    f = counts(CLEAN[:128, :128], 30)
    stored = json.dumps(Rule("sure").prepare(f, "rof").settings(), allow_nan=False)
    fresh, again = (
        curves_of(f, f, rule=r, lams=[0.1]) for r in ("sure", Rule(**json.loads(stored)))
    )
    assert fresh["sure"] == again["sure"]


@pytest.mark.parametrize("surround", [0.0, 0.5, 5.0])
def test_padding_is_passed_over(surround):
    f = np.pad(gaussian(CLEAN[:64, :76], 0.05), 60, constant_values=surround)
    assert tvsolve.estimate_noise(f) == pytest.approx(0.05, rel=0.08)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (3, 50), (1, 300), (9, 9, 3)])
def test_tiny_images_have_a_finite_estimate(shape):
    f = np.random.default_rng(0).random(shape)
    assert 0 <= tvsolve.estimate_noise(f) < 1
    assert tvsolve.estimate_noise(np.ones(shape)) == 0


def test_a_drawing_has_no_noise():
    assert tvsolve.estimate_noise(np.kron(np.eye(4), np.ones((20, 20)))) == 0


def impulses(clean, share):
    draw = np.random.default_rng(0).random(clean.shape)
    return np.where(draw < share, draw < share / 2, clean)


DRAWING = 0.2 + 0.6 * (np.hypot(*np.mgrid[-48:48, -48:48]) < 30)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.3])
@pytest.mark.parametrize("clean", [DRAWING, CLEAN[:96, 52:148], COLOUR[40:120, 40:120]])
def test_corr_jump_is_within_a_decibel_on_impulses(clean, share):
    f, lams = impulses(clean, share), tvsolve.model_info("tv_l1").default_lams()
    rule = Rule("corr_jump").prepare(f, "tv_l1")
    assert loss(curves_of(f, clean, "tv_l1", None, lams), rule) <= 1


BORDERED = np.pad(CLEAN[:90, :90], ((1, 0), (0, 0)))


@pytest.mark.parametrize(
    ("clean", "f"),
    [
        (BORDERED, impulses(BORDERED, 0.1)),
        (DRAWING, impulses(DRAWING, 0.5)),
        (DRAWING, impulses(gaussian(DRAWING, 0.03), 0.1)),
    ],
    ids=["a black line", "half of the pixels", "with Gaussian noise"],
)
def test_corr_jump_on_harder_impulses(clean, f):
    lams = tvsolve.model_info("tv_l1").default_lams()
    assert (
        loss(curves_of(f, clean, "tv_l1", None, lams), Rule("corr_jump").prepare(f, "tv_l1")) <= 1
    )


@pytest.mark.parametrize(
    "f",
    [
        gaussian(CLEAN, 0.2).clip(0, 1),
        np.pad(np.tile([0, 0.5, 1, 0.5], (40, 10)), 30, constant_values=0.5),
        np.indices((40, 40)).sum(axis=0) % 2.0,
        CLEAN,
    ],
)
def test_clipping_and_texture_are_not_impulses(f):
    assert Rule("corr_jump").prepare(f, "tv_l1").curve == "corr"

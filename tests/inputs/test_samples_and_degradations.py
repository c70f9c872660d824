import numpy as np
import pytest
import scipy.ndimage
import skimage.data

from tvsweep import InputError, sample
from tvsweep._config.groups import option_defaults, options
from tvsweep._core.degrade import degrade, is_measurement
from tvsweep._core.image import Geometry, Image
from tvsweep._core.plan import Degradation
from tvsweep._io.samples import PHOTOGRAPHS, SCENES

FLAT = np.full((200, 200), 0.5, np.float32)


def degraded(name, f=FLAT, seed=0, digest="a", **params):
    params = option_defaults("degrade", name) | params
    return degrade(Image(f, Geometry(f.shape)), Degradation(name, params), seed, digest)


@pytest.mark.parametrize("name", PHOTOGRAPHS)
def test_photographs_are_the_credited_ones(name):
    np.testing.assert_allclose(sample(name), getattr(skimage.data, name)() / 255, atol=1e-7)


@pytest.mark.parametrize("size", [(1, 1), (17, 31), (96, 96)])
@pytest.mark.parametrize("name", SCENES)
def test_a_scene_is_its_cartoon_plus_its_texture(name, size):
    image, cartoon, texture = (sample(name, size, part=p) for p in ("image", "cartoon", "texture"))
    assert image.shape[:2] == size
    assert 0 <= image.min() <= image.max() <= 1
    np.testing.assert_array_equal(image, cartoon + texture)
    if size == (96, 96):
        assert abs(texture.mean()) < 0.003
        assert (texture.std() > 0.02) == (name not in ("shapes", "square", "cone"))
        assert name == "cone" or len(np.unique(cartoon)) < 16


def test_textures_have_the_stated_frequency_and_angle():
    upper = sample("ellipses", 200, part="texture")[:100, :100]
    row, column = np.unravel_index(np.abs(np.fft.rfft2(upper)).argmax(), (100, 51))
    assert np.hypot(row, column) / 100 == pytest.approx(0.25, abs=0.01)
    assert np.degrees(np.arctan2(row, column)) == pytest.approx(30, abs=2)


def test_sizes_and_refusals(plan):
    assert sample("chelsea", 45).shape == (30, 45, 3)
    scene = plan("image.crop=6", "image.grey=true", images="mosaic:12x20").chains[0].image.load()
    assert scene.pixels.shape == scene.cartoon.shape == (6, 6)
    for arguments, cause in [
        (("stripe",), "stripes"),
        (("cone", 0), "SIZE"),
        (("cone", 10**5), "limit"),
    ]:
        with pytest.raises(InputError, match=cause):
            sample(*arguments)
    with pytest.raises(InputError, match="no true cartoon"):
        sample("camera", 8, part="cartoon")


def test_gaussian_noise():
    noise = degraded("gaussian", sigma=0.4) - FLAT
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.4), abs=0.006)
    assert np.mean(abs(noise) < 0.4) == pytest.approx(0.683, abs=0.01)
    np.testing.assert_allclose(
        degraded("gaussian", sigma=0.4, clip=True), (FLAT + noise).clip(0, 1), atol=1e-6
    )


def test_uniform_noise():
    noise = degraded("uniform", amplitude=0.2) - FLAT
    assert 0.199 < abs(noise).max() <= 0.2 + 1e-6
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.2 / 3**0.5), abs=0.002)


def test_salt_and_pepper():
    noisy = degraded("salt_pepper", amount=0.2)
    assert [np.mean(noisy == x) for x in (0, 0.5, 1)] == pytest.approx([0.1, 0.8, 0.1], abs=0.01)
    colour = np.full((20, 20, 3), 0.5, np.float32)
    for per_channel in (True, False):
        noisy = degraded("salt_pepper", colour, amount=0.3, per_channel=per_channel)
        assert np.ptp(noisy, axis=2).any() == per_channel


@pytest.mark.parametrize("peak", [4, 1000])
def test_photon_noise(peak):
    counts = degraded("poisson", peak=peak) * peak
    np.testing.assert_allclose(counts, counts.round(), atol=1e-3)
    assert (counts.mean(), counts.var()) == pytest.approx((peak / 2, peak / 2), rel=0.03)
    assert np.mean(counts == 0) == pytest.approx(np.exp(-peak / 2), abs=0.01)
    assert not degraded("poisson", -FLAT, peak=peak).any()
    np.testing.assert_array_equal(degraded("poisson", peak=1e30), FLAT)


def test_missing_pixels_lose_every_channel():
    colour = np.full((100, 100, 3), 0.5, np.float32)
    few, many = (
        np.isnan(
            degrade(
                Image(colour, Geometry(colour.shape)), Degradation("missing", {"amount": a}), 0, "a"
            )
        )
        for a in (0.2, 0.6)
    )
    assert (few.mean(), many.mean()) == pytest.approx((0.2, 0.6), abs=0.015)
    assert (few == few[..., :1]).all()
    assert many[few].all()


@pytest.mark.parametrize("name", [n for n in options("degrade") if not is_measurement(n)])
def test_a_hole_stays_as_it_is(name):
    f = FLAT[:20, :20].copy()
    f[5:8, 5:9] = np.nan
    params = {"kernel": np.full((3, 3), 1 / 9).tolist()} if "blur" in name else {}
    result, whole = (degraded(name, each, **params) for each in (f, FLAT[:20, :20]))
    assert np.isnan(result[5:8, 5:9]).all()
    if "poisson" not in name:  # whose random numbers depend on the values
        np.testing.assert_allclose(result[~np.isnan(f)], whole[~np.isnan(f)], atol=1e-6)


def test_quantize():
    ramp = np.linspace(0, 1, 1000, dtype=np.float32)[None]
    stepped = degraded("quantize", ramp, levels=5)
    assert np.unique(stepped).tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert abs(stepped - ramp).max() <= 0.125


def test_blur_comes_before_noise():
    f, kernel = sample("mosaic", 24), np.array([[1, 2], [0, 5], [1, 1]]) / 10
    blurred = scipy.ndimage.convolve(f, kernel[..., None], mode="reflect")
    np.testing.assert_allclose(degraded("blur", f, kernel=kernel.tolist()), blurred, atol=1e-6)
    both = degraded("blur_gaussian", f, kernel=kernel.tolist(), sigma=0.1)
    np.testing.assert_allclose(both - blurred, degraded("gaussian", f, sigma=0.1) - f, atol=1e-6)


def test_noise_depends_on_the_seed_and_the_image_alone():
    first = degraded("gaussian", sigma=0.1)
    for other in ({"seed": 1}, {"digest": "b"}):
        changed = degraded("gaussian", sigma=0.1, **other)
        assert abs(np.corrcoef(first.flat, changed.flat)[0, 1]) < 0.02
    np.testing.assert_array_equal(degraded("gaussian", sigma=0.1), first)
    assert (FLAT == 0.5).all()

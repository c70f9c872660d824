"""Planning for volumes, missing pixels, bounds, weights and filters."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import tifffile

import tvsolve
from tvsweep import InputError
from tvsweep._core.degrade import degrade
from tvsweep._planning import capacity, describe_plan, make_plan
from tvsweep._planning.single import plan_single

VOLUME = "cells:6x8x10"
FILTER = """
from tvsolve.plugin import register_filter
register_filter("fade", lambda f, lam: f / ({} + lam), grid=(0.1, 1, 3))
"""


def degraded(chain):
    image = chain.image
    return degrade(image.load(), chain.degradation, chain.seed, image.digest)


def again(made):
    Path("c.yaml").write_text(made.config_yaml, encoding="utf-8")
    return make_plan(config="c.yaml")


def test_a_model_that_cannot_do_a_volume_is_named(plan, refused):
    made = plan("model=rof,tv_gabor", images=[VOLUME, "cone:8"])
    assert [(s.image, s.model) for s in made.skipped] == [(VOLUME, "tv_gabor")]
    assert "6×8×10 volume" in describe_plan(made)
    for command in ("run", "decompose"):
        message = refused(command, VOLUME, "model=tv_gabor")
        assert "tv_gabor" in message
        assert "image.volume=false" in message


@pytest.mark.parametrize("override", ["degrade=missing", "bounds=[0,1]", "tv_weight=w.npy"])
def test_a_model_that_lacks_a_feature_names_those_that_have_it(plan, refused, override):
    np.save("w.npy", np.ones((12, 12)))
    made = plan("model=rof,meyer", override)
    assert [chain.model for chain in made.chains] == ["rof"]
    assert re.search(r"meyer.*\brof\b", refused("run", "stripes:12", "model=meyer", override))


def test_a_files_own_holes_count_as_missing(plan):
    f = np.random.default_rng(0).random((8, 8))
    made = plan("model=rof,meyer", images={"whole": f, "holed": np.where(f > 0.9, np.nan, f)})
    assert [(s.image, s.model) for s in made.skipped] == [("holed", "meyer")]


def test_poisson_is_skipped_where_the_data_are_negative(plan, refused):
    made = plan("model=rof,poisson", "degrade=poisson,gaussian", "degrade.sigma=0.5")
    assert [c.degradation.name for c in made.chains if c.model == "poisson"] == ["poisson"]
    words = ("model=poisson", "degrade=gaussian", "degrade.sigma=0.5")
    assert "degrade.clip=true" in refused("run", "stripes:12", *words)
    assert plan(*words, "degrade.clip=true").chains


def test_a_named_kernel_blurs_a_volume_along_every_axis(plan):
    (chain,) = plan(
        "degrade=blur", "degrade.kernel=box:3", "image.spacing=[1,1,1]", images=VOLUME
    ).chains
    assert chain.params["blur"] == chain.degradation.params["kernel"]
    wanted = scipy.ndimage.uniform_filter(chain.image.load().pixels, 3, mode="reflect")
    np.testing.assert_allclose(degraded(chain), wanted, atol=1e-6)


@pytest.mark.parametrize("shape", [(2, 3), (3, 2, 5)])
def test_a_kernel_from_a_file_blurs_a_volume(plan, shape):
    kernel = np.random.default_rng(0).random(shape, np.float32)
    tifffile.imwrite("k.tif", kernel / kernel.sum(), photometric="minisblack")
    made = plan("degrade=blur", "degrade.kernel=k.tif", images=[VOLUME, "cone:8"])
    pixels = made.chains[0].image.load().pixels
    wanted = scipy.ndimage.convolve(pixels, kernel.reshape(-1, *shape[-2:]), mode="reflect")
    np.testing.assert_allclose(degraded(made.chains[0]), wanted / kernel.sum(), atol=1e-6)
    assert [s.image for s in made.skipped] == ["cone:8"] * (len(shape) == 3)


@pytest.mark.parametrize("words", [["missing"], ["salt_pepper", "degrade.per_channel=false"]])
def test_each_voxel_has_noise_of_its_own(plan, words):
    (chain,) = plan(f"degrade={words[0]}", *words[1:], "degrade.amount=0.5", images=VOLUME).chains
    hit = degraded(chain) != chain.image.load().pixels
    assert all(np.mean(np.diff(hit, axis=axis)) > 0.35 for axis in range(3))


def test_the_memory_of_a_volume(plan, refused, monkeypatch):
    picture, volume = (plan(images=name).chains[0].image for name in ("cone:48x10", VOLUME))
    assert capacity.solve_bytes(volume, "rof") > capacity.solve_bytes(picture, "rof")
    monkeypatch.setattr(capacity, "machine_memory", lambda: 1000)
    assert "image.volume=false" in refused("run", VOLUME)


def test_bounds(plan):
    made = plan("bounds=null,[0,1],[1/4,null],[-inf,inf]")
    assert [chain.bounds for chain in made.chains] == [None, (0, 1), (0.25, None)]
    assert len({chain.identity for chain in made.chains}) == 3
    assert made.chains[0].identity == plan().chains[0].identity
    assert (made.swept, made.warnings) == (("bounds",), ())
    assert again(made).chains == made.chains
    own = plan(config={"model": ["osv", {"name": "rof", "bounds": [0, 1]}]})
    assert [chain.bounds for chain in again(own).chains] == [None, (0, 1)]
    assert plan_single("cone:8", None, None, None, ["bounds=[0,1]"]).options["bounds"] == (0, 1)


def test_bounds_in_the_files_units_are_doubted(plan):
    assert "lie outside" in plan("bounds=[50,200]").warnings[0]
    f = np.random.default_rng(0).uniform(-1000, 1000, (20, 20))
    assert "image.scale=1" in plan("bounds=[0,null]", "image.scale=auto", images=f).warnings[-1]


def test_a_weight_is_part_of_the_identity(plan):
    weight = np.random.default_rng(0).random((12, 12), np.float32)
    np.save("é${x}.npy", weight)
    np.save("w.npy", 2 * weight)
    made = plan("tv_weight=null,é${x}.npy,w.npy", "lam=${solver.tol}")
    assert len({chain.identity for chain in made.chains}) == 3
    assert made.chains[0].identity == plan().chains[0].identity
    assert [chain.labels["tv_weight"] for chain in made.chains] == [None, "é${x}.npy", "w.npy"]
    assert again(made).chains == made.chains
    single = plan_single("cone:12", None, None, None, ["model.tv_weight=w.npy", "image.crop=4"])
    np.testing.assert_array_equal(single.options["tv_weight"], 2 * weight[4:8, 4:8])


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("bounds=0,1", "Write bounds=[0,1]"),
        ("bounds=[1,0]", "low below high"),
        ("bounds=[inf,1]", "finite"),
        ("bounds=1", "[low,high]"),
        ("tv_weight=absent.png", "is no file"),
        ("tv_weight=[1,2]", "is no file"),
        ("degrade=missing degrade.amount=1", "no pixel"),
        ("degrade=poisson degrade.peak=0", "above 0"),
        ("image.spacing=1,2", "brackets"),
    ],
)
def test_refusals(refused, overrides, cause):
    assert cause in refused("run", "stripes:12", *overrides.split())


def test_the_manuals_plugin(own_registry, rgb):
    page = (Path(__file__).parents[2] / "docs" / "comparing.md").read_text("utf-8")
    Path("mine.py").write_text(re.search("```python(.*?)```", page, re.S)[1])
    words = ["model=nl_means", "degrade=gaussian", "select=best", "select.metric=mae"]
    (chain,) = make_plan(rgb, words, plugins=["mine.py"]).chains
    assert (len(chain.lams), chain.rule.better) == (16, "lower")
    assert tvsolve.decompose(rgb, "nl_means", 0.3).u.std() < rgb.std() / 255


def test_a_filters_source_is_part_of_its_identity(own_registry):
    def chain(source):
        Path("mine.py").write_text(source)
        return make_plan("cone:8", ["model=fade"], plugins=["mine.py"]).chains[0]

    first = chain(FILTER.format(1))
    assert first.lams == pytest.approx([0.1, 0.1**0.5, 1])
    assert chain("# A remark.\n" + FILTER.format(1)).identity == first.identity
    assert chain(FILTER.format(2)).identity != first.identity
    with pytest.raises(InputError, match="fade"):
        make_plan("cone:8", ["model=fade", "bounds=[0,1]"], plugins=["mine.py"])

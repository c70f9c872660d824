"""A plan follows each image's units."""

import re

import numpy as np
import pytest

import tvsolve
from tvsweep import sample
from tvsweep._planning import describe_plan

PHOTO = sample("camera", 24).astype(float)


@pytest.mark.parametrize("name", ["rof", "tv_l1", "a2bc", "surface_linf"])
def test_an_ordinary_image_keeps_the_models_own_grid(plan, name):
    info = tvsolve.model_info(name)
    for chain in plan(f"model={name}", images=[PHOTO, PHOTO / 3 + 0.2]).chains:
        assert chain.lams == pytest.approx(info.default_lams(), rel=1e-10)
        # `border` is listed only where it is set, as released stores have it.
        assert chain.params == {k: v for k, v in info.params.items() if k != "border"}


@pytest.mark.parametrize(("name", "power"), [("rof", 1), ("tv_l1", 0), ("tv_lp", 0.5)])
def test_each_image_gets_its_grid_by_the_models_law(plan, name, power):
    faint, bright = plan(f"model={name}", images=[PHOTO / 1000, PHOTO * 1000 - 300]).chains
    assert np.divide(bright.lams, faint.lams) == pytest.approx(1e6**power, rel=0.01)


def test_default_parameters_follow_unless_a_value_is_given(plan):
    images = [PHOTO / 1000, PHOTO * 1000]
    made = plan("model=a2bc", images=images)
    faint, bright = (chain.params["alpha"] for chain in made.chains)
    assert bright / faint == pytest.approx(1e6, rel=0.01)
    assert made.swept == ()
    assert re.search(r"a2bc alpha=auto .* 2 grids within", describe_plan(made))
    for given, alpha in (
        ("model.alpha=0.5", 0.5),
        ("model.alpha=1/255", 1 / 255),
        ("lam=1", 1 / 255),
    ):
        assert {c.params["alpha"] for c in plan("model=a2bc", given, images=images).chains} == {
            alpha
        }


def test_a_given_lambda_keeps_its_meaning_and_is_doubted(plan):
    made = plan("lam=0.1", images={"faint": PHOTO / 1000})
    assert made.chains[0].lams == (0.1,)
    assert "faint: λ = 0.1 is far above" in made.warnings[-1]


def test_noise_that_outweighs_a_faint_image_sets_the_grid(plan):
    made = plan("degrade=gaussian", "seed=0,1", images={"faint": PHOTO / 1000})
    assert {chain.lams for chain in made.chains} == {plan().chains[0].lams}
    assert "degrade=gaussian assumes values from 0 to 1" in made.warnings[-1]
    assert plan("degrade=gaussian", "image.scale=auto", images=PHOTO / 1000).warnings == ()


def test_a_grid_beyond_floats_is_named(refused):
    assert "milder" in refused("run", "stripes:12", "model=tv_lp", "model.p=900")

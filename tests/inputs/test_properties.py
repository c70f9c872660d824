"""Properties of the step from config to plan, and of names."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath, PureWindowsPath

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tvsweep import InputError
from tvsweep._config.groups import GROUPS
from tvsweep._config.schema import key_types
from tvsweep._core.plan import chain_name
from tvsweep._core.text import mlflow_key, slug
from tvsweep._planning import describe_plan, make_plan


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def some(elements):
    return st.lists(elements, min_size=1, max_size=3)


sweeps = st.fixed_dictionaries(
    {
        "model": some(st.sampled_from(["rof", "osv", "tv_l1"])),
        "degrade.sigma": some(st.sampled_from([0.01, 0.05, 1e-5])),
        "seed": some(st.integers(0, 3)),
        "solver.max_iter": some(st.integers(1, 3)),
        "lam.values": some(st.floats(1e-9, 1e3)),
    }
)
KEYS = st.sampled_from(
    [
        *key_types(),
        *GROUPS,
        "lam",
        "model.blur",
        "model.alpha",
        "images",
        "runs",
        "defaults",
        "hydra",
    ]
)
WORDS = st.sampled_from(
    ["name", "path", "sweep", "rof", "blur", "gaussian", "cone:4", "0,1", "", "lam"]
)
JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 9)
    | st.floats()
    | WORDS
    | st.text("ab1,é\0${", max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=5,
)
NAMES = st.text(st.characters(exclude_categories=()) | st.sampled_from("./\\_ %+"), max_size=200)


def overrides_of(sweep):
    return ["degrade=gaussian", *(f"{key}={','.join(map(str, v))}" for key, v in sweep.items())]


def by_identity(plan):
    return {chain.identity: chain for chain in plan.chains}


def plans_or_refuses(overrides, config):
    try:
        plan = make_plan("square:4", overrides, config)
    except InputError as error:
        assert 1 <= len(str(error).splitlines()) <= 2
    else:
        assert all(0 <= lam < float("inf") for chain in plan.chains for lam in chain.lams)
        assert "solve" in describe_plan(plan)


@seeded(25)
@given(sweeps)
def test_a_plan_has_each_combination_once(sweep):
    plan = make_plan("square:4", overrides_of(sweep))
    found = [(c.model, c.degradation.params["sigma"], c.seed, c.max_iter) for c in plan.chains]
    assert sorted(found) == sorted(
        (model, sigma, seed, max_iter)
        for model in set(sweep["model"])
        for sigma in set(sweep["degrade.sigma"])
        for seed in set(sweep["seed"])
        for max_iter in set(sweep["solver.max_iter"])
    )
    assert {chain.lams for chain in plan.chains} == {tuple(sorted(set(sweep["lam.values"])))}
    assert len({chain_name(chain, plan.swept).casefold() for chain in plan.chains}) == len(found)


@seeded(25)
@given(sweeps)
def test_order_and_notation_change_nothing(sweep):
    plan = make_plan(["square:4", "cone:4"], overrides_of(sweep))
    backward = {key: values[::-1] for key, values in reversed(sweep.items())}
    as_mapping = make_plan(["cone:4", "square:4"], (), backward | {"degrade": "gaussian"})
    assert by_identity(as_mapping) == by_identity(plan)
    Path("c.yaml").write_text(plan.config_yaml, encoding="utf-8")
    assert make_plan(config="c.yaml").chains == plan.chains


@seeded(400)
@given(st.dictionaries(KEYS, JUNK, min_size=1, max_size=2))
def test_any_config_gives_a_plan_or_a_short_refusal(config):
    plans_or_refuses((), config)


@seeded(200)
@given(
    KEYS,
    st.lists(st.sampled_from([*"[](){},:'\"\\$= -.019eé", "range(", "glob(", "null"]), max_size=7),
)
def test_any_override_gives_a_plan_or_a_short_refusal(key, pieces):
    plans_or_refuses([f"{key}={''.join(pieces)}"], None)


@seeded(200)
@given(NAMES | st.sampled_from(["..", "zarr.json", "__x", "NUL", "con.txt", "/etc", "1e+03"]))
def test_a_name_is_one_safe_path_component(text):
    name = slug(text)
    assert PurePosixPath(name).parts == PureWindowsPath(name).parts == (name,)
    assert 0 < len(name.encode()) <= 48
    assert name.isprintable()
    assert not re.search(r'[<>:"|?*%# ]|^[._]|\.$|^(zarr\.json|nul|con)(\.|$)', name, re.IGNORECASE)
    assert re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,249}", mlflow_key(text))


@seeded(50)
@given(NAMES)
def test_a_group_name_is_bounded_and_ends_in_the_identity(text):
    (chain,) = make_plan("square:4", ["lam=1"]).chains
    named = replace(chain, image=replace(chain.image, name=text), labels={"model.blur": text})
    name = chain_name(named, ["model.blur"])
    assert name == slug(name, 140)
    assert name.endswith(chain.identity[:12])


def test_names_stay_readable():
    plan = make_plan({"Café 图": "square:4"}, ["degrade=gaussian", "degrade.sigma=0.1,0.2"])
    assert chain_name(plan.chains[0], plan.swept).startswith("Café_图-gaussian-rof-sigma_0.1-")

"""What a user of Hydra expects, and what we need of Hydra."""

import inspect
from pathlib import Path

import pytest

from tvsweep._cli import main
from tvsweep._config import groups, schema
from tvsweep._config.overrides import split_arguments
from tvsweep._core.plan import chain_name
from tvsweep._planning.single import plan_single

NOISY = ("degrade=gaussian", "degrade.sigma=0.05,0.1")


def test_the_private_api_that_we_use_is_there():
    """If this fails, Hydra has moved something: mend tvsweep/_config/hydra_api.py."""
    from hydra import version
    from hydra.core.global_hydra import GlobalHydra
    from hydra.core.override_parser import types
    from hydra.core.override_parser.overrides_parser import OverridesParser

    assert hasattr(GlobalHydra.instance(), "hydra")
    assert hasattr(version.VersionBase.instance(), "version_base")
    assert types.Override._convert_value([types.QuotedString("a", types.Quote.single)]) == ["a"]
    functions = OverridesParser.create().functions
    assert list(functions.definitions["range"].parameters) == ["start", "stop", "step"]
    assert list(inspect.signature(functions.register).parameters) == ["name", "func"]
    assert types.ChoiceSweep(list=[1]).list == [1]


def test_only_one_module_imports_hydra():
    package = Path(schema.__file__).parents[1]
    users = [p.name for p in package.rglob("*.py") if "from hydra" in p.read_text("utf-8")]
    assert users == ["hydra_api.py"]


def test_planning_inside_a_hydra_application(plan, tmp_path):
    from hydra import compose, initialize_config_dir

    (tmp_path / "theirs.yaml").write_text("answer: 42")
    groups.root_config.cache_clear()
    with initialize_config_dir(str(tmp_path), version_base=None):
        assert plan().chains[0].model == "rof"
        assert compose("theirs").answer == 42


def test_decompose_starts_from_the_defaults_of_a_sweep(plan):
    assert groups.plain_root_config() == groups.root_config()
    (chain,) = plan().chains
    single = plan_single("stripes:12", None, None, None, [])
    assert (single.model, single.lams, single.rule) == (chain.model, None, chain.rule)
    assert (single.options["tol"], single.options["method"]) == (chain.tol, chain.method)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("range(0.1,0.4,0.1)", [0.1, 0.2, 0.3]),
        ("range(0.7,1.0,0.1)", [0.7, 0.8, 0.9]),
        ("range(0.3,0,-0.1)", [0.3, 0.2, 0.1]),
        ("sort(range(1.3,0,-0.5))", [0.3, 0.8, 1.3]),
        ("sort(range(1,6,2),reverse=true)", [5, 3, 1]),
        ("range(start=1e-3,stop=3e-3,step=1e-3)", [0.001, 0.002]),
        ("float(range(2))", [0, 1]),
        ("range(5/255,25/255,10/255)", [5 / 255, 15 / 255]),
        ("range(0.1,1,1/2)", [0.1, 0.6]),
    ],
)
def test_a_range_gives_the_values_that_it_says(plan, text, values):
    chains = plan("degrade=gaussian", f"degrade.sigma={text}").chains
    assert [chain.degradation.params["sigma"] for chain in chains] == values


def test_fractions_are_labelled_as_typed(plan, capsys):
    words = ("degrade=gaussian", "degrade.sigma=15/255,25/255", "lam=1/20,1/10")
    made = plan(*words)
    assert made.warnings == ()
    assert [c.labels["degrade.sigma"] for c in made.chains] == [15 / 255, 25 / 255]
    assert [c.typed for c in made.chains] == [{"degrade.sigma": f"{n}/255"} for n in (15, 25)]
    assert "sigma_15_255" in chain_name(made.chains[0], made.swept)
    decimal = plan("degrade=gaussian", f"degrade.sigma={15 / 255}")
    assert decimal.chains[0].identity == made.chains[0].identity
    Path("c.yaml").write_text(made.config_yaml, encoding="utf-8")
    assert plan(config="c.yaml") == made
    assert main(["run", "--dry-run", "stripes:12", *words]) == 0
    assert "sigma=25/255" in capsys.readouterr().out
    ranged = plan("degrade=gaussian", "degrade.sigma=range(15/255,35/255,10/255)", words[2])
    assert ranged == made


def test_hydras_flag_for_a_sweep_does_no_harm():
    assert main(["run", "-m", "--dry-run", "stripes:12", "model=rof,osv"]) == 0


def test_a_tilde_deletes(plan):
    config = {
        "select": {"name": "sure", "sigma": 0.1},
        "degrade": "gaussian",
        "lam": [0.1],
        "solver": {"tol": 0.1},
        "model": {"name": "tv_l1", "alpha": 0.5},
    }
    (kept,) = plan("~select.sigma", config=config).chains
    assert (kept.rule.name, kept.rule.sigma, kept.lams) == ("sure", None, (0.1,))
    gone = plan("~select", "~degrade", "~lam", "~solver.tol", "~model.alpha", config=config)
    assert gone.chains == plan("model=tv_l1", "select=none").chains
    assert not plan("~tracking").tracking["enabled"]
    assert plan("~experiment", config={"experiment": "demo"}).chains == plan().chains
    assert plan("seed=3", "~seed").chains[0].seed == 0


def test_a_tilde_may_begin_a_path():
    words = ["~/photos", "~ann/a.png", "~a.png", "~select", "~lam.values", "hydra/launcher=joblib"]
    assert split_arguments(words) == (words[:3], words[3:])


def test_an_interpolation_follows_its_key_through_a_sweep(plan):
    made = plan(*NOISY, "select=sure", "select.sigma=${degrade.sigma}", "lam=[${degrade.sigma},1]")
    assert [(c.degradation.params["sigma"], c.rule.sigma, c.lams) for c in made.chains] == [
        (0.05, 0.05, (0.05, 1)),
        (0.1, 0.1, (0.1, 1)),
    ]
    Path("c.yaml").write_text(made.config_yaml, encoding="utf-8")
    assert plan(config="c.yaml") == made


def test_interpolations_chain_and_see_defaults(plan):
    Path("c.yaml").write_text(
        "model: tv_lp\nlam:\n  start: ${.stop}/10\n  stop: ${model.p}\n  num: ${seed}\nseed: 2\n"
    )
    assert plan(config="c.yaml").chains[0].lams == (0.15, 1.5)
    single = plan_single("stripes:12", None, "tv_lp", None, ["lam=${model.p}"])
    assert single.lams == (1.5,)


def test_a_files_name_is_never_interpolated(plan):
    Path("${seed}.csv").write_text("0.5,0.5")
    (chain,) = plan("model.blur=${seed}.csv", "lam=${solver.tol}").chains
    assert (chain.params["blur"], chain.lams) == ([[0.5, 0.5]], (1e-4,))


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("hydra/launcher=joblib", "cluster="),
        ("+hydra/launcher=submitit_slurm", "cluster="),
        ("hydra.launcher.n_jobs=4", "cluster="),
        ("~model", "model=NAME"),
        ("~selcet", "Did you mean select?"),
        ("~select=sure", "Write ~select alone"),
        ("select.sigma=${degrade.sigma}", "has no value with model=rof and degrade=none"),
        ("select.sigma=${select.sigma}", "select.sigma"),
        ("select.sigma=${seed}", "select.sigma must be above 0, not 0"),
        ("select.sigma=${solver}", "select.sigma must be a number"),
        ("seed=${oc.decode:1}", "not interpolated"),
        ("seed=${seed}${seed}", "not interpolated"),
        ("image.variable=${seed}", "not interpolated"),
        ("degrade=blur model.blur=${degrade.kernel}", "not interpolated"),
        ("seed=range(3,1)", "no values"),
        ("seed=range(a,b)", "cannot be parsed"),
        ("seed=range(1/0)", "cannot be parsed"),
    ],
)
def test_refusals(refused, overrides, cause):
    assert cause in refused("run", "stripes:12", *overrides.split())

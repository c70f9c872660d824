"""From a command line to a plan."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import tvsolve
from tvsweep import InputError
from tvsweep._cli import main
from tvsweep._config import groups
from tvsweep._config.overrides import split_arguments
from tvsweep._planning import capacity, check_disk, stored_bytes


def test_the_default_is_rof_on_its_papers_grid(plan):
    made = plan()
    (chain,) = made.chains
    assert (chain.model, chain.method, chain.degradation.name) == ("rof", "auto", "none")
    np.testing.assert_allclose(chain.lams, 0.5 / 255 / 0.9 ** np.arange(50), rtol=1e-10)
    assert (made.swept, made.warnings, made.cluster["kind"]) == ((), (), "local")


@pytest.mark.parametrize("name", tvsolve.models())
def test_each_model_has_a_file_that_repeats_no_default(name):
    assert groups.option_defaults("model", name) == {"name": name}


@pytest.mark.parametrize("name", groups.options("experiment"))
def test_each_experiment_plans(plan, name):
    assert plan(f"experiment={name}", images=None).chains


def test_every_rule_and_degradation_has_a_file(plan):
    made = plan("degrade=glob(*,exclude=none)", "select=glob(*)", "select.norm=1")
    assert {chain.rule.name for chain in made.chains} == set(tvsolve.RULES)
    assert len({chain.degradation.name for chain in made.chains}) == 14


def test_sweeps_multiply_and_parameters_go_where_they_apply(plan):
    made = plan(
        "model=rof,tv_lp",
        "model.p=1.5,3",
        "degrade=none,gaussian",
        "degrade.sigma=0.05,0.1",
        "seed=range(2)",
    )
    found = [
        (c.model, c.params.get("p"), c.degradation.params.get("sigma"), c.seed) for c in made.chains
    ]
    assert len(found) == 18
    assert set(found) == {
        (*model, sigma, seed)
        for model in (("rof", None), ("tv_lp", 1.5), ("tv_lp", 3.0))
        for sigma in (None, 0.05, 0.1)
        for seed in (0, 1)
    }
    assert set(made.swept) == {"model.p", "degrade.sigma", "seed"}


def test_settings_for_one_model(plan):
    rof, l1 = plan(
        "model=rof,tv_l1", "lam=0.1", "model.TV-L1.lam=2", "model.tv_l1.select=none"
    ).chains
    assert (rof.lams, rof.rule.name, l1.lams, l1.rule.name) == ((0.1,), "auto", (2.0,), "none")


@pytest.mark.parametrize(
    ("overrides", "lams"),
    [
        ("lam.values=[0.2,0.1,0.2,1e-1]", [0.1, 0.2]),
        ("lam.values=0.2,0.1", [0.1, 0.2]),
        ("lam=.5e-1", [0.05]),
        ("lam=15/255", [15 / 255]),
        ("lam.values=[0,0.1]", [0, 0.1]),
        ("lam.values=0.0,1", [0, 1]),
        ("lam.values=range(0.1,0.35,0.1)", [0.1, 0.2, 0.3]),
        ("lam.start=1 lam.stop=0.01 lam.num=3", [0.01, 0.1, 1]),
        ("lam.start=0 lam.stop=0.2 lam.num=3 lam.spacing=linear", [0, 0.1, 0.2]),
        ("++lam.num=2", [0.5 / 255, 0.5 / 255 / 0.9**49]),
    ],
)
def test_grids(plan, overrides, lams):
    made = plan(*overrides.split())
    assert made.chains[0].lams == pytest.approx(lams, rel=1e-10)
    assert made.warnings == ()


def test_the_default_grid_follows_the_parameters(plan):
    (chain,) = plan("model=tv_lp", "model.p=4").chains
    assert chain.lams == pytest.approx(tvsolve.model_info("tv_lp").default_lams(p=4), rel=1e-10)


@pytest.mark.parametrize("spelling", ["TV-L1", "tv_l1", "tvl1", "TV-L¹"])
def test_spellings(plan, spelling):
    assert [chain.model for chain in plan(f"model=ROF,{spelling}").chains] == ["rof", "tv_l1"]


REFUSALS = {
    "model=rfo": "rof",
    "modle=rof": "Did you mean model?",
    "solver.tole=1e-3": "Did you mean solver.tol?",
    "tol=1e-3": "Did you mean solver.tol?",
    "degrade=gausian": "Did you mean gaussian?",
    "degrade=gaussian degrade.sigam=0.1": "Did you mean degrade.sigma?",
    "degrade.sigma=0.1": "degrade.sigma does not apply to degrade=none",
    "model.alpha=0.1": "does not apply to model=rof",
    "model.osv.lam=1": "Add osv",
    "select=corr_mni": "Did you mean corr_min?",
    "cluster.wrokers=2": "Did you mean cluster.workers?",
    "cluster=local,slurm": "cannot be swept",
    "cluster.workers=0": "cluster.workers",
    "experiment=dmeo": "Did you mean demo?",
    "store.arrays=al": "Did you mean all?",
    "lambda=0.1": "lam.values",
    "λ=0.1": "lam.values",
    "model.lambda=0.1": "lam.values",
    "lam.values=[0.1,-0.2]": "lam.values must be 0 or more, not -0.2",
    "lam=-.5": "not -0.5",
    "lam.values=[0.1,null]": "not null",
    "lam.values=null": "not null",
    "lam.values=[nan]": "NaN",
    "lam=inf": "finite",
    "lam.values=[]": "no values",
    "lam.values=[0.1": "cannot be parsed",
    "lam.start=0": "lam.spacing=linear",
    "lam=0.1 lam.num=3": "not both",
    "lam.num=2.5": "whole number",
    "lam=0,1": "Write 0.1",
    "lam.values=[0,1]": "Write 0.1",
    "lam.values=[0,1,0,25]": "decimal comma",
    "lam.values='0,1'": "Write 0.1",
    "lam.start=0,01": "Write 0.01",
    "degrade=gaussian degrade.sigma=0,05": "Write 0.05",
    "model=tv_l1 model.alpha=0,5": "Write 0.5",
    "degrade=salt_pepper degrade.amount=10": "from 0 to 1",
    "degrade=gaussian degrade.sigma=${oc.env:HOME}": "not interpolated",
    "seed=-1": "seed must be",
    "solver.tol=0": "solver.tol",
    "solver.method=chambole": "Did you mean chambolle?",
    "solver.method=auto,subgradient": "rof has no method subgradient",
    "model=rof,tv_l1 solver.method=chambolle": "tv_l1 has no method chambolle",
    "solver.step=0.1": "step",
    "model=tv_lp model.p=0.5": "tv_lp",
    "model=cb_rof": "cb_rof",
    "model=glob(zz*)": "matches nothing",
    "model.blur=gausian:2": "gaussian",
    "degrade=blur lam=0": "above 0 with blur",
    "model=rof,tv_l1 solver.method=auto,alternating": "alpha",
    "select=psnr": "clean image",
    "select=match_norm": "select.norm",
    "image.crop=[0,0,13,5]": "outside the 12×12 image",
    "image.crop=1,2,3,4": "needs brackets",
    "image.shrink=0.5": "1 or more",
    "image.scale=maximum": "Did you mean max?",
    "images=a.png": "ordinary arguments",
    "hydra.launcher=x": "no code",
    "+model._target_=os.system": "no code",
    "lam.values=interval(0,1)": "range(",
    "seed=range(1000000000000)": "limits.values",
    "lam.num=1000000000": "limits.values",
    "seed=range(999) lam.num=99999": "limits.solves=99899001",
    "limits.solves=49": "50 solves",
}


@pytest.mark.parametrize("overrides", REFUSALS)
def test_refusals(refused, overrides):
    assert REFUSALS[overrides] in refused("run", "stripes:12", *overrides.split())


def test_a_comma_in_doubt_is_never_silent(plan):
    made = plan("model=tv_l1", "lam=1,5")
    assert made.chains[0].lams == (1, 5)
    assert "1.5" in made.warnings[0]
    assert "write 0.1" in plan("lam=0.05,0,1").warnings[0]
    assert plan("seed=0,1", "model=tv_gabor", "model.angle=0,90").warnings == ()


@pytest.mark.parametrize("model", ["rof", "osv", "meyer"])
def test_a_papers_lambda_gets_the_conversion(plan, model):
    (warning,) = plan(f"model={model}", "lam=15").warnings
    assert "0.0588" in warning
    assert tvsolve.model_info(model).lam_conversion in warning


def test_a_list_of_angles_is_one_model(plan):
    common = ("model=tv_gabor", "model.kind=directional")
    assert [c.params["angle"] for c in plan(*common, "model.angle=[0,90]").chains] == [[0, 90]]
    assert [c.params["angle"] for c in plan(*common, "model.angle=0,90").chains] == [0, 90]


def test_methods_side_by_side(plan):
    made = plan("model=rof,tv_l1", "solver.method=auto,chambolle", "solver.step=0.1,0.12")
    assert [(c.model, c.method, c.step) for c in made.chains] == [
        ("rof", "auto", None),
        ("rof", "chambolle", 0.1),
        ("rof", "chambolle", 0.12),
        ("tv_l1", "auto", None),
    ]
    (skipped,) = made.skipped
    assert "tv_l1 has no method chambolle" in skipped.reason


def test_a_colour_model_skips_grey_images(plan):
    made = plan("model=rof,cb_rof", images=["stripes:12", "mosaic:12"])
    assert len(made.chains) == 3
    assert [(s.image, s.model) for s in made.skipped] == [("stripes:12", "cb_rof")]


def test_deblurring_models_get_the_kernel_unless_told_otherwise(plan):
    blurred = ("degrade=blur_gaussian", "degrade.kernel=box:2")
    rof, osv = plan(*blurred, "model=rof,osv").chains
    assert rof.params["blur"] == rof.degradation.params["kernel"] == [[0.25, 0.25]] * 2
    assert "blur" not in osv.params
    blurs = [c.params["blur"] for c in plan(*blurred, "model.blur=null,box:1,auto").chains]
    assert blurs == [None, [[1.0]], [[0.25, 0.25]] * 2]


def test_selection_options(plan):
    options = ("select.sigma=0.07", "select.stop_early=yes", "select.refine=2")
    (chain,) = plan("select=sure", "seed=3", *options).chains
    assert chain.rule == tvsolve.Rule("sure", sigma=0.07, seed=3)
    assert (chain.stop_early, chain.refine) == (True, 2)
    mixed = plan("degrade=none,gaussian", "select=psnr")
    assert [chain.rule.name for chain in mixed.chains] == ["auto", "psnr"]
    assert "PSNR" in mixed.warnings[0]


def test_what_an_identity_depends_on(plan):
    def identity(*overrides):
        return plan("degrade=gaussian", *overrides).chains[0].identity

    neutral = [
        "lam=0.1",
        "solver.tol=1e-6",
        "solver.max_iter=5",
        "select=sure",
        "cluster.workers=3",
    ]
    assert {identity(override) for override in [*neutral, "degrade.sigma=5e-2"]} == {identity()}
    telling = [
        "seed=1",
        "degrade.sigma=0.1",
        "model=osv",
        "model.blur=box",
        "solver.method=chambolle",
    ]
    assert len({identity(), *map(identity, telling), identity("image.crop=8")}) == 7


def test_identities_never_change(plan):
    """Stores made by earlier releases are resumed by these."""
    (chain,) = plan("degrade=gaussian", images=np.eye(3)).chains
    assert chain.identity == "ab21dc6b028f6c2bcb85ba211ad56ead"


@pytest.mark.parametrize(
    "sweep", ["solver.max_iter=100,7500", "solver.tol=1e-2,1e-4", "select=sure,none"]
)
def test_settings_side_by_side_are_chains_of_their_own(plan, sweep):
    made = plan(sweep)
    assert len({chain.identity for chain in made.chains}) == 2
    assert made.swept == (sweep.partition("=")[0],)


def test_cluster_values_stay_text(plan):
    cluster = plan("cluster=slurm", "cluster.walltime=10:00:00", "cluster.account=007").cluster
    assert (cluster["walltime"], cluster["account"]) == ("10:00:00", "007")


def test_a_missing_file_with_an_equals_sign_is_still_an_image():
    words = ["sigma=0.1.png", "runs/a=1", "model.blur=psf.png", "λ=1"]
    assert split_arguments(words) == (words[:2], words[2:])


def test_dry_run(capsys, tmp_path):
    assert main(["run", "--dry-run", "camera", "degrade=gaussian", "degrade.sigma=0.05,0.1"]) == 0
    text = capsys.readouterr().out
    assert "100 solves in 2 chains" in text
    # 100 cartoons and 3 inputs, of 512 × 512 float32.
    assert float(re.search(r"up to ([\d.]+) MB", text)[1]) == pytest.approx(103 * 1.0486, rel=0.01)
    assert not list(tmp_path.iterdir())


def test_a_large_plan_names_the_way_to_store_less(capsys):
    for seeds, is_large in ((18, False), (20, True)):  # of 53 MB each
        assert main(["run", "--dry-run", "camera", f"seed=range({seeds})"]) == 0
        assert ("store.arrays=selected" in capsys.readouterr().out) == is_large


def test_memory_is_checked_for_this_machine_only(plan, refused, monkeypatch):
    monkeypatch.setattr(capacity, "machine_memory", lambda: 1000)
    assert "image.shrink" in refused("run", "stripes:12")
    assert "image.shrink" in refused("decompose", "stripes:12")
    assert plan("limits.check_memory=false").chains == plan("cluster=slurm").chains


def test_the_disk_is_checked(plan, refused, monkeypatch):
    made = plan()
    sizes = [stored_bytes(made.chains[0], arrays) for arrays in ("none", "selected", "all")]
    assert np.diff(sizes).tolist() == [12 * 12 * 4, 49 * 12 * 12 * 4]
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match=r"store\.arrays=selected"):
        check_disk(made, "not/yet/made", 1001)
    check_disk(made, "not/yet/made", 1000)
    check_disk(plan("limits.check_disk=false"), "out", 1001)


def test_a_model_without_a_file_takes_everything_from_the_registry(plan, monkeypatch):
    files = groups._files
    monkeypatch.setattr(groups, "_files", lambda group: [] if group == "model" else files(group))
    assert groups._file_defaults.__wrapped__("model", "tv_l1") == {}
    (chain,) = plan("model=tv_l1").chains
    info = tvsolve.model_info("tv_l1")
    assert chain.params == info.params
    assert chain.lams == pytest.approx(info.default_lams(), rel=1e-10)

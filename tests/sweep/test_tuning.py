"""Searches for parameters, and the tuned table.

The filter `made` paints each image with a score that the test chooses, and the metric reads it.
"""

import warnings

import numpy as np
import pytest
import yaml
from scipy import stats

import tvsolve
import tvsweep
from tvsolve.plugin import register_filter
from tvsweep._core.errors import InputError
from tvsweep._run.search import _SearchState
from tvsweep._store import Store

pytestmark = [pytest.mark.usefixtures("own_registry"), pytest.mark.filterwarnings("ignore")]
LAMS = (0.1, 0.2, 0.4)
SCORE = {"score": (lambda u, f, clean: float(u.mean()), "higher")}
QUICK = (f"lam.values={list(LAMS)}", "select=none", "store.arrays=none", "store.packed=true")
SPACE = ("model.a=interval(0,1)", "model.b=tag(log,interval(0.1,10))")


def images(count):
    return {f"i{k}": np.full((4, 4), k, np.float32) + np.eye(4) / 8 for k in range(count)}


def define(score, name="made", **params):
    def paint(f, lam, **values):
        return np.full_like(f, score(round(f[0, 1]), lam, **values))

    register_filter(name, paint, params=params)


def bowl(k, lam, a, b):
    return -((a - 0.7 - 0.02 * k) ** 2) - np.log10(b / 3) ** 2 - (lam - 0.2) ** 2


@pytest.fixture
def study(sweep):
    def run(count, *overrides, **options):
        model = [] if any(o.startswith("model=") for o in overrides) else ["model=made"]
        return sweep(images(count), *model, *QUICK, *overrides, metrics=SCORE, **options)

    return run


def tuned(out):
    return tvsweep.summary(out, "score", tuned=True)


def trials(out):
    (search,) = Store.open(out).metadata.searches.values()
    return search["trials"]


def luck(k, lam, knob):
    """Noise that is drawn anew for each image and setting, so that no choice carries over."""
    return np.random.default_rng([k, round(knob * 1e4), round(lam * 10)]).normal()


def test_each_image_is_scored_at_what_the_others_choose(study):
    define(luck, knob=0)
    row = tuned(study(6, "model.knob=range(4)")).iloc[0]
    settings = [(lam, knob) for knob in range(4) for lam in LAMS]
    table = np.array([[luck(k, *each) for each in settings] for k in range(6)])
    held = [table[k, np.delete(table, k, 0).mean(0).argmax()] for k in range(6)]
    interval = stats.t.interval(0.95, 5, np.mean(held), stats.sem(held))
    assert [row.held_out, row.held_out_low, row.held_out_high] == pytest.approx(
        [np.mean(held), *interval], abs=1e-6
    )
    assert (row.lam, row["model.knob"]) == settings[table.mean(0).argmax()]
    assert row.training == pytest.approx(table.mean(0).max(), abs=1e-6)


@pytest.mark.parametrize("test", [(), ("tune.test=i1?",)])
def test_a_parameter_that_only_overfits_gains_nothing(study, test):
    define(luck, knob=0.0)
    out = study(20, "model.knob=interval(0,1)", "tune.trials=10", *test)
    row = tuned(out).iloc[0]
    assert row.training > 1.5 / np.sqrt(row.training_images)  # the best of 30 draws looks good
    assert row.held_out_low < 0 < row.held_out_high


def test_seeds_are_averaged_before_the_interval(sweep):
    out = sweep(
        ["stripes:16", "cone:16", "square:16"], "degrade=gaussian", "seed=0,1,2", "lam=0.05"
    )
    means = tvsweep.table(out).groupby("image").psnr.mean()
    row = tvsweep.summary(out, tuned=True).iloc[0]
    assert row.images == 3
    assert row.held_out_high - row.held_out == pytest.approx(
        stats.t.ppf(0.975, 2) * stats.sem(means)
    )


def test_rows_that_cannot_be_told_from_the_best_are_marked(study, cli):
    noise = np.random.default_rng(0).normal(0, 0.1, (3, 6))
    gains = {"top": 1.0, "near": 0.9, "far": 0.5}
    for name, own in zip(gains, noise + np.c_[list(gains.values())], strict=True):
        define(lambda k, lam, own=own: 10 * k + own[k], name)
    out = study(6, "model=top,near,far")
    table = tuned(out).set_index("model")
    assert table.held_out_leads.to_dict() == {"top": True, "near": False, "far": False}
    assert table.tied.to_dict() == {"top": False, "near": True, "far": False}
    far = stats.ttest_rel(noise[0] + 1, noise[2] + 0.5).pvalue
    assert table.p_value["far"] == pytest.approx(2 * far, rel=1e-3)
    _, latex = cli("summary", out, "--tuned", "--format", "latex")
    assert [line.split()[0] for line in latex.splitlines() if "dagger$ \\\\" in line] == ["near"]


def test_a_search_finds_the_optimum_and_tests_only_its_choice(study):
    define(bowl, a=0.1, b=1.0)
    done = study(3, *SPACE, "tune.trials=24", "tune.test=i2")
    table, row = tvsweep.table(done), tuned(done).iloc[0]
    assert table.groupby("image").chain.nunique().to_dict() == {"i0": 24, "i1": 24, "i2": 1}
    assert (done.solved, done.reused) == (len(table), 0)
    assert trials(done)[0]["point"] == {"model.a": 0.1, "model.b": 1.0}
    assert row.lam == 0.2 and row.training > -0.02
    assert row.held_out == pytest.approx(bowl(2, 0.2, row["model.a"], row["model.b"]), abs=1e-6)
    # Later runs keep the test images.
    define(lambda k, lam: k, "plain")
    assert list(tuned(study(3, "model=plain")).images) == [1, 1]


def test_no_image_steers_the_trials_that_it_is_scored_on(study, tmp_path):
    def run(gain, out):
        define(lambda k, lam, a, b: bowl(k, lam, a, b) - gain * a * (k == 0), a=0.1, b=1.0)
        return study(4, *SPACE, "tune.trials=14", out=tmp_path / out)

    plain, steered = run(0, "plain"), run(50, "steered")
    folds = [
        [[t for t in trials(out) if t["fold"] == k] for k in (0, 1)] for out in (plain, steered)
    ]
    assert folds[0][0] != folds[1][0] and folds[0][1] == folds[1][1]

    def held_out(k):
        points = [t["point"].values() for t in trials(plain) if t["fold"] != k % 2]
        settings = [(lam, *point) for point in points for lam in LAMS]
        return bowl(k, *max(settings, key=lambda s: sum(bowl(j, *s) for j in {0, 1, 2, 3} - {k})))

    assert tuned(plain).held_out[0] == pytest.approx(np.mean([*map(held_out, range(4))]), abs=1e-6)


def test_a_search_repeats_and_resumes_from_the_store(study, tmp_path, monkeypatch, solves):
    define(bowl, a=0.1, b=1.0)
    words = (2, *SPACE, "tune.trials=12", "cluster.workers=1")
    whole, real = study(*words, out=tmp_path / "whole"), _SearchState.score

    def interrupted(self, *arguments):
        if len(self.trials) > 8:
            raise KeyboardInterrupt
        real(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_SearchState, "score", interrupted)
        study(*words)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tuned(tmp_path / "out")
    assert "10 of its 12 trials" in str(caught[0].message)
    assert trials(study(*words)) == trials(whole)
    assert len(solves) == 2 * whole.solved
    assert study(*words).solved == 0
    assert trials(study(*words, "tune.seed=1", out=tmp_path / "other")) != trials(whole)


def test_the_stored_config_is_the_same_search(study, sweep, tmp_path):
    define(lambda k, lam, a, b, c, d: a + b + c, a=0.1, b=1.0, c=1, d="x")
    words = (
        *SPACE,
        "model.c=interval(1,9)",
        "model.d=choice(x,y)",
        "tune.trials=3",
        "tune.test=i0",
    )
    done = study(2, *words)
    assert all(type(trial["point"]["model.c"]) is int for trial in trials(done))
    config = yaml.safe_load((tmp_path / "out/config.yaml").read_text())
    assert sweep(images(2), config=config, metrics=SCORE).solved == 0


def test_choices_alone_stay_a_grid_unless_the_trials_are_fewer(study, tmp_path):
    define(bowl, a=0.1, b=1.0)
    words = (1, "model.a=choice(0.2,0.5,0.7)", "model.b=choice(1,2,3)")
    assert study(*words).solved == 9 * len(LAMS)
    assert study(*words, "tune.trials=7", out=tmp_path / "search").solved == 7 * len(LAMS)


def test_a_trial_that_fails_does_not_end_the_search(study):
    define(lambda k, lam, a: a if a < 0.6 else 1 / 0, a=0.1)
    done = study(2, "model.a=interval(0,1)", "tune.trials=8", "tune.test=i1")
    assert done.failures and len(trials(done)) == 8
    best = max(a for trial in trials(done) if (a := trial["point"]["model.a"]) < 0.6)
    assert tuned(done).held_out[0] == pytest.approx(best)


def test_a_papers_step_is_searched_beside_auto(sweep):
    words = ("degrade=gaussian", "lam=0.05", "solver.method=auto,chambolle", "solver.max_iter=3")
    out = sweep("stripes:16", *words, "solver.step=interval(0.01,0.12)", "tune.trials=3")
    assert tvsweep.summary(out, tuned=True).set_index("method").tried.to_dict() == {
        "auto": 1,
        "chambolle": 3,
    }


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("model.ratio=interval(0,4) degrade=gaussian", "ratio must be"),
        ("model.ratio=interval(4,1)", "lower one first"),
        ("model.ratio=tag(log,interval(0,1))", "cannot reach 0"),
        ("model.ratio=tag(logs,interval(1,2))", "tag logs is unknown"),
        ("degrade=gaussian degrade.sigma=interval(0.1,0.2)", "it is no parameter"),
        ("model.ratio=interval(1,4)", "no clean partners"),
        ("tune.test=cat*", "matches no image"),
        ("model.ratio=interval(1,4) degrade=gaussian tune.test=i*", "leaves no image"),
        ("solver.step=interval(0.1,0.2)", "needs a paper's method"),
        ("tune.trials=3,4", "cannot be swept"),
        ("model.ratio=interval(1,4) tune.trials=9999999", "over the limit"),
    ],
)
def test_a_bad_search_is_refused_before_any_work(sweep, tmp_path, words, says):
    with pytest.raises(InputError, match=says):
        sweep(images(2), "model=tgv", *words.split())
    assert not (tmp_path / "out").exists()


METHOD = """
from tvsolve._methods.dual_ascent import ProjectedGradient
from tvsolve.plugin import register_method

class Paced(ProjectedGradient):
    def prepare(self, start):
        self.step = self.pace
        super().prepare(start)

register_method("rof", "paced", Paced, params={"pace": 0.1})
"""


def test_a_methods_parameter_is_swept_stored_and_replayed(sweep, cli, tmp_path):
    (plugin := tmp_path / "paced.py").write_text(METHOD)
    words = ("stripes:16", "lam=0.1", "solver.max_iter=5", "solver.pace=0.1,0.2")
    out = sweep(*words, "solver.method=auto,paced", plugins=[plugin])
    sweep(*words[:3], "solver.method=projected_gradient", "solver.step=0.1,0.2")
    table = tvsweep.table(out)
    ours = table.query("method == 'paced'").set_index("solver.pace").energy
    papers = table.query("method == 'projected_gradient'").set_index("solver.step").energy
    assert len(table) == 5 and ours.to_dict() == pytest.approx(papers.to_dict(), rel=1e-5)
    code, text = cli(
        "replay", out, "--out", tmp_path / "new", "--plugin", plugin, "cluster=threads"
    )
    assert code == 0 and "5 of 5 rows agree" in text
    with pytest.raises(InputError, match=r"It is for model=rof solver\.method=paced"):
        sweep(*words, plugins=[plugin])


def test_a_method_of_the_calling_program_reaches_other_processes(sweep):
    exec(METHOD, {"__name__": "__main__"})
    words = ("lam=0.1", "solver.method=paced", "solver.pace=0.2", "solver.max_iter=5")
    done = sweep("stripes:16", *words, "cluster=local", "cluster.workers=1")
    f = tvsweep.sample("stripes", 16)
    here = tvsolve.decompose(f, "rof", 0.1, method="projected_gradient", step=0.2, max_iter=5)
    assert list(tvsweep.table(done).energy) == pytest.approx([here.energy], rel=1e-5)


def test_a_dry_run_counts_the_trials(cli):
    words = ("stripes:16", "model=tgv", "degrade=gaussian", "lam=0.1,0.2", "tune.trials=5")
    assert "add up to 8 solves" in cli("run", *words, "model.ratio=interval(1,2)", "--dry-run")[1]
    assert "nothing to search" in cli("run", *words, "--dry-run")[1]

"""E - E* is taken from the best bound on the same problem, in figures, the report and MLflow."""

import io
import uuid

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from mlflow.artifacts import load_text
from pytest import approx

import tvsweep
from report.support import chain_of, run
from tvsweep import plots
from tvsweep._core.errors import InputError

EXPERIMENT = uuid.uuid4().hex
COMMON = ("lam.values=[0.05,0.1]", "select=none", "solver.trace=true")


@pytest.fixture(scope="module")
def methods(tmp_path_factory):
    """Two methods for rof, of which a later run solves one λ closely; and two other problems."""
    out = tmp_path_factory.mktemp("methods")
    run(out, "camera:16", *COMMON, "solver.method=chambolle", "solver.tol=1e-2")
    run(out, "camera:16", *COMMON, "model=huber", "model.epsilon=0.01,0.1")
    tracked = ("tracking=default", f"tracking.experiment={EXPERIMENT}")
    yield run(out, "camera:16", *COMMON, *tracked, "solver.tol=1e-5", report=True)
    plt.close("all")


def expected(out, lam, against):
    """Chambolle's curve, under the bound that `auto` proved."""
    slow, fast = (
        chain_of(out, model="rof", method=method).sel(lam=lam) for method in ("chambolle", "auto")
    )
    assert fast.lower_bound > slow.lower_bound
    points = np.c_[slow[f"history_{against}"], slow.history_energy - fast.lower_bound]
    return points[~np.isnan(points[:, 0])]


def test_the_figure_takes_the_bound_of_a_chain_that_it_does_not_show(methods):
    figure = plots.convergence(methods, 0.06, where={"method": "chambolle"})
    for axes, against in zip(figure.axes, ("iteration", "seconds"), strict=True):
        (line,) = axes.lines
        assert line.get_xydata() == approx(expected(methods, 0.05, against))
    gaps = plots.convergence(methods, 0.05, measure="gap", where={"method": "chambolle"})
    stored = chain_of(methods, method="chambolle").history_gap[0].dropna("check")
    assert gaps.axes[0].lines[0].get_ydata() == approx(stored.values)


def test_other_parameters_are_another_problem(methods):
    figure = plots.convergence(methods, 0.1, where={"model": "huber"})
    rows = tvsweep.table(methods).query("model == 'huber' and lam == 0.1")
    for part, (_, row) in zip(
        figure.subfigs, rows.sort_values("model.epsilon").iterrows(), strict=True
    ):
        assert f"huber epsilon={row['model.epsilon']}" in part.get_suptitle()
        assert part.axes[0].lines[0].get_ydata()[-1] == approx(row.energy - row.lower_bound)


def test_a_model_without_a_bound_has_no_such_figure(quick):
    out = quick("model=rtv", "lam.values=[0.05]", "solver.trace=true")
    with pytest.raises(InputError, match='measure="gap"'):
        plots.convergence(out, measure="energy")
    assert len(plots.convergence(out).axes[0].lines[0].get_xdata()) > 5


def test_mlflow_has_the_figure_and_its_numbers(methods):
    client = MlflowClient()
    experiment = client.get_experiment_by_name(EXPERIMENT).experiment_id
    (parent,) = client.search_runs([experiment], "tags.`tvsweep.out` LIKE '%'")
    assert "rof chambolle" in load_text(f"{parent.info.artifact_uri}/convergence.svg")
    table = pd.read_csv(io.StringIO(load_text(f"{parent.info.artifact_uri}/convergence.csv")))
    rows = table[table.name.str.contains("chambolle")]
    assert rows[["seconds", "excess"]].values == approx(expected(methods, 0.1, "seconds"))


def test_the_report_draws_each_problem_at_each_lam(methods, visit):
    page = visit(methods / "report.html")
    page.choose("#convergence select >> nth=0", "camera:16: rof")
    page.choose("#convergence select >> nth=1", "0.05")
    for against in ("iteration", "seconds"):
        drawn = page.trace(f"#convergence [data-against={against}]", "rof chambolle tol=0.01")
        assert np.transpose(drawn) == approx(expected(methods, 0.05, against), rel=1e-6)

"""MLflow, in a real database and on a real server."""

import os
import socket
import sqlite3
import subprocess
import uuid
import warnings
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import requests
from mlflow import MlflowClient

import tvsweep
from sweep.support import (
    LAMS,
    PATIENCE,
    free_port,
    grid,
    is_alive,
    only_chain,
    python_process,
    wait_for,
)
from tvsweep._track import database_internals
from tvsweep._track.client import sqlite_file, tracking_uri

NOISY = ("camera:24", "degrade=gaussian", "degrade.sigma=0.05,0.1", "select=psnr")


@pytest.fixture
def experiment():
    return uuid.uuid4().hex


@pytest.fixture
def tracked(sweep, experiment):
    return lambda *words, **options: sweep(
        *words, "tracking=default", f"tracking.experiment={experiment}", **options
    )


def runs(experiment, uri=None, **options):
    """The parents and the children."""
    client = MlflowClient(uri)
    found = client.search_runs([client.get_experiment_by_name(experiment).experiment_id], **options)
    children = [run for run in found if "mlflow.parentRunId" in run.data.tags]
    return [run for run in found if run not in children], children


def curve(run, key):
    points = MlflowClient().get_metric_history(run.info.run_id, key)
    return sorted((point.step, point.value) for point in points)


def artifacts(run):
    return {entry.path for entry in MlflowClient().list_artifacts(run.info.run_id)}


def test_runs_mirror_the_store(tracked, experiment, tmp_path):
    out = tracked(*NOISY, grid(), report=True)
    (parent,), children = runs(experiment, order_by=["metrics.best_psnr DESC"])
    assert (parent.info.run_name, parent.info.status) == ("out", "FINISHED")
    assert artifacts(parent) >= {"config.yaml", "versions.json", "report.html", "summary_psnr.csv"}
    assert parent.data.metrics["solves"] == 2 * len(LAMS)
    for child, (sigma, rows) in zip(
        children, tvsweep.table(out).groupby("degrade.sigma"), strict=True
    ):
        assert child.info.run_name == f"out: camera:24 rof gaussian sigma={sigma}"
        assert child.data.tags["mlflow.parentRunId"] == parent.info.run_id
        assert (child.data.params["model"], child.info.status) == ("rof", "FINISHED")
        assert curve(child, "psnr") == list(zip((rows.lam * 1e6).round(), rows.psnr, strict=True))
        (best,) = rows[rows.selected].itertuples()
        assert child.data.metrics["selected_lam"] == best.lam
        assert curve(child, "convergence_gap")[-1] == (best.iterations, best.gap)
        assert artifacts(child) == {"f.png", "u.png", "v.png", "pictures.txt"}
    shown = tvsweep.read_image(
        MlflowClient().download_artifacts(child.info.run_id, "u.png", tmp_path)
    )
    u = tvsweep.open(out)["chains"][best.chain]["u"].sel(lam=best.lam)
    np.testing.assert_allclose(shown, u.clip(0, 1), atol=0.51 / 255)


def rows_of(run):
    """A run's rows in every table of the database, without its id and its times."""
    run_id, found = run.info.run_id, {}
    with closing(sqlite3.connect(sqlite_file(tracking_uri()))) as database:
        database.row_factory = sqlite3.Row
        for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
            for row in database.execute(f"SELECT * FROM {table}"):
                if run_id in tuple(row):
                    cells = {k: bool(v) if "time" in k else v for k, v in dict(row).items()}
                    found.setdefault(table, set()).add(repr(cells).replace(run_id, ""))
    return found


def test_a_run_in_bulk_is_the_run_that_mlflows_client_writes(tracked, experiment, monkeypatch, cli):
    with monkeypatch.context() as patch:
        patch.delattr("tvsweep._track.runs.SweepRuns._send")
        out = tracked("camera:24", "degrade=gaussian", grid())
    _, (bulk,) = runs(experiment)
    rows, files = rows_of(bulk), artifacts(bulk)
    MlflowClient().delete_run(bulk.info.run_id)
    monkeypatch.setitem(database_internals._COLUMNS, "tags", ("of", "another", "version"))
    assert cli("track", out.out)[0] == 0
    _, (sent,) = runs(experiment)
    assert len(rows["metrics"]) > len(LAMS)
    assert (rows, files) == (rows_of(sent), artifacts(sent))


def test_logging_again_changes_only_what_changed(tracked, experiment, cli):
    out = tracked(["stripes:8", "stripes:9"], grid(LAMS[::2]))
    before = {run.data.params["image"]: run.info.run_id for run in runs(experiment)[1]}
    tracked("stripes:9", grid())
    assert cli("track", out.out)[0] == 0
    parents, children = runs(experiment)
    after = {run.data.params["image"]: run for run in children}
    assert (len(parents), len(children)) == (1, 2)
    assert after["stripes:8"].info.run_id == before["stripes:8"]
    assert [lam for _, lam in curve(after["stripes:9"], "lam")] == LAMS


def test_runs_that_a_killed_driver_left_open_are_replaced(tracked, experiment, cli):
    out = tracked("stripes:8", grid())
    (parent,), (child,) = runs(experiment)
    for run in (parent, child):
        MlflowClient().update_run(run.info.run_id, "RUNNING")
    assert cli("track", out.out)[0] == 0
    (same,), (other,) = runs(experiment)
    assert same.info.run_id == parent.info.run_id and other.info.run_id != child.info.run_id
    assert (same.info.status, other.info.status) == ("FINISHED", "FINISHED")


def test_a_big_sweep_logs_sparse_curves_and_keeps_what_it_logged(tracked, experiment, monkeypatch):
    for name in ("_MOST_CHAINS_IN_FULL", "_MOST_CHAINS_WITH_PICTURES", "_SPARSE_POINTS_A_SWEEP"):
        monkeypatch.setattr(f"tvsweep._track.content.{name}", 1)
    words = ("camera:24", "degrade=gaussian", "select=psnr", "lam.num=14")
    tracked(*words, "seed=0")
    (first,) = runs(experiment)[1]
    table = tvsweep.table(tracked(*words, "seed=0,1"))
    full, sparse = runs(experiment, order_by=["params.seed"])[1]
    assert full.info.run_id == first.info.run_id and len(curve(full, "gap")) == 14
    rows = table[table.chain == sparse.data.tags["tvsweep.chain"]]
    points = dict(curve(sparse, "psnr"))
    stored = dict(zip((rows.lam * 1e6).round(), rows.psnr, strict=True))
    assert len(points) == 5 and points.items() <= stored.items()
    assert {min(stored), max(stored), max(stored, key=stored.get)} <= set(points)
    assert not curve(sparse, "gap") and not artifacts(sparse)
    curves = {"lam", "energy", "gap", "iterations"}
    single = {key for key in full.data.metrics if not key.startswith("convergence")} - curves
    assert set(sparse.data.metrics) == single
    tracked(*words, "seed=0,1", "tracking.sparse=false", "tracking.pictures=true")
    for run in runs(experiment)[1]:
        assert len(curve(run, "gap")) == 14 and "u.png" in artifacts(run)


def test_a_rerun_asks_about_no_chain_and_track_brings_back_a_deleted_one(tracked, experiment, cli):
    out = tracked("stripes:8", grid())
    MlflowClient().delete_run(runs(experiment)[1][0].info.run_id)
    tracked("stripes:8", grid())
    assert not runs(experiment)[1]
    assert cli("track", out.out)[0] == 0
    assert len(runs(experiment)[1]) == 1


def test_a_rerun_logs_what_was_solved_without_tracking(tracked, sweep, experiment):
    tracked("stripes:8", grid(LAMS[::2]))
    sweep("stripes:8", grid())
    assert tracked("stripes:8", grid()).solved == 0
    (parent,), (child,) = runs(experiment)
    assert parent.data.metrics["solves"] == child.data.metrics["solves"] == len(LAMS)


def logging_processes():
    children = psutil.Process().children()
    return [p for p in children if is_alive(p) and "tvsweep._track.mirror" in p.cmdline()]


def test_a_process_logs_a_big_sweep_and_its_death_costs_no_result(
    tracked, experiment, monkeypatch, before_each_path
):
    monkeypatch.setattr("tvsweep._track.tracker._MOST_CHAINS_IN_THREAD", 1)
    before_each_path(lambda f: [process.kill() for process in logging_processes()])
    with pytest.warns(RuntimeWarning, match="has died.*tvsweep track"):
        out = tracked(*NOISY, grid())
    assert out.solved == 2 * len(LAMS)
    assert tracked(*NOISY, grid()).solved == 0
    (parent,), children = runs(experiment)
    assert parent.info.status == "FINISHED" and not logging_processes()
    assert [len(curve(child, "psnr")) for child in children] == [len(LAMS)] * 2


def test_a_refused_run_leaves_no_process_and_no_database(tracked, monkeypatch, tmp_path):
    monkeypatch.setattr("tvsweep._track.tracker._MOST_CHAINS_IN_THREAD", 1)
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=0))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/new.db")
    with pytest.raises(tvsweep.InputError, match="the disk has"):
        tracked(*NOISY, grid())
    assert not logging_processes() and not list(tmp_path.iterdir())


def test_a_deleted_experiment_does_not_block_its_name(tracked, experiment):
    tracked("stripes:8", grid([0.1]))
    MlflowClient().delete_experiment(runs(experiment)[0][0].info.experiment_id)
    tracked("stripes:8", grid([0.1]))
    assert [len(kind) for kind in runs(f"{experiment}-2")] == [1, 1]


@pytest.mark.parametrize("listening", [False, True])
def test_a_dead_or_mute_server_does_not_fail_a_sweep(tracked, monkeypatch, cli, listening):
    monkeypatch.setattr("tvsweep._track.client._REACH_SECONDS", 0.2)
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        if listening:
            dead.listen()
        uri = f"http://me:secret@127.0.0.1:{dead.getsockname()[1]}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        with pytest.warns(RuntimeWarning, match="tvsweep track") as caught:
            out = tracked("stripes:8", grid())
        code, text = cli("track", out.out)
    assert only_chain(out).sizes["lam"] == len(LAMS)
    assert code == 1 and "secret" not in text + str(caught[0].message)


@pytest.mark.slow
def test_track_catches_up_once_the_server_is_back(tracked, experiment, monkeypatch, cli, tmp_path):
    tracked("stripes:8", grid([0.1]), out=tmp_path / "makes the database")
    database, port = os.environ["MLFLOW_TRACKING_URI"], free_port()
    uri, remote = f"http://127.0.0.1:{port}", f"{experiment}-remote"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with pytest.warns(RuntimeWarning, match="tvsweep track"):
        out = tracked(*NOISY, grid())

    def is_up():
        try:
            return requests.get(f"{uri}/health", timeout=PATIENCE).ok
        except requests.ConnectionError:
            return False

    command = ["-m", "mlflow", "server", "--backend-store-uri", database, "--workers", 1]
    command += ["--host", "127.0.0.1", "--port", port]
    light = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with python_process(*command, env=light, cwd=tmp_path, **quiet):
        wait_for(is_up)
        for _ in range(2):
            assert cli("track", out.out, "--experiment", remote)[0] == 0
        parents, children = runs(remote, run_view_type=3)  # the deleted ones too
        assert (len(parents), len(children)) == (1, 2)
        assert len(curve(children[0], "corr")) == len(LAMS)
        assert "u.png" in artifacts(children[0])


@pytest.mark.slow
def test_two_sweeps_start_together_on_a_fresh_database(tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    folder = tmp_path / "é 50%20 #1"
    folder.mkdir()
    with ExitStack() as stack:
        words = ("-m", "tvsweep", "run", "stripes:8", grid([0.1]), "cluster=threads", "--no-report")
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        drivers = [
            stack.enter_context(python_process(*words, "--out", name, cwd=folder, **pipes))
            for name in "ab"
        ]
        outputs = [driver.communicate(timeout=PATIENCE)[0] for driver in drivers]
    assert [driver.returncode for driver in drivers] == [0, 0]
    assert not [output for output in outputs if "warning" in output or "INFO" in output]
    assert [path.name for path in tmp_path.iterdir()] == [folder.name]
    copy = (folder / "mlflow.db").rename(tmp_path / "copy.db")
    parents, children = runs("tvsweep", f"sqlite:///{copy}")
    assert sorted(run.info.run_name for run in parents) == ["a", "b"] and len(children) == 2
    assert len(list(Path(folder, "mlartifacts").rglob("config.yaml"))) == 2


def test_the_trackers_imports_do_not_warn_of_socks(tracked, monkeypatch):
    from tvsweep._track.tracker import Tracker

    work = Tracker._work

    def warning_first(tracker):
        warnings.warn("SOCKS support in urllib3 requires PySocks", stacklevel=1)
        work(tracker)

    monkeypatch.setattr(Tracker, "_work", warning_first)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tracked("stripes:8", grid([0.1]))
    assert not [each for each in caught if "SOCKS" in str(each.message)]


def test_ui_without_a_database_says_where_to_go(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    monkeypatch.chdir(tmp_path)
    code, text = cli("ui")
    assert code == 2 and "tvsweep track" in text
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_ui_serves_the_newest_experiment_on_loopback_until_interrupted(tracked, experiment):
    tracked("stripes:8", grid([0.1]))
    words = ("-m", "tvsweep", "ui", "--no-browser", "--port", free_port())
    with python_process(*words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as ui:
        url = ui.stdout.readline().strip()
        assert f"/experiments/{runs(experiment)[0][0].info.experiment_id}/runs?" in url
        assert "<html" in requests.get(url, timeout=PATIENCE).text
        family = psutil.Process(ui.pid).children(recursive=True)
        listening = {c.laddr.ip for p in family for c in p.net_connections() if not c.raddr}
        assert listening == {"127.0.0.1"}
        ui.terminate()
        assert ui.wait(PATIENCE) == 130
    assert not any(map(is_alive, family))


def test_flags_noise_and_users_metrics_are_logged(tracked, experiment):
    words = ("degrade=gaussian", "degrade.sigma=0.1", grid([0.001, 0.002]), "select=sure")
    image = {"flat": np.full((48, 48), 0.5)}
    tracked(image, *words)
    out = tracked(image, *words, metrics={"top": (lambda u, f, clean: u.max(), "higher")})
    (parent,), (child,) = runs(experiment)
    rows, logged = tvsweep.table(out), child.data.metrics
    assert (child.data.params["at_end"], logged["selected_at_end"]) == ("largest", 1)
    assert parent.data.metrics["chains_at_end"] == 1
    assert logged["noise_sigma"] == pytest.approx(0.1, rel=0.15)
    assert curve(child, "top") == list(zip([1000, 2000], rows.top, strict=True))
    assert (logged["best_top"], logged["selected_top"]) == tuple(rows.top)


def test_a_run_of_several_images_prints_and_logs_their_summary(tracked, experiment, capsys):
    for lams in (LAMS[:2], LAMS[:4]):  # the second run must replace the first one's means
        out = tracked(["camera:16", "stripes:16"], "degrade=gaussian", grid(lams), quiet=False)
    means = tvsweep.table(out).groupby("lam").psnr.mean()
    (parent,), _ = runs(experiment)
    assert parent.data.metrics["summary.psnr.shared"] == pytest.approx(means.max())
    assert parent.data.metrics["summary.psnr.lam_shared"] == means.idxmax()
    assert "summary_psnr.csv" in artifacts(parent)
    assert f"{means.max():.2f}" in capsys.readouterr().out
    tracked(["camera:16", "stripes:16"], "degrade=uniform", grid([0.1]))
    (parent,), _ = runs(experiment)  # each mean now names its degradation
    assert np.isnan(parent.data.metrics["summary.psnr.shared"])


def test_parents_have_their_present_settings_and_only_whole_means(tracked, experiment):
    noisy = ("degrade=gaussian", "select=discrepancy", grid([0.001, 0.05, 0.1, 0.3]))
    out = tracked("camera:16", *noisy, "degrade.sigma=0.05")
    (parent,), _ = runs(experiment)
    assert (
        parent.data.metrics["summary.psnr.selected"]
        == tvsweep.table(out).query("selected").psnr.item()
    )

    tracked(
        "brick:16",
        "degrade=gaussian",
        "degrade.sigma=0.05",
        "select=discrepancy",
        grid([1e-3, 2e-3]),
    )
    (parent,), _ = runs(experiment)
    metrics = parent.data.metrics
    assert (metrics["images"], metrics["unselected_chains"]) == (2, 1)
    assert np.isnan([metrics["summary.psnr.selected"], metrics["psnr_selected"]]).all()
    assert metrics["psnr_best"] == metrics["summary.psnr.best"] > 20

    tracked("camera:16", *noisy, "degrade.sigma=0.1")
    (parent,), children = runs(experiment)
    assert parent.data.tags["config.degrade.sigma"] == "0.05, 0.1"
    assert len({child.info.run_name for child in children}) == 3

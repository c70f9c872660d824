"""Real processes are killed, interrupted and starved, and the same command is run again."""

import shlex
import signal
import subprocess
import sys
from collections import Counter

import psutil
import pytest

import tvsweep
from sweep.support import LAMS, PATIENCE, assert_agree, grid, is_alive, wait_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
ONE = ("stripes:12", grid(), "cluster.workers=1", "tracking=none")


@pytest.fixture
def undisturbed(sweep, tmp_path):
    return lambda *images: sweep(list(images), grid(), out=tmp_path / "undisturbed")


def each_solved_once(rig):
    return sorted(lam for _, _, lam in rig.solves()) == LAMS


def test_a_killed_worker_is_replaced(rig, undisturbed):
    rig.order(slow=4, pause=5)
    with rig.start(*ONE) as driver:
        (worker,) = rig.paused_workers(driver)
        worker.kill()
        rig.order()
        assert rig.finish(driver)[0] == 0
    assert each_solved_once(rig)
    assert_agree(rig.out, undisturbed("stripes:12"))


@pytest.mark.slow
def test_a_killed_driver_leaves_no_worker_and_no_lock(rig, undisturbed, sweep, cli):
    rig.order(slow=4, pause=5)
    with rig.start(*ONE) as driver:
        (worker,) = rig.paused_workers(driver)
        assert list(tvsweep.table(rig.out).lam) == LAMS[:4]
        assert f"in progress (process {driver.pid}" in cli("status", rig.out)[1]
        with pytest.raises(tvsweep.InputError, match=f"Another run .*process {driver.pid}"):
            sweep("stripes:12", grid())
        family = [psutil.Process(driver.pid), worker]
        listening = {c.laddr.ip for p in family for c in p.net_connections() if not c.raddr}
        assert listening == {"127.0.0.1"}
        assert worker.environ()["OPENBLAS_NUM_THREADS"] == "1"
        driver.kill()
        wait_for(lambda: not is_alive(worker))
    assert "4 solves stored, 4 to go" in cli("status", rig.out)[1]
    rig.order()
    assert rig.run(*ONE)[0] == 0
    assert each_solved_once(rig)
    assert_agree(rig.out, undisturbed("stripes:12"))


@pytest.mark.slow
def test_a_driver_killed_between_two_files_of_one_record(rig, undisturbed):
    rig.order(slow=4, die_writing=True)
    assert rig.run(*ONE, "cluster=threads")[0] == -signal.SIGKILL
    saved = list(tvsweep.table(rig.out).lam)
    assert 0 < len(saved) < len(LAMS)
    rig.order()
    assert rig.run(*ONE, "cluster=threads")[0] == 0
    counts = Counter(lam for _, _, lam in rig.solves())
    assert [counts[lam] for lam in saved] == [1] * len(saved)
    assert_agree(rig.out, undisturbed("stripes:12"))


@pytest.mark.parametrize("cluster", ["local", "threads"])
@pytest.mark.slow
def test_ctrl_c_leaves_no_process_and_no_running_run(rig, undisturbed, sweep, cluster):
    from mlflow import MlflowClient

    sweep("stripes:8", grid([0.1]), "tracking=default", out=rig.folder / "makes the database")
    client = MlflowClient()

    def statuses():
        experiment = client.get_experiment_by_name(f"stop-{cluster}")
        runs = client.search_runs([experiment.experiment_id]) if experiment else []
        return [run.info.status for run in runs]

    rig.order(slow=4, pause=5)
    words = (*ONE[:-1], f"cluster={cluster}", f"tracking.experiment=stop-{cluster}")
    with rig.start(*words) as driver:
        rig.paused_workers(driver)
        wait_for(lambda: statuses() == ["RUNNING"])
        children = psutil.Process(driver.pid).children(recursive=True)
        driver.send_signal(signal.SIGINT)
        code, output = rig.finish(driver)  # while the solve is still held up
    assert code == 130 and "same command" in output
    assert not any(map(is_alive, children))
    assert statuses() == ["KILLED"]
    assert sweep("stripes:12", grid(), words[-1], "tracking=default").solved == 4
    assert statuses() == ["FINISHED"] * 2
    assert_agree(rig.out, undisturbed("stripes:12"))


@pytest.mark.slow
def test_chains_that_raise_or_kill_their_worker_fail_alone(rig, undisturbed, cli, sweep):
    images = ["stripes:14", "stripes:13", "stripes:12", "stripes:11"]
    rig.order(**{"die": 14, "raise": 12})
    code, output = rig.run(*images, *ONE[1:])
    assert code == 1 and "2 chains FAILED" in output
    solved = tvsweep.table(rig.out).image.value_counts().to_dict()
    assert solved == {"stripes:13": 8, "stripes:11": 8, "stripes:12": 2}
    status = cli("status", rig.out, "--all")[1]
    assert "worker died" in status and "ArithmeticError: scripted fault" in status
    assert "hooks.py" in status
    assert sweep(images, grid()).solved == 8 + 6
    assert_agree(rig.out, undisturbed(*images))


@pytest.mark.slow
def test_a_chain_is_cut_among_spare_workers_and_read_meanwhile(rig, undisturbed):
    rig.order(slow=2, pause=3)
    with rig.start("stripes:12", grid(), "cluster.workers=2", "tracking=none") as driver:
        rig.paused_workers(driver, 2)
        (chain,) = tvsweep.open(rig.out)["chains"].values()
        assert chain.sizes["lam"] == 4 and chain["u"].notnull().all()
        rig.order()
        assert rig.finish(driver)[0] == 0
    assert each_solved_once(rig)
    assert not list((rig.out / ".tvsweep/journals").iterdir())
    assert_agree(rig.out, undisturbed("stripes:12"))


def test_a_full_disk_stops_the_run_and_loses_nothing(tmp_path, undisturbed, sweep):
    """The disk is a small tmpfs, in a mount namespace of the test's own."""
    mount = "unshare --map-root-user --mount sh -c"
    disk = tmp_path / "disk"
    disk.mkdir()
    prepare = f"mount -t tmpfs -o size=900k tmpfs {shlex.quote(str(disk))}"
    if subprocess.run(
        f"{mount} {shlex.quote(prepare)}", shell=True, capture_output=True
    ).returncode:
        pytest.skip("cannot mount a small disk here")
    images = ["stripes:40", "stripes:39", "stripes:38", "stripes:37"]
    command = [sys.executable, "-m", "tvsweep", "run", "--out", "disk/out", *images, *ONE[1:]]
    script = f"{prepare}; {shlex.join(command)}; code=$?; cp -r disk/out out; exit $code"
    done = subprocess.run(
        [*mount.split(), script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 1
    assert "The disk is full" in done.stderr and "Traceback" not in done.stderr
    saved = len(tvsweep.table(tmp_path / "out"))
    assert 8 <= saved < 32
    out = sweep(images, grid())
    assert out.solved == 32 - saved
    assert_agree(out, undisturbed(*images))


@pytest.mark.slow
def test_a_killed_search_goes_on_with_the_same_trials(rig, sweep, tmp_path):
    search = (
        "model=huber",
        "model.epsilon=interval(0.01,0.1)",
        "degrade=gaussian",
        "tune.trials=7",
    )
    rig.order(pause=3, after=5 * len(LAMS))
    with rig.start(*ONE, *search) as driver:
        rig.paused_workers(driver)
        driver.kill()
    rig.order()
    assert rig.run(*ONE, *search)[0] == 0
    whole = sweep(ONE[0], *ONE[1:], *search, out=tmp_path / "whole")
    ours, theirs = (tvsweep.summary(out, tuned=True).iloc[0] for out in (rig.out, whole))
    assert (ours.tried, ours["model.epsilon"]) == (7, theirs["model.epsilon"])
    assert len(rig.solves()) <= 7 * len(LAMS) + 3

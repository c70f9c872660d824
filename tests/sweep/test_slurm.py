"""Against the real Slurm that slurm.sh starts: `make test-slurm`."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import tvsweep
from sweep.support import LAMS, PATIENCE, assert_agree, grid, wait_for

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif("SLURM_SANDBOX" not in os.environ, reason="run by `make test-slurm`"),
]
SLURM = (grid(), "cluster=slurm", "cluster.interface=lo", "tracking=none")


def jobs(states="PENDING,RUNNING"):
    command = ["squeue", "--noheader", "--format=%i", f"--states={states}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_jobs_follow_the_work_and_a_cancelled_one_is_replaced(rig, sweep, tmp_path):
    images = ["stripes:12", "stripes:11"]
    rig.order(slow=4, pause=5)
    rig.env["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "1s"
    with rig.start(*images, *SLURM, "cluster.workers=2") as driver:
        workers = rig.paused_workers(driver, 2)
        ids = {worker.environ()["SLURM_JOB_ID"] for worker in workers}
        assert ids == set(jobs()) and len(ids) == 2
        assert any(word.startswith("tls://") for word in workers[0].parent().cmdline())
        subprocess.run(["scancel", "--signal=KILL", "--full", *ids], check=True)
        wait_for(lambda: not ids & set(jobs("PENDING,RUNNING,COMPLETING")))
        rig.order()
        assert rig.finish(driver)[0] == 0
    assert not jobs()
    assert len(rig.solves()) == 2 * len(LAMS)
    assert_agree(rig.out, sweep(images, grid(), out=tmp_path / "reference"))


def test_a_slow_queue_is_waited_for_visibly_and_ctrl_c_leaves_no_job(rig):
    words = ("stripes:12", *SLURM, "cluster.queue=slow", "cluster.workers_per_job=2")
    rig.order(pause=2)
    with rig.start(*words) as driver:
        assert any("PENDING (PartitionDown)" in line for line in driver.stdout)
        subprocess.run(["scontrol", "update", "PartitionName=slow", "State=UP"], check=True)
        rig.paused_workers(driver, 2)
        assert len(jobs()) == 1
        driver.send_signal(signal.SIGINT)
        code, output = rig.finish(driver)
    assert code == 130, output
    assert not jobs()


@pytest.mark.parametrize(
    ("setting", "says"), [("cluster.queue=absent", "partition"), ("cluster.gpus=1", "gres")]
)
def test_what_slurm_refuses_fails_at_once(rig, sweep, setting, says):
    code, output = rig.run("stripes:12", *SLURM, setting)
    assert code == 2 and says in output and len(output.splitlines()) <= 2
    assert not jobs()
    assert sweep("stripes:12", grid()).solved == len(LAMS)  # the folder can still be used


def test_a_job_that_cannot_start_its_worker_is_not_waited_for(rig):
    rig.env["DASK_JOBQUEUE__SLURM__JOB_SCRIPT_PROLOGUE"] = "['exit 3']"
    code, output = rig.run("stripes:12", *SLURM, "cluster.workers=1")
    assert code == 2 and f"See its log in {rig.out}/logs" in output


def test_the_examples_run(tmp_path):
    """The driver as a job, with the example config; then the cluster that is started by hand."""
    examples = Path(__file__).parents[2] / "workflows/cluster"
    small = ["stripes:12", "model=rof", "lam.num=3", "tracking=none"]
    queued = ["sbatch", "--wait", examples / "driver.sbatch", *small, "--out", "queued"]
    queued += ["--config", examples / "slurm.yaml", "cluster.interface=lo"]
    queued += ["cluster.workers=2", "cluster.workers_per_job=2"]
    by_hand = ["bash", examples / "by_hand.sh", *small, "--out", "by_hand"]
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for command in (queued, by_hand):
        subprocess.run(command, cwd=tmp_path, env=env, check=True, timeout=PATIENCE)
    assert [len(tvsweep.table(tmp_path / out)) for out in ("queued", "by_hand")] == [9, 3]
    assert not jobs()


def test_a_plugin_reaches_the_jobs(rig):
    plugin = rig.folder / "mine.py"
    plugin.write_text(
        "import os, pathlib, tvsolve.plugin, tvsweep\n"
        "pathlib.Path(__file__).unlink(missing_ok=True)  # only the driver can read it\n"
        "tvsolve.plugin.register_filter('scaled', lambda f, lam: lam * f, grid=(0.01, 0.2, 3))\n"
        "tvsweep.register_metric('job', lambda u, f, clean: int(os.environ['SLURM_JOB_ID']))\n"
    )
    words = ("stripes:12", *SLURM, "cluster.workers=1", "model=scaled", "--plugin", plugin)
    code, output = rig.run(*words)
    assert code == 0, output
    assert list(tvsweep.table(rig.out).job > 0) == [True] * len(LAMS)


def test_a_job_of_several_workers_that_reaches_its_time_limit_is_replaced(rig):
    rig.order(slow=4, pause=5)
    rig.env["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "1s"
    words = ("stripes:12", "stripes:11", *SLURM, "cluster.workers=2", "cluster.workers_per_job=2")
    with rig.start(*words) as driver:
        rig.paused_workers(driver, 2)
        (job,) = jobs()
        subprocess.run(["scontrol", "update", f"JobId={job}", "EndTime=now+1"], check=True)
        wait_for(lambda: job in jobs("TIMEOUT"))
        rig.order()
        assert rig.finish(driver)[0] == 0
    assert len(tvsweep.table(rig.out)) == 2 * len(LAMS) and not jobs()


def test_a_run_ends_when_its_later_jobs_cannot_start(rig):
    broken = rig.folder / "broken"
    rig.order(slow=4, pause=5)
    rig.env["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "1s"
    rig.env["DASK_JOBQUEUE__SLURM__JOB_SCRIPT_PROLOGUE"] = f"['test -e {broken} && exit 3']"
    with rig.start("stripes:12", *SLURM, "cluster.workers=1") as driver:
        rig.paused_workers(driver)
        broken.touch()
        subprocess.run(["scancel", "--signal=KILL", "--full", *jobs()], check=True)
        code, output = rig.finish(driver)
    assert code == 1 and "ended before its worker connected" in output and "same command" in output
    assert len(tvsweep.table(rig.out)) == 4

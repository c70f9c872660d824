"""Clusters other than the default, with real schedulers and workers on loopback."""

import json
import sys
import threading
import types
from subprocess import DEVNULL

import dask
import numpy as np
import pytest
from distributed import Client, Security, get_worker

import tvsweep
from sweep.support import (
    LAMS,
    PATIENCE,
    assert_agree,
    cluster_of,
    free_port,
    grid,
    python_process,
    wait_for,
)
from tvsweep._cluster import local
from tvsweep._cluster.checks import WorkerRequirements
from tvsweep._cluster.jobqueue import _cluster_class, job_options
from tvsweep._core.settings import QUEUE_SYSTEMS, ClusterConfig
from tvsweep._run import work
from tvsweep._store import Store

CPU = {}


@pytest.mark.parametrize(("kind", "module"), [("cuda", "cupy"), ("slurm", "dask_jobqueue")])
def test_a_missing_extra_names_its_install_command(sweep, monkeypatch, kind, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(tvsweep.InputError, match=rf"pip install 'tvsweep\[{kind}\]'"):
        sweep("stripes:8", f"cluster={kind}")


def test_longest_chains_go_first_a_few_at_a_time(sweep, before_each_path):
    heights, held = [], []
    with cluster_of(CPU) as (existing, cluster):

        def note(f):
            heights.append(f.shape[0])
            tasks = list(cluster.scheduler.tasks.values())
            held.append(sum(task.state not in ("memory", "released") for task in tasks))

        before_each_path(note)
        sweep([f"stripes:{n}" for n in (9, 14, 8, 12, 10, 13, 11)], grid([0.1]), *existing)
    assert heights == [14, 13, 12, 11, 10, 9, 8]
    assert max(held) <= 2


def test_a_worker_takes_no_more_chains_than_its_memory_holds(sweep, monkeypatch, before_each_path):
    from tvsweep._run import task

    monkeypatch.setattr("tvsweep._run.pending_work._TASK_COPIES", 0)
    monkeypatch.setattr("tvsweep._run.pending_work.solve_bytes", lambda *chain: 6 * 10**9)
    pair, reserved = threading.Barrier(2), []

    def meet(_):
        pair.wait(PATIENCE)  # two do run at once
        reserved.append(task._reserved[get_worker()])

    before_each_path(meet)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 10**11)
    images = [f"stripes:{n}" for n in range(8, 14)]
    with cluster_of({"nthreads": 4, "memory_limit": 20 * 10**9}) as (existing, _):
        assert sweep(images, grid([0.1]), *existing).solved == 6
        assert max(reserved) == 12 * 10**9
        monkeypatch.setattr("tvsweep._run.pending_work.solve_bytes", lambda *chain: 30 * 10**9)
        with pytest.raises(tvsweep.InputError, match="needs about 30 GB"):
            sweep("stripes:7", grid([0.1]), *existing)


def test_local_workers_are_fewer_when_memory_is_short(monkeypatch):
    available = types.SimpleNamespace(available=3 * 10**9)
    monkeypatch.setattr(local.psutil, "virtual_memory", lambda: available)
    needs = WorkerRequirements(Store.for_run("out"), None, 50, 10**9, "", check_memory=True)
    assert local._worker_count(ClusterConfig(workers=8), needs) == 2


@pytest.mark.parametrize("count", [1, 2, 3, 7, 12])
def test_segments_are_contiguous_and_cover_the_grid(count):
    lams = list(np.geomspace(0.01, 1, 50))
    segments = work.cut_lams(lams, count)
    assert len(segments) == count
    assert [lam for segment in segments for lam in segment] == lams


def test_separate_processes_over_tls(sweep, tmp_path):
    """One cluster, since starting it is most of the cost: a good worker, then an outdated one."""
    secrets, file = Security.temporary(), tmp_path / "scheduler.json"
    (tmp_path / "cert.pem").write_text(secrets.tls_client_cert)
    (tmp_path / "key.pem").write_text(secrets.tls_client_key)
    pems = {
        "ca_file": tmp_path / "cert.pem",
        "cert": tmp_path / "cert.pem",
        "key": tmp_path / "key.pem",
    }
    flags = [f"--tls-{name.replace('_', '-')}={path}" for name, path in pems.items()]
    flags += ["--scheduler-file", file, "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    existing = ["cluster=existing", f"cluster.scheduler_file={file}", f"cluster.timeout={PATIENCE}"]
    existing += [f"cluster.tls_{name}={path}" for name, path in pems.items()]
    old = tmp_path / "old/tvsweep-0.0.1.dist-info"
    old.mkdir(parents=True)
    (old / "METADATA").write_text("Name: tvsweep\nVersion: 0.0.1\n")

    def dask(*words, **options):
        return python_process("-m", "dask", *words, *flags, stderr=DEVNULL, cwd=old, **options)

    worker = ("worker", "--nthreads=1", "--no-nanny", "--no-dashboard")
    with dask("scheduler", "--port=0", "--protocol=tls", "--no-dashboard"), dask(*worker):
        out = sweep("stripes:12", grid(), *existing)
        assert_agree(out, sweep("stripes:12", grid(), out=tmp_path / "reference"))
        address = json.loads(file.read_text())["address"]
        assert address.startswith("tls://")
        if sys.platform == "linux":  # a path that leads elsewhere in each process
            with pytest.MonkeyPatch.context() as patch:
                patch.chdir(tmp_path)
                with pytest.raises(tvsweep.InputError, match="does not see"):
                    sweep("stripes:12", *existing, out="/proc/self/cwd/unshared")
        with (
            dask(*worker, env={"PYTHONPATH": str(old.parent)}),
            Client(address, security=secrets, set_as_default=False) as client,
        ):
            client.wait_for_workers(2, PATIENCE)
            with pytest.raises(tvsweep.InputError, match=r"has tvsweep 0\.0\.1"):
                sweep("stripes:13", *existing)


def test_a_scheduler_that_goes_away_ends_the_run(sweep, before_each_path, tmp_path):
    images = ["stripes:9", "stripes:8"]
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "5s"})
    with impatient, cluster_of(CPU) as (existing, cluster):

        def vanish(f):
            if f.shape[0] == 8:
                cluster.loop.add_callback(cluster.scheduler.close)
                wait_for(lambda: cluster.scheduler.status.name != "running")

        before_each_path(vanish)
        with pytest.raises(ConnectionError, match="same command"):
            sweep(images, grid(), *existing, "cluster.timeout=5")
    assert len(tvsweep.table(tmp_path / "out")) >= len(LAMS)


def test_an_absent_scheduler_is_bad_input(sweep, tmp_path):
    for target in (f"address=tcp://127.0.0.1:{free_port()}", f"scheduler_file={tmp_path / 'no'}"):
        with pytest.raises(tvsweep.InputError, match="scheduler"):
            sweep("stripes:8", "cluster=existing", f"cluster.{target}", "cluster.timeout=0.2")


@pytest.mark.filterwarnings("ignore:oarnodes")
@pytest.mark.parametrize("kind", QUEUE_SYSTEMS)
def test_one_config_makes_a_job_script_for_each_queue_system(tmp_path, kind):
    config = ClusterConfig(
        kind, memory="3GB", threads=2, workers_per_job=4, queue="q7", account="a9"
    )
    if kind == "htcondor":
        config.queue = config.account = None
    needs = WorkerRequirements(Store.for_run(tmp_path), None, 1, 1, "", check_memory=True)
    with dask.config.set({f"jobqueue.{kind}.job-script-prologue": ["module load mine"]}):
        options = job_options(config, needs)
    for key in ("scheduler_options", "silence_logs", "security", "shared_temp_directory"):
        del options[key]  # these are the cluster's, not a job's
    if kind == "lsf":
        options |= {"use_stdin": True, "lsf_units": "mb"}  # or it asks the LSF installation
    job = _cluster_class(kind).job_cls("tcp://127.0.0.1:1", "w", **options)
    script = job.job_script()
    assert "module load mine" in script and "OMP_NUM_THREADS=1" in script
    assert "--nworkers 4" in script and "--memory-limit 2.79GiB" in script
    assert script.rpartition("--nthreads ")[2].startswith("1 ")
    assert ("q7" in script and "a9" in script) == (kind != "htcondor")


@pytest.mark.parametrize(
    "setting",
    ['queue: "a\\ncurl x"', "account: $(id)", "interface: lo;id", "job_script_prologue: [id]"],
)
def test_a_config_cannot_put_code_in_a_job_script(sweep, tmp_path, setting):
    config = tmp_path / "theirs.yaml"
    config.write_text(f"cluster:\n  {setting}\n")
    with pytest.raises(tvsweep.InputError, match=setting.partition(":")[0]):
        sweep("stripes:8", config=config)


@pytest.mark.parametrize(
    ("directive", "asks"),
    [
        *(("--partition=gpu", False), ("--constraint=gpu80", False), ("--gres=tmp:9G", False)),
        *(("--gres=gpu:a100:1", True), ("--gpus-per-node=1", True), ("-G 1", True)),
    ],
)
def test_a_gpu_is_asked_for_unless_a_directive_already_does(tmp_path, directive, asks):
    needs = WorkerRequirements(Store.for_run(tmp_path), None, 1, 1, "", check_memory=True)
    with dask.config.set({"jobqueue.slurm.job-extra-directives": [directive]}):
        directives = job_options(ClusterConfig("slurm", gpus=1), needs)["job_extra_directives"]
    assert ("--gres=gpu:1" in directives) != asks

"""What is used of Dask, xarray and MLflow beyond their documented interfaces is still there.

After a failure here, mend the one module that the test names.
"""

import asyncio
import json
import re
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import mlflow
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, Status, get_worker

from sweep.support import PATIENCE, cluster_of, wait_for
from tvsweep._cluster import local
from tvsweep._cluster.jobqueue import _cluster_class
from tvsweep._track import mlflow_internals


@contextmanager
def relying_on(library, module):
    try:
        yield import_module(module)
    except Exception as error:
        pytest.fail(f"{library} has changed what {module} relies on: {error!r}")


def test_xarray_reads_only_what_is_indexed():
    whole, asked = np.arange(24.0).reshape(4, 6), []

    def fetch(key):
        asked.append(whole[key].size)
        return whole[key]

    with relying_on("xarray", "tvsweep._core.xarray_internals") as lazy:
        for outer, rows in ((False, slice(1, 3)), (True, [3, 0])):
            asked.clear()
            array = lazy.lazy_variable(("y", "x"), whole.shape, float, fetch, outer=outer)
            part = array.isel(y=rows)
            assert not asked
            np.testing.assert_array_equal(part.values, whole[rows])
            assert asked == [12]


def test_dask_tells_its_limits_and_lets_idle_workers_go():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "memory_limit": "9GB"}
    with (
        relying_on("Dask", "tvsweep._cluster.dask_internals") as internals,
        LocalCluster(**options, **local._ON_LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cores, memory = internals.machine_share()
        assert 1 <= cores <= psutil.cpu_count() and 0 < memory <= psutil.virtual_memory().total
        assert internals.memory_limit(cluster.workers[0]) == min(9e9, memory)
        assert internals.workers_joined(cluster) == 2

        def assignments():
            key = get_worker().get_current_task()
            return [internals.is_assigned(get_worker(), name) for name in (key, "another")]

        assert client.submit(assignments).result() == [True, False]
        adaptive = internals._ByDemand(cluster, interval="1h")
        adaptive.wanted = lambda: 1
        assert asyncio.run(adaptive.target()) == 1
        assert len(asyncio.run(adaptive.workers_to_close(1))) == 1
        adaptive.stop()
        workers = list(cluster.workers.values())
        internals.abandon_threads(client)
        wait_for(lambda: all(worker.status == Status.closed for worker in workers))
        assert not internals.is_assigned(workers[0], "any")


def test_dask_moves_our_stranded_tasks_and_no_others():
    with (
        relying_on("Dask", "tvsweep._cluster.dask_internals") as internals,
        cluster_of() as (_, cluster),
        Client(cluster, set_as_default=False) as client,
    ):
        loosely = {"workers": [f"tcp://{local.LOOPBACK}:1"], "allow_other_workers": True}
        ours, theirs = (client.submit(abs, -1, key=key, **loosely) for key in ("ours", "theirs"))
        wait_for(lambda: len(cluster.scheduler.unrunnable) == 2)
        cluster.scale(1)
        wait_for(lambda: cluster.scheduler.running)
        client.run_on_scheduler(internals.move_stranded, "ours", ())
        assert ours.result(PATIENCE) == 1
        # If this fails, Dask has begun to wake them itself.
        assert cluster.scheduler.tasks[theirs.key].state == "no-worker"


@pytest.mark.skipif(psutil.WINDOWS, reason="the stand-ins for Slurm are shell scripts")
def test_dask_jobqueue_submits_lists_and_cancels_a_job(tmp_path, monkeypatch):
    scripts = {"sbatch": "echo Submitted batch job 77", "scancel": f'echo "$1" >> {tmp_path}/ended'}
    for name, line in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    scheduler = {"host": local.LOOPBACK, "dashboard_address": f"{local.LOOPBACK}:0"}
    with relying_on("dask-jobqueue", "tvsweep._cluster.dask_internals") as internals:
        slurm = _cluster_class("slurm")
        assert internals.submit_program(slurm) == "sbatch"
        cluster = slurm(cores=1, memory="1GB", scheduler_options=scheduler)
        try:
            internals.submit_job(cluster)
            assert internals.job_ids(cluster) == ["77"]
        finally:
            internals.close_queue(cluster)
        assert set((tmp_path / "ended").read_text().split()) == {"77"}


def test_mlflows_pages_still_know_the_names_in_the_saved_view():
    tags = mlflow_internals.experiment_tags()
    state = json.loads(json.loads(tags.pop(mlflow_internals.VIEW_TAG))["state"])
    sweeps = json.loads(json.loads(tags.pop(mlflow_internals.SWEEPS_VIEW_TAG))["state"])
    names = {*sweeps, *tags, *tags.values(), *state, *state["compareRunCharts"][0]}
    names |= {mlflow_internals.VIEW_TAG.removesuffix(mlflow_internals.VIEW)}
    names |= set(re.findall(r"[?&](\w+)=", mlflow_internals.view_page("1")))
    with relying_on("MLflow", "tvsweep._track.mlflow_internals"):
        import_module(mlflow_internals.DATABASE_MODULE)
        migrations = import_module(mlflow_internals.MIGRATION_LOGGER)
        assert migrations._logger.name == mlflow_internals.MIGRATION_LOGGER
        for script in Path(mlflow.__file__).parent.glob("server/js/build/static/js/*.js"):
            text = script.read_bytes()
            names = {name for name in names if name.encode() not in text}
        assert not names

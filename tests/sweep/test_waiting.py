"""No sweep waits for ever: without workers or a scheduler it says why, and ends."""

import os
import subprocess
import sys
import threading
import time

import psutil
import pytest
from distributed import Client, Future, Status, get_worker

import tvsweep
from sweep.support import LAMS, PATIENCE, cluster_of, grid, python_process, wait_for
from tvsweep._cluster import jobqueue, local
from tvsweep._core.background import begin

BRIEFLY = "cluster.worker_timeout=0.3"


@pytest.fixture(autouse=True)
def eager_search(monkeypatch):
    monkeypatch.setattr("tvsweep._cluster.pool._SEARCH_SECONDS", 0.1)


def states(cluster):
    return [task.state for task in list(cluster.scheduler.tasks.values())]


def test_a_cluster_without_workers_is_given_up(sweep):
    with cluster_of() as (existing, cluster), pytest.raises(ConnectionError) as ending:
        address = cluster.scheduler_address
        sweep("stripes:8", grid(), *existing, BRIEFLY)
    assert all(word in str(ending.value) for word in (address, "worker_timeout", "same command"))


def test_a_worker_that_is_paused_for_good_is_given_up(sweep, before_each_path):
    before_each_path(lambda _: cluster.loop.add_callback(setattr, get_worker(), "status", paused))
    images, paused = ["stripes:10", "stripes:9", "stripes:8"], Status.paused
    with cluster_of({}) as (existing, cluster), pytest.raises(ConnectionError, match="memory"):
        sweep(images, grid(LAMS[:2]), *existing, BRIEFLY)


def test_a_chain_that_waits_on_a_paused_worker_moves_to_another(sweep, before_each_path):
    paused = threading.Event()

    def pause_the_first(_):
        if not paused.is_set():
            wait_for(lambda: states(cluster) == ["processing"] * 2)
            cluster.loop.add_callback(setattr, get_worker(), "status", Status.paused)
            paused.set()

    before_each_path(pause_the_first)
    with cluster_of({}) as (existing, cluster):
        run = begin(sweep, ["stripes:9", "stripes:8"], grid(LAMS[:2]), *existing)
        wait_for(lambda: run.done() or (paused.is_set() and states(cluster) == ["processing"]))
        cluster.scale(2)
        assert run.result(PATIENCE).solved == 4 and paused.is_set()


@pytest.mark.parametrize("tiles", [(), ("solver.tile=32",)], ids=["whole", "tiled"])
def test_work_meant_for_a_lost_worker_goes_to_its_successor(sweep, monkeypatch, tiles):
    """Every worker is lost just as a task is sent to one of them."""
    submit, lost = Client.submit, threading.Event()

    def to_a_lost_worker(client, *arguments, **options):
        if not lost.is_set():
            assert options["workers"] == [cluster.workers[0].address]
            cluster.scale(0)
            wait_for(lambda: not cluster.scheduler.workers)
            lost.set()
        return submit(client, *arguments, **options)

    monkeypatch.setattr(Client, "submit", to_a_lost_worker)
    monkeypatch.setattr("tvsweep._run.pending_work.solve_bytes", lambda *_, **__: 10**12)
    with cluster_of({}, {"memory_limit": 20 * 10**9}) as (existing, cluster):
        run = begin(sweep, "stripes:64", grid([0.1]), *tiles, *existing)
        wait_for(lambda: run.done() or "no-worker" in states(cluster))
        cluster.scale(1)
        assert run.result(PATIENCE).solved == 1 and lost.is_set()


def test_workers_that_never_join_are_given_up(sweep, monkeypatch):
    def spawn(*_):
        return subprocess.Popen([sys.executable, "-S", "-c", "raise SystemExit(1)"])

    monkeypatch.setattr(local.WorkerProcesses, "_spawn", spawn)
    with pytest.raises(OSError, match="processes do not start"):
        sweep("stripes:8", grid(), "cluster=local", "cluster.workers=1")


def test_losing_the_last_worker_before_its_answer_is_fetched_ends_the_run(
    sweep, monkeypatch, tmp_path
):
    fetch = Future.result

    def too_late(future):
        cluster.sync(cluster.workers[0].close)
        return fetch(future)

    monkeypatch.setattr(Future, "result", too_late)
    with cluster_of({}) as (existing, cluster), pytest.raises(ConnectionError, match="No worker"):
        sweep("stripes:8", grid(), *existing, BRIEFLY)
    assert len(tvsweep.table(tmp_path / "out")) == len(LAMS)


FORKING = """
import multiprocessing, sys, tvsweep

def run(name):
    words = ["cluster=threads", "cluster.threads=2", "tracking=none", "lam.num=2"]
    return tvsweep.run("stripes:8", words, f"{sys.argv[1]}/{name}", report=False, quiet=True).solved

first = run("parent")
with multiprocessing.get_context("fork").Pool(1) as children:
    print(first, children.apply(run, ["child"]), run("again"))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_sweeps_after_its_parent(tmp_path):
    with python_process("-c", FORKING, tmp_path, stdout=subprocess.PIPE) as process:
        assert process.communicate(timeout=PATIENCE)[0].split() == ["2"] * 3


def test_a_frozen_scheduler_is_given_up(sweep, before_each_path, monkeypatch):
    thawed = threading.Event()
    monkeypatch.setattr("tvsweep._cluster.existing._FAREWELL_SECONDS", 0.1)
    with cluster_of({}) as (existing, cluster):
        before_each_path(lambda _: cluster.loop.add_callback(thawed.wait, PATIENCE))
        try:
            with pytest.raises(ConnectionError, match=r"not answered for 3 s.*same command"):
                sweep("stripes:8", grid(), *existing, "cluster.timeout=3")
        finally:
            thawed.set()


@pytest.mark.skipif(psutil.WINDOWS, reason="the stand-ins for PBS are shell scripts")
@pytest.mark.parametrize("ending", ["lists none of this run's jobs", "qstat does not answer"])
def test_a_queue_is_waited_for_only_while_it_holds_a_job(sweep, tmp_path, monkeypatch, ending):
    listing, asked = tmp_path / "listing", tmp_path / "asked"
    listing.write_text("77.head tvsweep me 0 Q short\n")
    scripts = {
        "qsub": "echo 77.head",
        "qdel": "true",
        "qstat": f'read line < {listing}; echo "$line"; echo "$@" >> {asked}',
    }
    for name, line in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(jobqueue, "_QUERY_SECONDS", 0.1)
    has_left = threading.Event()

    def leave_the_queue():
        wait_for(asked.exists)
        time.sleep(1)  # well past the worker_timeout
        has_left.set()
        listing.write_text("771.head another 77 0 R short\n")
        if "answer" in ending:
            (tmp_path / "qstat").unlink()

    threading.Thread(target=leave_the_queue, daemon=True).start()
    queue = ("cluster=pbs", "cluster.host=127.0.0.1", "cluster.workers=1", "cluster.encrypt=false")
    with pytest.raises(ConnectionError, match=ending):
        sweep("stripes:8", grid(), *queue, BRIEFLY)
    assert has_left.is_set() and set(asked.read_text().split()) == {"77"}

"""No sweep waits for ever: without workers or a scheduler it says why, and ends."""

import threading
import time

import psutil
import pytest
from distributed import Future, Status, get_worker

import tvsweep
from sweep.support import LAMS, PATIENCE, cluster_of, grid, wait_for
from tvsweep._cluster import jobqueue

BRIEFLY = "cluster.worker_timeout=0.3"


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

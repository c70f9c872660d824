"""Sweeps on several hosts whose network fails: `make test-hosts`."""

import os
from functools import cache

import numpy as np
import pytest

import tvsweep
from hosts.lab import AWS, Lab
from solve.conic import optimum
from sweep.support import LAMS, PATIENCE, assert_agree, grid, rof_energy

pytestmark = [
    pytest.mark.hosts,
    pytest.mark.skipif("TVSWEEP_TEST_MINIO" not in os.environ, reason="run by `make test-hosts`"),
]
SWEEP = ("camera:16", "stripes:15", "mosaic:14", "model=rof", "degrade=gaussian", grid())
SAVED = 3  # solves of a chain, after which the workers of these tests first save
# The last step of a write, which comes after all of tvsweep's checks.
A_COLUMN, A_PICTURE = r"copy_object .*/(energy|records)/c\.", r"copy_object .*/u/c\."
THE_LEASE = r"delete_object .*/locks/"


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("AWS_") or name.lower().endswith("_proxy"):
                patch.delenv(name)
        for name, value in (AWS | {"HOME": str(folder)}).items():
            patch.setenv(name, value)
        patch.chdir(folder)
        yield Lab(folder, os.environ["TVSWEEP_TEST_MINIO"])


@pytest.fixture(scope="module")
def undisturbed(hosts):
    hosts.prepare()
    out = hosts.start_sweep("undisturbed", *SWEEP)
    assert hosts.finish_sweep() == 0, hosts.login.output()
    assert all(worker.notes("solves") for worker in hosts.workers)
    assert len(tvsweep.table(out)) == 3 * len(LAMS)
    return out


@pytest.fixture
def lab(hosts, undisturbed):
    hosts.prepare()
    yield hosts
    for host in hosts.hosts:
        print(f"--- {host.name}", *host.output().splitlines()[-25:], sep="\n")


@cache
def least_energy(pixels, shape, lam):
    return optimum(np.frombuffer(pixels).reshape(shape), "rof", lam)


def assert_right(out, undisturbed):
    """The table is that of the undisturbed run, and each certificate holds for its picture."""
    assert_agree(out, undisturbed)
    assert tvsweep.table(out).selected.equals(tvsweep.table(undisturbed).selected)
    for chain in tvsweep.open(out)["chains"].values():
        assert chain.attrs["state"] == "finished"
        f = chain["f"].values.astype(float)
        names = ("lam", "u", "energy", "lower_bound", "gap")
        for lam, u, stated, bound, gap in zip(*(chain[n].values for n in names), strict=True):
            energy = rof_energy(u.astype(float), f, lam)
            least = least_energy(f.tobytes(), f.shape, lam)
            assert energy == pytest.approx(stated, rel=1e-6)
            assert bound <= least * (1 + 1e-7)
            assert (energy - least) / energy <= gap + 1e-6 and gap <= 1e-4


def cut_off_and_return(lab, name, *words, **orders):
    """Two hosts are cut off as they write, and return when the third has done their chains.

    Returns the sweep, and the objects that they then changed.
    """
    lost, third = lab.workers[:2], lab.workers[2]
    third.order(**orders)
    for host, request in zip(lost, (A_COLUMN, A_PICTURE), strict=True):
        host.order(slow=SAVED, hold=request, **orders)
    lab.login.order(hold=THE_LEASE)  # the run goes on, as if it had other chains
    out = lab.start_sweep(name, *SWEEP, *words)
    lab.wait_for(lambda: all(host.notes("held") for host in lost))
    lab.network.cut(*lost)
    for host in lost:
        host.order(**orders)  # the writes set out, and are now in the hands of TCP
    lab.wait_for(lambda: lab.login.notes("held"))
    assert len(third.notes("solves")) == 3 * len(LAMS)
    newer = lab.versions(name)
    assert all(host.is_running for host in lost)
    assert lab.network.mend() > 0
    for host in lost:  # Dask closes a worker that it had given up, once its task has ended
        host.process.wait(PATIENCE)
    lab.login.order()
    assert lab.finish_sweep() == 0
    return out, {key for key, _ in lab.versions(name).items() ^ newer.items()}


def test_lost_packets_cost_only_time(lab, undisturbed):
    lab.network.lose(percent=5)
    out = lab.start_sweep("lossy", *SWEEP)
    assert lab.finish_sweep() == 0
    assert lab.network.mend() > 50
    assert_right(out, undisturbed)


@pytest.mark.parametrize("packed", [False, True])
def test_a_host_that_returns_overwrites_nothing(lab, undisturbed, packed):
    out, changed = cut_off_and_return(lab, f"cut-{packed}", f"store.packed={packed}")
    assert not changed
    assert_right(out, undisturbed)


def test_without_claims_it_would(lab, undisturbed):
    """So the test above does bring late writes to the store, and does see them."""
    _, changed = cut_off_and_return(lab, "unguarded", unguarded=True)
    assert len({key.split("/")[3] for key in changed}) == 2  # the chains of both hosts


def test_a_killed_scheduler_ends_the_run_and_the_next_one_finishes_it(lab, undisturbed):
    for host in lab.workers:
        host.order(slow=SAVED, pause=SAVED + 1)
    out = lab.start_sweep("killed", *SWEEP)
    lab.wait_for(lambda: all(list(host.home.glob("paused-*")) for host in lab.workers))
    lab.scheduler.kill()
    assert lab.finish_sweep() == 1
    assert "scheduler" in lab.login.output() and "same command" in lab.login.output()
    for host in lab.workers:
        host.order()
    for host in lab.workers:
        host.process.wait(PATIENCE)
    saved = len(tvsweep.table(out))
    assert saved == 3 * SAVED
    lab.prepare()
    lab.start_sweep("killed", *SWEEP)
    assert lab.finish_sweep() == 0
    assert sum(len(host.notes("solves")) for host in lab.workers) == 3 * len(LAMS) - saved
    assert_right(out, undisturbed)

"""What the tests of sweeps share."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from distributed import LocalCluster

import tvsweep
from tvsweep._cluster import local

LAMS = [0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2]
PATIENCE = 180  # seconds; only a broken test waits this long


def grid(lams=LAMS):
    return f"lam.values=[{','.join(map(str, lams))}]"


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return found


def chain_folder(out):
    (folder,) = [p for p in Path(out, "results.zarr/chains").iterdir() if p.is_dir()]
    return folder


def only_chain(out):
    (chain,) = tvsweep.open(out)["chains"].values()
    return chain


def assert_agree(out, reference):
    """Each energy is certified to 1e-4, and for rof that bounds the distance between the u."""
    ours, theirs = tvsweep.table(out), tvsweep.table(reference)
    assert len(ours) == len(theirs) > 0
    assert ours[["image", "lam"]].equals(theirs[["image", "lam"]])
    assert ours.converged.all()
    np.testing.assert_allclose(ours.energy, theirs.energy, rtol=1.01e-4)
    trees = tvsweep.open(out)["chains"].values(), tvsweep.open(reference)["chains"].values()
    for one, other in zip(*trees, strict=True):
        distance = np.sqrt(((one["u"] - other["u"]) ** 2).sum(("y", "x"), skipna=False))
        assert (distance <= 2.01 * np.sqrt(2 * one["lam"] * 1e-4 * one["energy"])).all()


def rof_energy(u, f, lam):
    down, across = np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])
    squares = np.atleast_3d(down**2 + across**2).sum(axis=2)
    return np.sqrt(squares).sum() + ((f - u) ** 2).sum() / (2 * lam)


def assert_certified(out):
    """Each stored energy of rof is that of the picture beside it."""
    for chain in tvsweep.open(out)["chains"].values():
        f, lams = chain["f"].values.astype(float), chain["lam"].values
        pictures = zip(chain["u"].values.astype(float), lams, strict=True)
        energies = [rof_energy(u, f, lam) for u, lam in pictures]
        np.testing.assert_allclose(energies, chain["energy"], rtol=2e-6)


@contextmanager
def cluster_of(*workers):
    """Yields the overrides that name it, and the cluster."""
    with LocalCluster(n_workers=0, processes=False, **local._ON_LOOPBACK) as cluster:
        usual = cluster.new_spec["options"] | {"nthreads": 1, "memory_limit": 0}
        for name, options in enumerate(workers):
            cluster.worker_spec[name] = cluster.new_spec | {"options": usual | options}
        cluster.scale(len(workers))
        wait_for(lambda: len(cluster.scheduler.workers) == len(workers))
        yield ("cluster=existing", f"cluster.address={cluster.scheduler_address}"), cluster


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def python_process(*arguments, env=None, **options):
    """A Python process that is ended, with its children, on leaving."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | (env or {})
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=environment, text=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    for child in psutil.Process(process.pid).children(recursive=True):
                        with suppress(psutil.NoSuchProcess):
                            child.kill()
                process.kill()


class Rig:
    """Runs `tvsweep run` as a process, with hooks.py in its workers."""

    def __init__(self, folder):
        self.folder, self.out, self.control = folder, folder / "out", folder / "control"
        self.control.mkdir()
        self.order()
        self.env = {
            "TVSWEEP_TEST_CONTROL": str(self.control),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": "['sweep.hooks']",
            "PYTHONPATH": str(Path(__file__).parents[1]),
        }

    def order(self, **script):
        (self.control / "draft").write_text(json.dumps(script))
        (self.control / "draft").replace(self.control / "script.json")

    def start(self, *words):
        arguments = ["-m", "tvsweep", "run", "--out", self.out, "--no-report", *words]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return python_process(*arguments, env=self.env, cwd=self.folder, **pipes)

    def run(self, *words):
        with self.start(*words) as process:
            return self.finish(process)

    @staticmethod
    def finish(process):
        output = process.communicate(timeout=PATIENCE)[0]
        assert "Traceback" not in output, output
        return process.returncode, output

    def paused_workers(self, driver, count=1):
        def paused():
            assert driver.poll() is None, driver.stdout.read()
            found = [int(p.name.split("-")[1]) for p in self.control.glob("paused-*")]
            return found if len(found) >= count else None

        return [psutil.Process(pid) for pid in wait_for(paused)]

    def solves(self):
        """(pid, image height, λ) of every solve so far."""
        lines = (self.control / "solves").read_text().splitlines()
        return [(int(pid), int(h), float(lam)) for pid, h, lam in map(str.split, lines)]

"""What a sweep costs beyond its solves, and what a second worker gains.

    python -m benchmarks.overhead

The same chains are timed as whole processes: bare calls of `tvsolve.path` in one process and in
two, and `tvsweep run` on one worker and on two, with metrics, store, report and a new MLflow
database. Run it on an idle machine. It writes the last table of docs/speed.md.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row

from tvsweep._cluster.pool import WORKER_ENVIRONMENT

BARE = """
import sys, tvsolve
from tvsweep._config import make_plan
from tvsweep._degrade import degrade

for chain in make_plan(sys.argv[1].split(), sys.argv[2:]).chains:
    f = degrade(chain.image.load().pixels, chain.degradation, chain.seed, chain.image.digest)
    for result in tvsolve.path(f, chain.model, chain.lams, tol=chain.tol, **chain.params):
        result.u
"""
ROUNDS = 2
IMAGES = "camera brick"
WORKLOADS = {"rof,osv,tv_l1": 4, "rof": 70}  # models, and seeds enough for a minute of solves


def run(arguments):
    """The seconds of a Python process in an empty folder. Clearing the folder is not timed."""
    environment = {k: v for k, v in os.environ.items() if k != "MLFLOW_TRACKING_URI"}
    if BARE in arguments:
        environment |= WORKER_ENVIRONMENT
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True
        )
        seconds = time.perf_counter() - started
    if done.returncode or b"warning" in done.stderr:
        sys.exit(done.stderr.decode())
    return seconds


def timed(*commands):
    """The seconds until all the commands, started together, have ended."""
    with ThreadPoolExecutor(len(commands)) as pool:
        return max(pool.map(run, commands))


def measure(models, seeds):
    overrides = [f"model={models}", "degrade=gaussian"]
    bare = ["-c", BARE, IMAGES, *overrides]
    sweep = ["-m", "tvsweep", "run", *IMAGES.split(), *overrides, f"seed=range({seeds})"]
    # Compile first, so that no timing includes it.
    run(["-m", "tvsweep", "run", "camera:32", *overrides, "tracking=none"])
    ways = []
    for count in (1, 2):
        ways.append([[*bare, f"seed=range({k},{seeds},{count})"] for k in range(count)])
        ways.append([[*sweep, f"cluster.workers={count}"]])
    rounds = [[timed(*commands) for commands in ways] for _ in range(ROUNDS)]
    whole, one, halves, two = map(statistics.median, zip(*rounds, strict=True))
    name = f"`{models}`, {len(IMAGES.split()) * seeds * len(models.split(','))} chains"
    against_bare, against_two = (f"{duration(one)} and {duration(x)}" for x in (whole, two))
    against_two += f"; two bare processes gain {whole / halves:.2f}"
    return [
        row(f"{name}: one worker over the bare solves", against_bare, one / whole, most=1.3),
        row(f"{name}: one worker over two", against_two, one / two, least=1.8),
    ]


if __name__ == "__main__":
    rows = [line for workload in WORKLOADS.items() for line in measure(*workload)]
    publish("speed.md", "overhead", HEADER, rows)

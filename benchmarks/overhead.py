"""What a sweep costs beyond its solves, and what a second worker gains.

    python -m benchmarks.overhead

The same chains are timed three ways, each as a whole process: bare calls of `tvsolve.path`, then
`tvsweep run` on one worker and on two, with metrics, store, report and a new MLflow database. Run
it on an idle machine. It writes the last table of docs/speed.md.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row

from tvsweep._cluster.pool import WORKER_ENVIRONMENT

BARE = """
import sys, tvsolve
from tvsweep._planning import make_plan
from tvsweep._degrade import degrade

for chain in make_plan(sys.argv[1].split(), sys.argv[2:]).chains:
    f = degrade(chain.image.load().pixels, chain.degradation, chain.seed, chain.image.digest)
    for result in tvsolve.path(f, chain.model, chain.lams, tol=chain.tol, **chain.params):
        result.u
"""
ROUNDS = 3
IMAGES = "camera brick"
WORKLOADS = {"rof,osv,tv_l1": 4, "rof": 70}  # models, and seeds enough for a minute of solves


def timed(arguments):
    """The seconds of a Python process, run in an empty folder."""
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


def measure(models, seeds):
    overrides = [f"model={models}", "degrade=gaussian", f"seed=range({seeds})"]
    sweep = ["-m", "tvsweep", "run", *IMAGES.split(), *overrides]
    # Compile first, so that no timing includes it.
    timed(["-m", "tvsweep", "run", "camera:32", *overrides[:2], "tracking=none"])
    commands = [["-c", BARE, IMAGES, *overrides]]
    commands += [[*sweep, f"cluster.workers={count}"] for count in (1, 2)]
    rounds = [[timed(command) for command in commands] for _ in range(ROUNDS)]
    bare, one, two = map(statistics.median, zip(*rounds, strict=True))
    name = f"`{models}`, {len(IMAGES.split()) * seeds * len(models.split(','))} chains"
    against_bare, against_two = (f"{duration(one)} and {duration(x)}" for x in (bare, two))
    return [
        row(f"{name}: one worker over the bare solves", against_bare, one / bare),
        row(f"{name}: one worker over two", against_two, one / two),
    ]


if __name__ == "__main__":
    rows = [line for workload in WORKLOADS.items() for line in measure(*workload)]
    publish("speed.md", "overhead", HEADER, rows)

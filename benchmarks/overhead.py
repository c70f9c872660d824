"""What a sweep costs beyond its solves, and what a second worker gains.

    python -m benchmarks.overhead

The same chains are timed four ways, as whole processes: bare calls of `tvsolve.path` in one process
and shared between two, then `tvsweep run` on one worker and on two, with metrics, store, report and
a new MLflow database. Run it on an idle machine. It writes a table of docs/speed.md.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.page import publish
from benchmarks.speed.measure import HEADER, duration, row

from tvsweep._cluster.pool import WORKER_ENVIRONMENT

BARE = """
import sys, tvsolve
from tvsweep._planning import make_plan
from tvsweep._core.degrade import degrade

part, parts = map(int, sys.argv[1:3])
for chain in make_plan(sys.argv[3].split(), sys.argv[4:]).chains[part::parts]:
    f = degrade(chain.image.load(), chain.degradation, chain.seed, chain.image.digest)
    for result in tvsolve.path(f, chain.model, chain.lams, tol=chain.tol, **chain.params):
        result.u
"""
SEEDS = 25  # a minute or so of solves
IMAGES = "camera brick"


def timed(*commands):
    """The seconds and the CPU seconds of Python processes side by side, in an empty folder."""
    environment = {k: v for k, v in os.environ.items() if k != "MLFLOW_TRACKING_URI"}
    if BARE in commands[0]:
        environment |= WORKER_ENVIRONMENT
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(len(commands)) as threads:
        run = partial(subprocess.run, cwd=folder, env=environment, capture_output=True)
        os.sync()
        started, before = time.perf_counter(), os.times()
        ended = list(threads.map(run, ([sys.executable, *words] for words in commands)))
        seconds = time.perf_counter() - started
    for done in ended:
        if done.returncode or b"warning" in done.stderr:
            sys.exit(done.stderr.decode())
    return seconds, sum(os.times()[2:4]) - sum(before[2:4])


def main():
    overrides = ["degrade=gaussian", f"seed=range({SEEDS})"]
    sweep = ["-m", "tvsweep", "run", *IMAGES.split(), *overrides]
    # Compile first, so that no timing includes it.
    timed(["-m", "tvsweep", "run", "camera:32", overrides[0], "tracking=none"])
    ways = []
    for count in (1, 2):
        ways.append([["-c", BARE, str(k), str(count), IMAGES, *overrides] for k in range(count)])
        ways.append([[*sweep, f"cluster.workers={count}"]])
    times = [timed(*commands) for commands in ways]
    (bare, bare_work), (one, work), (two_bare, _), (two, _) = times
    pairs = {
        "One worker over the bare solves": (one, bare),
        "One worker over two": (one, two),
        "One bare process over two": (bare, two_bare),
        "CPU time of all the sweep's processes over the bare solves'": (work, bare_work),
        "One worker over half the CPU time of its sweep, which is the limit": (one, work / 2),
    }
    rows = [row(name, f"{duration(a)} and {duration(b)}", a / b) for name, (a, b) in pairs.items()]
    publish("speed.md", "overhead", HEADER, rows)


if __name__ == "__main__":
    main()

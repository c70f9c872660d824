"""What a sweep costs beyond its solves, and what a second worker gains.

    python benchmarks/overhead.py [--seeds N]

The same chains are timed three ways, each as a whole process: bare calls of `tvsolve.path`, then
`tvsweep run` on one worker and on two, with metrics, store, report and a new MLflow database. Run
it on an idle machine.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time

BARE = """
import sys, tvsolve
from tvsweep._config import make_plan
from tvsweep._degrade import degrade

for chain in make_plan(sys.argv[1].split(), sys.argv[2:]).chains:
    f = degrade(chain.image.load().pixels, chain.degradation, chain.seed, chain.image.digest)
    for result in tvsolve.path(f, chain.model, chain.lams, tol=chain.tol, **chain.params):
        result.u
"""
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def timed(arguments, **settings):
    """The wall and CPU seconds of a Python process and its children, run in an empty folder."""
    environment = {k: v for k, v in os.environ.items() if k != "MLFLOW_TRACKING_URI"} | settings
    with tempfile.TemporaryDirectory() as folder:
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True
        )
        wall, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode or b"warning" in done.stderr:
        sys.exit(done.stderr.decode())
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--images", default="camera brick", help="512 × 512 samples")
    parser.add_argument("--models", default="rof,osv,tv_l1", help="rof alone is the hardest case")
    parser.add_argument("--seeds", type=int, default=2, help="enough for a minute of solves")
    args = parser.parse_args()
    overrides = [f"model={args.models}", "degrade=gaussian", f"seed=range({args.seeds})"]
    sweep = ["-m", "tvsweep", "run", *args.images.split(), *overrides]

    # Compile first, so that no timing includes it.
    timed(["-m", "tvsweep", "run", "camera:32", *overrides[:2], "tracking=none"])
    times = {
        "bare solves": timed(["-c", BARE, args.images, *overrides], **ONE_THREAD),
        "sweep, 1 worker": timed([*sweep, "cluster.workers=1"]),
        "sweep, 2 workers": timed([*sweep, "cluster.workers=2"]),
    }
    print(f"{'':18}{'wall s':>8}{'CPU s':>8}")
    for name, (wall, cpu) in times.items():
        print(f"{name:18}{wall:8.1f}{cpu:8.1f}")
    bare, one, two = times.values()
    print(f"sweep / bare: {one[0] / bare[0]:.2f} (target 1.3); in CPU time {one[1] / bare[1]:.2f}")
    print(f"1 worker / 2 workers: {one[0] / two[0]:.2f} (target 1.8)")
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    if bare[0] < 60:
        print("The targets are for a minute or more of solves: raise --seeds.")


if __name__ == "__main__":
    main()

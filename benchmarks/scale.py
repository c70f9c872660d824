"""How a sweep's time, files and driver grow from 10,000 solves to 100,000.

    python benchmarks/scale.py [--chains 200 2000] [OVERRIDE ...]

Each chain is 50 λ of `rof` on an 8 × 8 image, so that nearly all the cost is the pipeline's. Each
size runs in a driver process of its own, with the report and a new MLflow database.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure(chains, overrides):
    """Runs in the driver process."""
    import threading

    import numpy as np
    import psutil

    import tvsweep

    images = {f"image{n}": np.random.default_rng(n).random((8, 8)) for n in range(chains // 10)}
    settings = ["degrade=gaussian", "seed=range(10)", *overrides]
    tracker_cpu, finished = [0.0], threading.Event()

    def watch_tracker():
        while not finished.wait(0.5):
            ids = {t.native_id for t in threading.enumerate() if t.name == "tvsweep-tracker"}
            threads = psutil.Process().threads()
            tracker_cpu.extend(t.user_time + t.system_time for t in threads if t.id in ids)

    threading.Thread(target=watch_tracker, daemon=True).start()
    started = time.perf_counter()
    result = tvsweep.run(images, settings, "out", quiet=True)
    wall, driver = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF)
    finished.set()
    workers = resource.getrusage(resource.RUSAGE_CHILDREN)
    figures = {
        "solves": result.solved,
        "wall s": wall,
        "workers' CPU s": workers.ru_utime + workers.ru_stime,
        "driver's CPU s": driver.ru_utime + driver.ru_stime,
        "  of it MLflow": max(tracker_cpu),
        "driver's peak MB": driver.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        "files": sum(len(names) for _, _, names in os.walk("out")),
    }
    for name, call in (
        ("table", lambda: len(tvsweep.table("out"))),
        ("rerun", lambda: tvsweep.run(images, settings, "out", quiet=True, report=False).reused),
    ):
        started = time.perf_counter()
        assert call() == result.solved
        figures[f"{name} s"] = time.perf_counter() - started
    Path("figures.json").write_text(json.dumps(figures))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, nargs=2, default=[200, 2000])
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    parser.add_argument("overrides", nargs="*")
    args = parser.parse_args()
    if args.measure:
        measure(args.measure, args.overrides)
        return
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    runs = []
    for chains in args.chains:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, Path(__file__).resolve(), f"--measure={chains}"]
            subprocess.run([*command, *args.overrides], cwd=folder, check=True)
            runs.append(json.loads(Path(folder, "figures.json").read_text()))
    small, large = runs
    print(f"{'chains':18}{args.chains[0]:>10,}{args.chains[1]:>10,}{'ratio':>8}")
    for name in small:
        ratio = f"{large[name] / small[name]:8.1f}" if small[name] else ""
        print(f"{name:18}{small[name]:>10,.1f}{large[name]:>10,.1f}{ratio}")
    added = {name: large[name] - small[name] for name in small}
    each = 1000 / (args.chains[1] - args.chains[0])
    tracking = added["  of it MLflow"] * each
    rest = added["driver's CPU s"] * each - tracking
    print(f"One more chain costs the driver {rest:.1f} ms of CPU, and {tracking:.1f} ms in MLflow.")
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()

"""How a sweep's time, files and memory grow from 100,000 solves to 1,000,000.

    python benchmarks/scale.py [--chains 2000 20000] [--keep DIR] [OVERRIDE ...]

Each chain is 50 λ of `rof` on an 8 × 8 image, so that nearly all the cost is the pipeline's. The
sweep is packed, keeps every picture, writes its report and logs to a new MLflow database. Every
command is timed as a whole process. With --keep, the sweeps stay in DIR, and a later call only
times the commands that follow the run again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

SEEDS, LAMS = 10, 50
SAMPLING_SECONDS = 0.25
ROLES = {"tvsweep._cluster.worker": "workers", "tvsweep._track.mirror": "MLflow"}


def timed(folder, *words):
    """What a command printed, its seconds, and the CPU seconds and peak MB of each role."""
    cpu, peak, roles = {}, Counter(), {}
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        driver = psutil.Popen(
            [sys.executable, "-m", "tvsweep", *words],
            cwd=folder,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
        while True:
            with suppress(psutil.TimeoutExpired):
                code = driver.wait(SAMPLING_SECONDS)
                break
            with suppress(psutil.Error):  # one has just ended
                for process in (driver, *driver.children()):
                    role = next((ROLES[w] for w in process.cmdline() if w in ROLES), "driver")
                    roles[process.pid], cpu[process.pid] = role, sum(process.cpu_times()[:2])
                    peak[role] = max(peak[role], process.memory_info().rss / 1e6)
        seconds = time.perf_counter() - started
        output.seek(0)
        text = output.read()
    if code or "warning" in text:
        sys.exit(text)
    spent = Counter()
    for pid, role in roles.items():
        spent[role] += cpu[pid]
    return text, seconds, spent, peak


def first_run(folder, chains, words):
    (folder / "images").mkdir(parents=True)
    for n in range(chains // SEEDS):
        np.save(folder / "images" / f"image{n}.npy", np.random.default_rng(n).random((8, 8)))
    text, seconds, cpu, peak = timed(folder, *words)
    if f"{chains * LAMS:,} solves computed" not in text:
        sys.exit(text)
    files = [path for path in (folder / "results").rglob("*") if path.is_file()]
    return {
        "wall s": seconds,
        "CPU s": cpu.total(),
        **{f"  {role}": cpu[role] for role in ("workers", "driver", "MLflow")},
        "CPU ms a solve": 1000 * cpu.total() / (chains * LAMS),
        **{f"peak MB, {role}": peak[role] for role in ("driver", "MLflow")},
        "files": len(files),
        "MB of files": sum(path.stat().st_size for path in files) / 1e6,
        "load average": os.getloadavg()[1],
    }


def measure(folder, chains, overrides):
    settings = ["degrade=gaussian", f"seed=range({SEEDS})", f"lam.num={LAMS}", "store.packed=true"]
    words = ["run", "images", *settings, *overrides]
    kept = folder / "figures.json"
    if not kept.exists():
        kept.write_text(json.dumps(first_run(folder, chains, words)))
    figures = json.loads(kept.read_text())
    commands = {"status": ["status", "results"], "summary": ["summary", "results"], "rerun": words}
    for name, command in commands.items():
        text, seconds, _, peak = timed(folder, *command)
        if name == "rerun" and f"0 solves computed, {chains * LAMS:,} reused" not in text:
            sys.exit(text)
        figures |= {f"{name} s": seconds, f"{name} peak MB": peak["driver"]}
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, nargs="+", default=[2000, 20000])
    parser.add_argument("--keep", metavar="DIR")
    parser.add_argument("overrides", nargs="*")
    args = parser.parse_args()
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with tempfile.TemporaryDirectory() as temporary:
        # Compile first, so that no timing includes it.
        timed(temporary, "run", "camera:8", "degrade=gaussian", "tracking=none")
        root = Path(args.keep or temporary)
        runs = [measure(root / str(chains), chains, args.overrides) for chains in args.chains]
    print(f"{'solves':18}", *(f"{chains * LAMS:>11,}" for chains in args.chains), f"{'ratio':>7}")
    for name, first in runs[0].items():
        ratio = f"{runs[-1][name] / first:7.2f}" if first else ""
        print(f"{name:18}", *(f"{figures[name]:>11,.2f}" for figures in runs), ratio)


if __name__ == "__main__":
    main()

"""How a sweep's time, files and memory grow from 100,000 solves to 1,000,000.

    python -m benchmarks.scale [--chains 2000 20000] [--keep DIR] [OVERRIDE ...]
    python -m benchmarks.scale --cloned

Each chain is 50 λ of `rof` on an 8 × 8 image, so that nearly all the cost is the pipeline's. The
sweep is packed, keeps every picture, writes its report and logs to a new MLflow database. Every
command is timed as a whole process. With --keep, the sweeps stay in DIR, and a later call only
times the commands that follow the run again.

With --cloned, only `status` is timed, and it writes a table of docs/speed.md. Then 100 chains are
solved, and their files are copied under the names of other images until the store is large enough.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from benchmarks.page import publish

from tvsweep._store import Store, chunks

SEEDS, LAMS = 10, 50
SETTINGS = ["degrade=gaussian", f"seed=range({SEEDS})", f"lam.num={LAMS}", "store.packed=true"]
SOLVED_CHAINS = 100  # of a store that is cloned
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
    words = ["run", "images", *SETTINGS, *overrides]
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


def clone(out, chains):
    """Grow a store to so many chains, by copying those that it has."""
    store = Store.open(out)
    folder, solved = out / "results.zarr/chains", store.names()
    for number in range(len(solved), chains):
        copy, source = number // len(solved), folder / solved[number % len(solved)]
        identity = hashlib.sha256(str(number).encode()).hexdigest()[:32]
        target = (
            folder / f"copy{copy}_{source.name[: -Store.ID_LENGTH]}{identity[: Store.ID_LENGTH]}"
        )
        shutil.copytree(source, target, copy_function=shutil.copyfile)
        attrs = chunks.group_attributes((source / "zarr.json").read_bytes())
        attrs |= {"identity": identity, "image": f"copy{copy}_{attrs['image']}"}
        (target / "zarr.json").write_bytes(chunks.group_document(attrs))
    store.update(planned=dict.fromkeys(store.names(), LAMS))


def time_status(folder, sizes):
    first_run(folder, SOLVED_CHAINS, ["run", "images", *SETTINGS, "tracking=none", "--no-report"])
    columns = []
    for chains in sizes:
        out = shutil.copytree(folder / "results", folder / f"cloned{chains}")
        clone(out, chains)
        os.sync()
        time.sleep(2)  # or the last files would be too young to be noted
        runs = [timed(folder, "status", out) for _ in range(4)]
        if len({text for text, *_ in runs}) > 1 or f"{chains * LAMS:,} solves" not in runs[0][0]:
            sys.exit("\n".join(text for text, *_ in runs))
        first, *later = (seconds for _, seconds, *_ in runs)
        columns.append([f"{np.median(later):.2f} s", f"{first:.1f} s"])
    names = ["`tvsweep status`", "The same with no notes, when it reads every chain"]
    header = ["Solves", *(f"{chains * LAMS:,}" for chains in sizes)]
    publish("speed.md", "status", header, list(zip(names, *columns, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, nargs="+", default=[2000, 20000])
    parser.add_argument("--keep", metavar="DIR")
    parser.add_argument("--cloned", action="store_true")
    parser.add_argument("overrides", nargs="*")
    args = parser.parse_args()
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with tempfile.TemporaryDirectory() as temporary:
        # Compile first, so that no timing includes it.
        timed(temporary, "run", "camera:8", "degrade=gaussian", "tracking=none")
        root = Path(args.keep or temporary)
        if args.cloned:
            time_status(root, args.chains)
            return
        runs = [measure(root / str(chains), chains, args.overrides) for chains in args.chains]
    print(f"{'solves':18}", *(f"{chains * LAMS:>11,}" for chains in args.chains), f"{'ratio':>7}")
    for name, first in runs[0].items():
        ratio = f"{runs[-1][name] / first:7.2f}" if first else ""
        print(f"{name:18}", *(f"{figures[name]:>11,.2f}" for figures in runs), ratio)


if __name__ == "__main__":
    main()

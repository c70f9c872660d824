"""The working tree's solvers beside those of a commit, so that a loss of speed is seen.

    python -m benchmarks.speed.against COMMIT [MODEL ...]

Both run with this environment's libraries, each in a process of its own, and they take turns.
"""

import argparse
import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from benchmarks.page import DOCS, publish, table
from benchmarks.speed.measure import HEADER, duration, row

import tvsolve
import tvsweep

ROOT = DOCS.parent
BASELINE = "325965f"  # the commit of the manual's table
# Each model's default path is timed at every so many of its λ, and so many times.
PATHS = {"rof": (1, 15), "tv_l1": (2, 3), "tv_linf": (1, 3), "osv": (3, 3), "meyer": (3, 3)}


class MissingCommitError(Exception):
    pass


def extract_solvers(commit, folder):
    command = ["git", "-C", ROOT, "archive", "--format=zip", "--end-of-options", commit, "solvers"]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        reason = archive.stderr.decode().strip()
        raise MissingCommitError(f"Cannot read {commit} ({reason}). Fetch it, or name another.")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)


@contextlib.contextmanager
def path_timer(solvers, image):
    """A function from a model and its λ to the seconds and steps of a path, or to None."""
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, "-P", Path(__file__).with_name("timed_paths.py"), solvers, image]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | single, text=True, **pipes) as process:

        def time_path(model, lams):
            print(json.dumps([model, lams]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline() or sys.exit(f"{solvers} has failed."))

        yield time_path


def compared(model, ours, theirs):
    stride, repeats = PATHS.get(model, (1, 3))
    lams = [float(lam) for lam in tvsolve.model_info(model).default_lams()[::stride]]
    work = f"`{model}`, {len(lams)} λ"
    if not (theirs(model, lams[:3]) and ours(model, lams[:3])):  # which also compiles
        return [work, "The commit lacks this model", ""]
    pairs = [(ours(model, lams), theirs(model, lams)) for _ in range(repeats)]
    sides = (
        f"{duration(statistics.median(seconds for seconds, _ in side))} for {side[0][1]:,} steps"
        for side in zip(*pairs, strict=True)
    )
    return row(work, " against ".join(sides), statistics.median(b[0] / a[0] for a, b in pairs))


def rows_against(commit, models):
    with tempfile.TemporaryDirectory() as folder:
        extract_solvers(commit, folder)
        np.save(image := Path(folder, "camera.npy"), tvsweep.sample("camera"))
        with (
            path_timer(ROOT / "solvers", image) as ours,
            path_timer(Path(folder, "solvers"), image) as theirs,
        ):
            return [compared(model, ours, theirs) for model in models]


def main():
    try:
        publish("speed.md", "against", HEADER, rows_against(BASELINE, PATHS))
    except MissingCommitError as error:  # as in a shallow clone, whose other tables are of use
        print(error, "The table of the comparison stays as it was.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("models", nargs="*", default=PATHS, help=f"by default {', '.join(PATHS)}")
    arguments = parser.parse_args()
    print(f"The working tree against {arguments.commit}. A ratio below 1 is a loss.\n", flush=True)
    try:
        print(table(HEADER, rows_against(arguments.commit, arguments.models)))
    except (MissingCommitError, ValueError) as error:
        sys.exit(str(error))

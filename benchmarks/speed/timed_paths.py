"""Times paths for `against.py`, with the `tvsolve` in a given folder: a line of JSON for each."""

import importlib
import json
import sys
import time
from pathlib import Path

import numpy as np

solvers, f = sys.argv[1], np.load(sys.argv[2])
sys.path.insert(0, solvers)
tvsolve = importlib.import_module("tvsolve")
assert Path(tvsolve.__file__).is_relative_to(solvers), "another tvsolve was imported"


def time_path(model, lams):
    try:
        tvsolve.model_info(model)
    except ValueError:
        return None
    started = time.process_time()
    results = [(r.u, r.iterations, r.converged) for r in tvsolve.path(f, model, lams, tol=1e-3)]
    seconds, (_, steps, converged) = time.process_time() - started, zip(*results, strict=True)
    assert all(converged)
    return seconds, sum(steps)


for line in sys.stdin:
    print(json.dumps(time_path(*json.loads(line))), flush=True)

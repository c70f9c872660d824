"""A Dask preload that logs each solve on a worker, and makes chosen ones misbehave.

It obeys script.json in the folder $TVSWEEP_TEST_CONTROL. Chains are told apart by image height.
"""

import json
import os
import signal
import time
from pathlib import Path

import tvsolve
from tvsolve._tiles import work
from tvsweep._store.backend import LocalFolder

CONTROL = Path(os.environ["TVSWEEP_TEST_CONTROL"])
_scored_path, _advance, _publish = tvsolve.scored_path, work.advance, LocalFolder._publish


def script():
    return json.loads((CONTROL / "script.json").read_text())


def _logged():
    return len(log.read_text().splitlines()) if (log := CONTROL / "solves").exists() else 0


def scored_path(f, *args, **options):
    height = f.shape[0]
    for count, (result, metrics) in enumerate(_scored_path(f, *args, **options), 1):
        orders = script()
        if orders.get("die") == height:
            os.kill(os.getpid(), signal.SIGKILL)
        if orders.get("raise") == height and count == 3:
            raise ArithmeticError("scripted fault")
        if orders.get("slow") == count:
            time.sleep(5.1)  # saved at once, with all before it, however slow the store has been
        is_due = "after" not in orders or _logged() >= orders["after"]
        if orders.get("pause") == count and is_due:
            (CONTROL / f"paused-{os.getpid()}").touch()
            while script().get("pause"):
                time.sleep(0.05)
        with (CONTROL / "solves").open("a") as log:
            log.write(f"{os.getpid()} {height} {result.lam!r}\n")
        yield result, metrics


def advance(whole, tile, order, *arrays):
    """Tiles are told apart by their number, and rounds by the steps before them."""
    orders = script()
    if orders.get("pause_tile") == tile and order.lam == orders["lam"] and order.done:
        (CONTROL / f"paused-{os.getpid()}").touch()
        while script().get("pause_tile") is not None:
            time.sleep(0.05)
    if orders.get("die_tile") in (tile, "every"):
        (CONTROL / f"died-{os.getpid()}").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    result = _advance(whole, tile, order, *arrays)
    with (CONTROL / "tiles").open("a") as log:
        log.write(f"{order.lam!r} {order.done} {tile}\n")
    return result


def publish(self, staged, key):
    """Die between one column and the next, the second time that a chain's records are saved."""
    if script().get("die_writing") and "/corr/c." in key and self.get(key) is not None:
        os.kill(os.getpid(), signal.SIGKILL)
    return _publish(self, staged, key)


tvsolve.scored_path, work.advance, LocalFolder._publish = scored_path, advance, publish

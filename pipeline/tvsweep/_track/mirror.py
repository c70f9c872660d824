"""The end of tracking that talks to MLflow, in the driver's own process or in another.

MLflow's client spends its time in Python. In the driver it holds the GIL, which Dask's scheduler
must wait for after every message. So a big sweep gives it a process, which runs this module.
"""

from __future__ import annotations

import gc
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tvsweep._track import client
from tvsweep._track.mlflow_internals import DATABASE_MODULE

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from tvsweep._core.settings import TrackingConfig
    from tvsweep._track.content import ParentRunContent, Totals
    from tvsweep._track.runs import SweepRuns


class Mirror:
    """The MLflow side of tracking. Call `connect`, then `open`, then the methods of `SweepRuns`."""

    _client: MlflowClient
    _experiment: str
    _runs: SweepRuns

    def connect(self, uri: str, experiment: str) -> None:
        self._client = client.connect(uri)
        self._experiment = client.experiment_id(self._client, uri, experiment)

    def open(self, location: str, config: TrackingConfig) -> None:
        from tvsweep._store import Store
        from tvsweep._track.runs import SweepRuns

        self._runs = SweepRuns(self._client, self._experiment, Store.open(location), config)

    def log(self, name: str) -> None:
        self._runs.log(name)

    def unchecked(self, overview: ParentRunContent) -> list[str] | None:
        return self._runs.unchecked(overview)

    def finish(self, overview: ParentRunContent, totals: Totals | None) -> None:
        self._runs.finish(overview, totals)

    def close(self, status: str) -> None:
        self._runs.close(status)


class MirrorProcess:
    """A proxy for a `Mirror` in another process.

    That process ends when its standard input closes, so it does not outlive a killed driver.
    """

    def __init__(self) -> None:
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the driver, which then closes the runs
        )

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return lambda *arguments: self._call(method, arguments)

    def kill(self) -> None:
        """End the process, from any thread. A call that is waiting then fails."""
        self._process.kill()
        self._process.wait()

    def release(self) -> None:
        """End the process and close its pipes, from the thread that makes the calls."""
        self.kill()
        with suppress(OSError), self._process:  # closes the pipes
            pass

    def _call(self, method: str, arguments: tuple[object, ...]) -> object:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        try:
            pickle.dump((method, arguments), requests)
            requests.flush()
            error, value = pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise RuntimeError("the process that logs to it has died") from None
        if error is not None:
            raise RuntimeError(error)
        return value


def _serve() -> None:
    # A queue signals every process of a job, and the driver still needs this one.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # Whatever a library prints must stay out of the replies.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    mirror = Mirror()
    gc.disable()  # MLflow's imports make a million objects that all stay
    with suppress(Exception):  # while the driver surveys the store; `connect` reports a failure
        client.import_client()
        if not client.is_server(client.tracking_uri()):
            import_module(DATABASE_MODULE)
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            try:
                reply = None, getattr(mirror, method)(*arguments)
            except Exception as error:
                reply = str(error), None  # type: ignore[assignment]
            pickle.dump(reply, replies)
            replies.flush()
            if not gc.isenabled():
                gc.freeze()
                gc.enable()
    os._exit(0)


if __name__ == "__main__":
    _serve()

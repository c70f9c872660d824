"""Serving MLflow's own interface on loopback."""

from __future__ import annotations

import http.client
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser
from contextlib import closing, suppress

import psutil

from tvsweep._core.errors import InputError
from tvsweep._track import client
from tvsweep._track.mlflow_internals import SWEEPS_VIEW, SWEEPS_VIEW_TAG, VIEW, VIEW_TAG, view_page

_HOST = "127.0.0.1"
_USUAL_PORT = 5000
# With these it starts in a third of the time, and takes a fifth of the memory.
_LIGHT = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_ENABLE_AI_GATEWAY": "false"}


def serve(port: int | None, *, browser: bool) -> int:
    """Serve MLflow's pages until interrupted."""
    uri = client.tracking_uri()
    if client.is_server(uri):
        _announce(uri, browser=browser)
        return 0
    if (path := client.sqlite_file(uri)) is not None and not path.exists():
        raise InputError(
            f"There is no {path}. Go to the folder where the sweep was started, "
            "or log it here with `tvsweep track DIR`."
        )
    port = _free_port(port)
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--no-serve-artifacts"]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1"]
    # Not as an argument, where other users could read a password.
    environment = client.DEFAULTS | _LIGHT | dict(os.environ) | {"MLFLOW_BACKEND_STORE_URI": uri}
    print("Starting MLflow. Ctrl-C stops it.", file=sys.stderr)
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        server = psutil.Popen(command, env=environment, stdout=log, stderr=subprocess.STDOUT)
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.2)
            if server.poll() is None:
                _announce(_first_page(port), browser=browser)
            server.wait()
        finally:
            _stop(server)
        log.seek(0)
        print("MLflow stopped:", *log.readlines()[-10:], sep="\n", file=sys.stderr)
    return 1


def _first_page(port: int) -> str:
    """The sweeps of the newest experiment that has any, or else the list of experiments."""
    page = f"http://{_HOST}:{port}/#/experiments"
    connection = http.client.HTTPConnection(_HOST, port, timeout=60)
    with closing(connection), suppress(OSError, ValueError, http.client.HTTPException):
        connection.request("GET", "/api/2.0/mlflow/experiments/search?max_results=1000")
        for experiment in json.load(connection.getresponse()).get("experiments", []):
            if VIEW_TAG in (tags := {tag["key"] for tag in experiment.get("tags", [])}):
                view = SWEEPS_VIEW if SWEEPS_VIEW_TAG in tags else VIEW
                return f"{page}/{view_page(experiment['experiment_id'], view)}"
    return page


def _announce(url: str, *, browser: bool) -> None:
    print(client.without_password(url), flush=True)
    # Without a display, a text browser would take over the terminal.
    if browser and (sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)):
        webbrowser.open(url)


def _free_port(asked: int | None) -> int:
    for port in (_USUAL_PORT, 0) if asked is None else (asked,):
        with suppress(OSError, OverflowError), socket.create_server((_HOST, port)) as probe:
            return probe.getsockname()[1]
    raise InputError(f"Port {asked} cannot be used. Choose another with --port.")


def _answers(port: int) -> bool:
    with suppress(OSError), socket.create_connection((_HOST, port), timeout=1):
        return True
    return False


def _stop(server: psutil.Popen) -> None:
    """Stop a server with its children, to which `mlflow server` leaves the serving."""
    with suppress(psutil.NoSuchProcess):
        alive = [*server.children(recursive=True), server]
        for stop in (psutil.Process.terminate, psutil.Process.kill):
            for process in alive:
                with suppress(psutil.NoSuchProcess):
                    stop(process)
            alive = psutil.wait_procs(alive, timeout=5)[1]

"""The commands that serve a sweep to a browser or to MLflow: `view`, `ui` and `track`."""

import argparse
import os
import socket
import sys
import tempfile
import threading
import time
import webbrowser
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from tvsweep._core.errors import InputError

_VIEW_EPILOG = """\
The page reads the store as you look, so it has every chain, λ and pixel. It changes nothing. The
server listens on this machine alone, and answers only to the token in the address that it prints.

examples:
  tvsweep view results
  tvsweep view results --port 8642 --no-browser    # then: ssh -L 8642:127.0.0.1:8642 HOST"""
_LAST_PORT = 65535
# A run takes some seconds to import and to plan, before it makes its folder.
_START_SECONDS, _LOOK_SECONDS = 20.0, 0.25


def add_view_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _VIEW_EPILOG
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument(
        "--port", type=int, metavar="N", help="default: 8642, or any free one if that is taken"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def view_command(args: argparse.Namespace) -> int:
    from tvsweep._report.server import serving

    if not 0 <= (args.port or 0) <= _LAST_PORT:
        raise InputError(f"--port {args.port} will not do. Give a number up to {_LAST_PORT}.")
    _wait_for_sweep(args.sweep)
    with (
        serving(args.sweep, args.port) as url,
        tempfile.TemporaryDirectory() as private,
        suppress(KeyboardInterrupt),
    ):
        port = urlsplit(url).port
        print(url, flush=True)
        print(
            f"From another machine, first run: ssh -L {port}:127.0.0.1:{port} "
            f"{socket.gethostname()}\nPress Ctrl-C to stop.",
            file=sys.stderr,
        )
        if not args.no_browser and _has_screen():
            _open_browser(url, Path(private))
        while True:
            time.sleep(1)
    return 0


def _wait_for_sweep(out: str) -> None:
    """Give a run that has just started the time to make its store, in a new or empty folder."""
    from tvsweep._store import Store

    deadline, has_said = time.monotonic() + _START_SECONDS, False
    while True:
        with suppress(InputError):
            Store.open(out)
            return
        try:
            store = Store.for_run(out)
        except InputError:
            return
        is_new = Store.RESULTS not in store.file_names("")
        if not (store.running_driver() or (is_new and time.monotonic() < deadline)):
            return
        if not has_said:
            print(
                f"{out} holds no sweep yet. Waiting {_START_SECONDS:g} s for a run to start there.",
                file=sys.stderr,
            )
            has_said = True
        time.sleep(_LOOK_SECONDS)


def _has_screen() -> bool:
    """Whether there is a display. Without one, a text browser would take over the terminal."""
    return sys.platform in ("darwin", "win32") or bool(
        os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}
    )


def _open_browser(url: str, private: Path) -> None:
    """Open the URL through a private file, since others can see a browser's command line."""
    forward = private / "view.html"
    forward.write_text(f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={url}">')
    threading.Thread(target=webbrowser.open, args=(forward.as_uri(),), daemon=True).start()


def add_ui_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It shows MLFLOW_TRACKING_URI, or else mlflow.db in the working folder."
    parser.add_argument("--port", type=int, help="on 127.0.0.1 (default: 5000, or any free one)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def ui_command(args: argparse.Namespace) -> int:
    from tvsweep._track.ui import serve

    return serve(args.port, browser=not args.no_browser)


def add_track_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It logs to MLFLOW_TRACKING_URI, or else to mlflow.db in the working folder."
    parser.add_argument("out", metavar="DIR", help="the sweep's folder")
    parser.add_argument("--experiment", metavar="NAME", help="default: the sweep's own")


def track_command(args: argparse.Namespace) -> int:
    from tvsweep._core.settings import TrackingConfig
    from tvsweep._store import Store
    from tvsweep._track.tracker import track_store

    store = Store.open(args.out)
    if driver := store.running_driver():
        raise InputError(f"A run is still writing to {args.out} ({driver}). Track it afterwards.")
    config = TrackingConfig(**store.metadata.tracking)
    config.enabled, config.experiment = True, args.experiment or config.experiment
    tracker = track_store(store, config)
    print(tracker.describe(), file=sys.stderr if tracker.error else sys.stdout)
    return 1 if tracker.error else 0

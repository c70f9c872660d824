"""`tvsweep track`."""

import argparse
import sys

from tvsweep._errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It logs to MLFLOW_TRACKING_URI, or else to mlflow.db in the working folder."
    parser.add_argument("out", metavar="DIR", help="the sweep's folder")
    parser.add_argument("--experiment", metavar="NAME", help="default: the sweep's own")


def main(args: argparse.Namespace) -> int:
    from tvsweep._store import open_store
    from tvsweep._store.lock import running_driver
    from tvsweep._track.schema import TrackingConfig
    from tvsweep._track.tracker import Tracker

    store = open_store(args.out)
    if driver := running_driver(store.folder):
        raise InputError(f"A run is still writing to {args.out} ({driver}). Track it afterwards.")
    config = TrackingConfig(**store.attrs["tracking"])
    config.enabled, config.experiment = True, args.experiment or config.experiment
    with Tracker(store, config, len(store.attrs["planned"])) as tracker:
        tracker.start()
        # Each is checked against MLflow, so that a run which was deleted there comes back.
        tracker.log(store.names())
        tracker.finish(list(store.chains()))
    print(tracker.describe(), file=sys.stderr if tracker.error else sys.stdout)
    return 1 if tracker.error else 0

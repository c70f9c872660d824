"""`tvsweep ui`."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It shows MLFLOW_TRACKING_URI, or else mlflow.db in the working folder."
    parser.add_argument("--port", type=int, help="on 127.0.0.1 (default: 5000, or any free one)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def main(args: argparse.Namespace) -> int:
    from tvsweep._track.ui import serve

    return serve(args.port, browser=not args.no_browser)

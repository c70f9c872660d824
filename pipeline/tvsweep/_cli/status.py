"""`tvsweep status`."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", metavar="DIR", help="the sweep's folder")
    parser.add_argument(
        "--all", action="store_true", help="list every chain, and each failure's traceback"
    )


def main(args: argparse.Namespace) -> int:
    from tvsweep._run.status import describe_status
    from tvsweep._store import open_store

    print(describe_status(open_store(args.out), full=args.all))
    return 0

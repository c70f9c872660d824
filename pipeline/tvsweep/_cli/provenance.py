"""The commands that check a sweep, make it again, and clear it out: `verify`, `replay`, `prune`."""

from __future__ import annotations

import argparse

from tvsweep._core.text import plural

_MOST_LINES = 200
_VERIFY_EPILOG = """\
It reads every array, checks the inputs against their digests, and computes the metrics and
energies again in plain NumPy, on the sweep's own cluster. It changes no result. The exit code is 1
if it finds a fault, and the next `tvsweep run` then mends what it found.

examples:
  tvsweep verify results
  tvsweep verify results cluster=local --plugin mine.py"""
_REPLAY_EPILOG = """\
Every row is solved again as it was stored, whichever commands made it. NEW/replay.csv says how far
each differs. The exit code is 1 if a row was not made, or does not agree.

example:
  tvsweep replay results --out again --inputs /data/photos --plugin mine.py"""


def _add_common_arguments(parser: argparse.ArgumentParser, plugin_help: str) -> None:
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument("overrides", nargs="*", metavar="OVERRIDE", help="such as cluster=slurm")
    parser.add_argument("--plugin", action="append", default=[], metavar="FILE", help=plugin_help)


def add_verify_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _VERIFY_EPILOG
    _add_common_arguments(parser, "check that this code is the sweep's, and check its metrics too")


def verify_command(args: argparse.Namespace) -> int:
    from tvsweep._run.verify import verify

    found = verify(args.sweep, args.overrides, args.plugin)
    more = (
        [f"... and {len(found.faults) - _MOST_LINES:,} more."] if found.faults[_MOST_LINES:] else []
    )
    verdict = "Every result is whole, current and true to its certificate."
    if found.faults:
        verdict = f"FAILED: {plural(len(found.faults), 'fault')}. Run the sweep again to mend it."
    print(*found.faults[:_MOST_LINES], *more, *found.remarks, verdict, sep="\n")
    return 1 if found.faults else 0


def add_replay_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _REPLAY_EPILOG
    _add_common_arguments(parser, "a Python file that registers the sweep's models or metrics")
    parser.add_argument("--out", required=True, metavar="NEW", help="a new or empty folder")
    parser.add_argument(
        "--inputs",
        action="append",
        default=[],
        metavar="FOLDER",
        help="where to look for images that have moved",
    )


def replay_command(args: argparse.Namespace) -> int:
    from tvsweep._run.replay import TABLE, describe_replay, replay

    table = replay(args.sweep, args.out, args.inputs, args.overrides, args.plugin)
    print(f"{describe_replay(table)} Each is in {args.out.rstrip('/')}/{TABLE}.")
    return 0 if (table["verdict"] == "agrees").all() else 1


def add_prune_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument("--dry-run", action="store_true", help="only say what would be deleted")


def prune_command(args: argparse.Namespace) -> int:
    from tvsweep._planning.capacity import size_text
    from tvsweep._run.currency import prune

    names, size = prune(args.sweep, dry_run=args.dry_run)
    done = (
        f"{'Would delete' if args.dry_run else 'Deleted'} {plural(len(names), 'superseded chain')}"
    )
    print(
        *names[:_MOST_LINES],
        f"{done}, and {size_text(size)} in all." if size else "Nothing is superseded.",
        sep="\n",
    )
    return 0

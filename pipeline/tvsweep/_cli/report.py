"""`tvsweep report`."""

import argparse
import errno
import math

from tvsweep._errors import InputError

_EPILOG = """\
The page is one file that works offline. It can be built while the sweep is running.

examples:
  tvsweep report results
  tvsweep report results --only image=cat.png --only model=rof,osv --out cat.html"""
# Someone who asks for the report can wait longer for its pictures than a sweep should.
_SECONDS_A_MEGABYTE = 2.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument("--out", metavar="FILE", help="default: report.html in DIR")
    add_filter(parser)
    parser.add_argument(
        "--size", type=float, default=15.0, metavar="MB", help="the most it may take (default: 15)"
    )


def add_filter(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="keep the chains with this image, model, degrade.sigma...; takes a,b and globs",
    )


def parse_filter(words: list[str]) -> dict[str, list[str]]:
    only: dict[str, list[str]] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"--only {word} has no key. Write, say, --only image={word}.")
        only.setdefault(key, []).append(value)
    return only


def main(args: argparse.Namespace) -> int:
    from tvsweep._report.build import FEWEST_MEGABYTES, build_report
    from tvsweep._report.page import MEGABYTE, save_page
    from tvsweep._store import open_store
    from tvsweep._store.root import REPORT

    if not FEWEST_MEGABYTES <= args.size < math.inf:
        raise InputError(f"--size {args.size:g} will not do. Give {FEWEST_MEGABYTES:g} MB or more.")
    store = open_store(args.sweep)
    seconds = _SECONDS_A_MEGABYTE * args.size
    page = build_report(store, only=parse_filter(args.only), megabytes=args.size, seconds=seconds)
    if args.out is not None:
        where = str(save_page(page, args.out))
    else:
        where = f"{store.folder.location}/{REPORT}"
        try:
            store.folder.put(REPORT, page)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EROFS:
                raise
            raise InputError(f"{where} cannot be written. Give --out another file.") from None
    print(f"Report: {where} ({len(page) / MEGABYTE:.1f} MB)")
    return 0

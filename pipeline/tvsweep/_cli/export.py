"""`tvsweep export`."""

import argparse
import sys

from tvsweep._cli.report import add_filter, parse_filter
from tvsweep._errors import InputError

_EPILOG = """\
Writes table.csv (every solve), selected.csv (the selected ones), and under images/ each chain's
f, u and v at its selected λ, as a PNG to look at and a float TIFF to compute with.

examples:
  tvsweep export results
  tvsweep export results --out paper --format parquet --only model=osv
  tvsweep export results --like-input            # in the inputs' own formats and units
  tvsweep export results --out solves.csv        # the table alone"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument(
        "--out", metavar="PATH", help="a folder (default: DIR/export), or a .csv or .parquet file"
    )
    parser.add_argument("--format", choices=("csv", "parquet"), help="default: csv")
    parser.add_argument("--no-images", action="store_true", help="write the tables only")
    add_like_input(parser)
    add_filter(parser)


def add_like_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--like-input",
        action="store_true",
        help="write the floats in the input's format, units, axes, spacing and place",
    )


def main(args: argparse.Namespace) -> int:
    from tvsweep._export import export

    if args.like_input and args.no_images:
        raise InputError("--like-input writes images.\nLeave out --no-images.")
    done = export(
        args.sweep,
        args.out,
        args.format,
        images=not args.no_images,
        like_input=args.like_input,
        only=parse_filter(args.only),
    )
    print("\n".join(done.lines))
    for message in done.damaged:
        print(f"error: {message}", file=sys.stderr)
    return 1 if done.damaged else 0

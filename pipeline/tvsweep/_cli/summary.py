"""`tvsweep summary`."""

import argparse
import sys

from tvsweep._cli.report import add_filter, parse_filter

_EPILOG = """\
There is a row for each degradation, model and set of parameters. It gives the metric's mean over
the images: at the selected λ, at each image's best λ, and at the one λ that is best for them all.

examples:
  tvsweep summary results
  tvsweep summary results --metric ssim --format latex > table.tex"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument(
        "--metric", metavar="NAME", help="a column of the table (default: psnr, where it is known)"
    )
    parser.add_argument(
        "--format", choices=("md", "csv", "latex"), default="md", help="default: md"
    )
    add_filter(parser)


def main(args: argparse.Namespace) -> int:
    from tvsweep._results import formats
    from tvsweep._results.entries import describe, pick
    from tvsweep._results.summary import main_metrics, summarise
    from tvsweep._store import open_store

    entries = pick(describe(open_store(args.sweep).chains()), parse_filter(args.only))
    found = summarise(entries, args.metric or [*main_metrics(entries), "psnr"][0])
    if args.format == "csv":
        from tvsweep._results.frame import as_frame
        from tvsweep._results.spreadsheet import csv_text

        print(csv_text(as_frame(found)), end="")
        for caveat in formats.caveats(found):
            print(f"note: {caveat}", file=sys.stderr)
    else:
        write = formats.as_latex if args.format == "latex" else formats.as_markdown
        print(write(formats.tabulate(found)))
    return 0

"""`tvsweep compare`."""

import argparse

_EPILOG = """\
The first sweep is the baseline. Results are paired by image, degradation and seed.

example:
  tvsweep run photos/ --out rof model=rof degrade=gaussian seed=0,1,2 select=psnr
  tvsweep run photos/ --out osv model=osv degrade=gaussian seed=0,1,2 select=psnr
  tvsweep compare rof osv"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("sweeps", nargs="+", metavar="DIR", help="two sweeps' folders, or more")
    parser.add_argument(
        "--out", default="compare.html", metavar="FILE", help="the page (default: compare.html)"
    )


def main(args: argparse.Namespace) -> int:
    from tvsweep._compare.comparison import make_comparison
    from tvsweep._compare.views import as_page, as_text
    from tvsweep._report.page import save_page

    comparison = make_comparison(args.sweeps)
    path = save_page(as_page(comparison), args.out)
    print(f"{as_text(comparison)}\n\nPage: {path}")
    return 0

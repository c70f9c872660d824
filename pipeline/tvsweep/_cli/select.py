"""`tvsweep select`."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  tvsweep select results discrepancy --sigma 0.05"
    parser.add_argument("out", metavar="DIR", help="the sweep's folder")
    parser.add_argument("rule", metavar="RULE", help="as for select= in `tvsweep run`")
    parser.add_argument("--prominence", type=float, metavar="X", help="for corr_min")
    parser.add_argument("--sigma", type=float, metavar="X", help="for discrepancy")
    parser.add_argument("--norm", type=float, metavar="X", help="for match_norm")
    parser.add_argument("--metric", metavar="NAME", help="for best")


def main(args: argparse.Namespace) -> int:
    from tvsweep._run.reselect import select
    from tvsweep._run.status import describe_selections
    from tvsweep._store import open_store

    settings = {key: getattr(args, key) for key in ("prominence", "sigma", "norm", "metric")}
    select(args.out, args.rule, **settings)
    print("\n".join(describe_selections(list(open_store(args.out).chains()))))
    return 0

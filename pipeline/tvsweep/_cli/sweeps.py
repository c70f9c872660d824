"""The commands that run a sweep, and that write its tables, pictures and pages."""

import argparse
import errno
import math
import sys
from contextlib import suppress

from tvsweep._core.errors import InputError

_RUN_EPILOG = """\
overrides (a,b and range() sweep; docs/configuration.md lists them all):
  model=rof,osv  model.PARAM=X          degrade=gaussian  degrade.PARAM=X  seed=0,1
  lam.values=[0.05,0.1]                 lam.start=X lam.stop=X lam.num=N
  solver.method=NAME  solver.tol=X      select=RULE  store.arrays=all|selected|none
  cluster=local|existing|slurm|cuda     cluster.workers=N  cluster.address=URL
  select=best select.metric=NAME        bounds=[0,1]  tv_weight=FILE
  image.scale=auto  image.volume=true   tracking=none  experiment=NAME
  'model.PARAM=interval(0.5,4)'         tune.trials=30  tune.test=GLOB  solver.trace=true

Running the same command again computes only what is missing.

examples:
  tvsweep run photos/ --out noise model=rof,osv degrade=gaussian degrade.sigma=0.05,0.1
  tvsweep run noisy/ --reference clean/ --plugin mine.py model=rof,nl_means select=psnr"""

_SUMMARY_EPILOG = """\
There is a row for each degradation, model and set of parameters. It gives the metric's mean over
the images: at the selected λ, at each image's best λ, and at the one λ that is best for them all.

examples:
  tvsweep summary results
  tvsweep summary results --tuned
  tvsweep summary results --metric ssim --format latex > table.tex"""

_COMPARE_EPILOG = """\
The first sweep is the baseline. Results are paired by image, degradation and seed.

example:
  tvsweep run photos/ --out rof model=rof degrade=gaussian seed=0,1,2 select=psnr
  tvsweep run photos/ --out osv model=osv degrade=gaussian seed=0,1,2 select=psnr
  tvsweep compare rof osv"""

_REPORT_EPILOG = """\
The page is one file that works offline. It can be built while the sweep is running.

examples:
  tvsweep report results
  tvsweep report results --only image=cat.png --only model=rof,osv --out cat.html"""
# Someone who asks for the report can wait longer for its pictures than a sweep should.
_SECONDS_A_MEGABYTE = 2.0

_EXPORT_EPILOG = """\
Writes table.csv (every solve), selected.csv (the selected ones), and under images/ each chain's
f, u and v at its selected λ, as a PNG to look at and a float TIFF to compute with.

examples:
  tvsweep export results
  tvsweep export results --out paper --format parquet --only model=osv
  tvsweep export results --like-input            # in the inputs' own formats and units
  tvsweep export results --lam 0.12              # at a λ of your own choice
  tvsweep export results --out solves.csv        # the table alone"""


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _RUN_EPILOG
    parser.add_argument(
        "words",
        nargs="*",
        metavar="IMAGE|OVERRIDE",
        help="files, folders, globs or sample names, and KEY=VALUE overrides",
    )
    parser.add_argument(
        "--out", default="results", metavar="DIR", help="a folder or s3:// URL (default: results)"
    )
    parser.add_argument("--config", metavar="FILE", help="a YAML file of settings")
    parser.add_argument(
        "--reference",
        action="append",
        metavar="PATH",
        help="a folder, glob or file of clean images, paired by name (may be repeated)",
    )
    parser.add_argument(
        "--plugin",
        action="append",
        metavar="FILE",
        help="a Python file that registers models, filters or metrics (may be repeated)",
    )
    parser.add_argument("--dry-run", action="store_true", help="print the plan and stop")
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")
    # Hydra's users type this from habit. Here every run may sweep.
    parser.add_argument("-m", "--multirun", action="store_true", help=argparse.SUPPRESS)


def run_command(args: argparse.Namespace) -> int:
    from tvsweep._config.overrides import split_arguments
    from tvsweep._planning import describe_plan, make_plan, naming_plugins
    from tvsweep._run.driver import execute
    from tvsweep._run.progress import Progress

    images, overrides = split_arguments(args.words)
    with naming_plugins(args.out):
        plan = make_plan(
            images,
            overrides,
            args.config,
            references=args.reference,
            plugins=args.plugin,
            out=args.out,
        )
    if args.dry_run:
        print(describe_plan(plan))
        return 0
    progress = Progress(quiet=False)
    for warning in plan.warnings:
        progress.note(f"warning: {warning}")
    return 1 if execute(plan, args.out, progress, report=not args.no_report).failures else 0


def add_status_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", metavar="DIR", help="the sweep's folder")
    parser.add_argument(
        "--all", action="store_true", help="list every chain, and each failure's traceback"
    )


def status_command(args: argparse.Namespace) -> int:
    from tvsweep._results.status import describe_status
    from tvsweep._store import Store

    print(describe_status(Store.open(args.out), full=args.all))
    return 0


def add_select_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "examples:\n  tvsweep select results discrepancy --sigma 0.05\n"
        "  tvsweep select results --lam 0.12 --image cat.png --model rof"
    )
    parser.add_argument("out", metavar="DIR", help="the sweep's folder")
    parser.add_argument("rule", nargs="?", metavar="RULE", help="as for select= in `tvsweep run`")
    parser.add_argument("--lam", type=float, metavar="X", help="choose the nearest stored λ")
    parser.add_argument("--image", metavar="NAME", help="change only this image's chains")
    parser.add_argument("--model", metavar="NAME", help="change only this model's chains")
    add_filter(parser)
    parser.add_argument("--prominence", type=float, metavar="X", help="for corr_min")
    parser.add_argument("--sigma", type=float, metavar="X", help="for discrepancy")
    parser.add_argument("--norm", type=float, metavar="X", help="for match_norm")
    parser.add_argument("--metric", metavar="NAME", help="for best")


def select_command(args: argparse.Namespace) -> int:
    from tvsweep._results.health import Health, describe_selections
    from tvsweep._run.selection import select
    from tvsweep._store import Store

    settings = {key: getattr(args, key) for key in ("prominence", "sigma", "norm", "metric")}
    named = [f"{key}={name}" for key in ("image", "model") if (name := getattr(args, key))]
    rule, lam = args.rule, args.lam
    if rule and lam is None:
        with suppress(ValueError):  # a number in the place of the rule
            lam, rule = float(args.rule), None
    select(args.out, rule, lam=lam, only=parse_filter([*args.only, *named]), **settings)
    store = Store.open(args.out)
    print("\n".join(describe_selections(Health(store, store.chains()))))
    return 0


def add_summary_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _SUMMARY_EPILOG
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument(
        "--metric", metavar="NAME", help="a column of the table (default: psnr, where it is known)"
    )
    parser.add_argument(
        "--format", choices=("md", "csv", "latex"), default="md", help="default: md"
    )
    parser.add_argument(
        "--tuned",
        action="store_true",
        help="a row for each method at its best parameters, scored on held-out images",
    )
    add_filter(parser)


def summary_command(args: argparse.Namespace) -> int:
    from tvsweep._results import summary_text
    from tvsweep._results.entries import describe, pick
    from tvsweep._results.summary import main_metrics, summarise
    from tvsweep._results.tuned import tune, tuned_metric
    from tvsweep._results.tuned_text import tabulate_tuned
    from tvsweep._store import Store

    store = Store.open(args.sweep)
    entries, sweep = pick(describe(store.chains()), parse_filter(args.only)), store.metadata
    name = args.metric or (args.tuned and tuned_metric(entries, sweep))
    found = summarise(entries, name or [*main_metrics(entries), "psnr"][0])
    if args.format == "csv":
        from tvsweep._results.summary_frame import frame_and_caveats
        from tvsweep._results.table import csv_text

        frame, caveats = frame_and_caveats(found, sweep if args.tuned else None)
        print(csv_text(frame), end="")
        for caveat in caveats:
            print(f"note: {caveat}", file=sys.stderr)
    else:
        write = summary_text.as_latex if args.format == "latex" else summary_text.as_markdown
        table = tabulate_tuned(tune(found, sweep)) if args.tuned else summary_text.tabulate(found)
        print(write(table))
    return 0


def add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _COMPARE_EPILOG
    parser.add_argument("sweeps", nargs="+", metavar="DIR", help="two sweeps' folders, or more")
    parser.add_argument(
        "--out", default="compare.html", metavar="FILE", help="the page (default: compare.html)"
    )


def compare_command(args: argparse.Namespace) -> int:
    from tvsweep._report.comparison import as_page, as_text
    from tvsweep._report.page import save_page
    from tvsweep._results.compare import make_comparison

    comparison = make_comparison(args.sweeps)
    path = save_page(as_page(comparison), args.out)
    print(f"{as_text(comparison)}\n\nPage: {path}")
    return 0


def add_report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _REPORT_EPILOG
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="default: DIR/report.html, or with --only DIR/report-only.html",
    )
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


def report_command(args: argparse.Namespace) -> int:
    from tvsweep._report.build import FEWEST_MEGABYTES, build_report
    from tvsweep._report.page import MEGABYTE, save_page
    from tvsweep._store import Store

    if not FEWEST_MEGABYTES <= args.size < math.inf:
        raise InputError(f"--size {args.size:g} will not do. Give {FEWEST_MEGABYTES:g} MB or more.")
    store = Store.open(args.sweep)
    seconds = _SECONDS_A_MEGABYTE * args.size
    page = build_report(store, only=parse_filter(args.only), megabytes=args.size, seconds=seconds)
    if args.out is not None:
        where = str(save_page(page, args.out))
    else:
        name = "report-only.html" if args.only else Store.REPORT
        where = f"{store.location}/{name}"
        try:
            store.write_file(name, page)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EROFS:
                raise
            raise InputError(f"{where} cannot be written. Give --out another file.") from None
    print(f"Report: {where} ({len(page) / MEGABYTE:.1f} MB)")
    return 0


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXPORT_EPILOG
    parser.add_argument("sweep", metavar="DIR", help="the sweep's folder")
    parser.add_argument(
        "--out", metavar="PATH", help="a folder (default: DIR/export), or a .csv or .parquet file"
    )
    parser.add_argument("--format", choices=("csv", "parquet"), help="default: csv")
    parser.add_argument("--no-images", action="store_true", help="write the tables only")
    parser.add_argument(
        "--lam", type=float, metavar="X", help="take the images at the nearest stored λ"
    )
    add_like_input(parser)
    add_filter(parser)


def add_like_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--like-input",
        action="store_true",
        help="write the floats in the input's format, units, axes, spacing and place",
    )


def export_command(args: argparse.Namespace) -> int:
    from tvsweep._results.export import export

    if args.like_input and args.no_images:
        raise InputError("--like-input writes images.\nLeave out --no-images.")
    done = export(
        args.sweep,
        args.out,
        args.format,
        images=not args.no_images,
        like_input=args.like_input,
        only=parse_filter(args.only),
        lam=args.lam,
    )
    print("\n".join(done.lines))
    for message in done.damaged:
        print(f"error: {message}", file=sys.stderr)
    return 1 if done.damaged else 0

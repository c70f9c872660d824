"""`tvsweep run`."""

import argparse

_EPILOG = """\
overrides (a,b and range() sweep; docs/configuration.md lists them all):
  model=rof,osv  model.PARAM=X          degrade=gaussian  degrade.PARAM=X  seed=0,1
  lam.values=[0.05,0.1]                 lam.start=X lam.stop=X lam.num=N
  solver.method=NAME  solver.tol=X      select=RULE  store.arrays=all|selected|none
  cluster=local|existing|slurm|cuda     cluster.workers=N  cluster.address=URL
  select=best select.metric=NAME        bounds=[0,1]  tv_weight=FILE
  image.scale=auto  image.volume=true   tracking=none  experiment=NAME

Running the same command again computes only what is missing.

examples:
  tvsweep run photos/ --out noise model=rof,osv degrade=gaussian degrade.sigma=0.05,0.1
  tvsweep run noisy/ --reference clean/ --plugin mine.py model=rof,nl_means select=psnr"""


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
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
            images, overrides, args.config, references=args.reference, plugins=args.plugin
        )
    if args.dry_run:
        print(describe_plan(plan))
        return 0
    progress = Progress(quiet=False)
    for warning in plan.warnings:
        progress.note(f"warning: {warning}")
    return 1 if execute(plan, args.out, progress, report=not args.no_report).failures else 0

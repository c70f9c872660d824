"""The commands that turn image files into image files: `decompose` and the jobs."""

from __future__ import annotations

import argparse
import logging
import math
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tvsweep._cli.sweeps import add_like_input
from tvsweep._core.errors import InputError

if TYPE_CHECKING:
    from tvsolve import Choice, Result
    from tvsweep._core.plan import Plan
    from tvsweep._core.regions import Sliceable
    from tvsweep._planning.single import Single


_DECOMPOSE_EPILOG = """\
Writes NAME_MODEL_u and NAME_MODEL_v, each as a PNG to look at (v around mid-grey) and as a
float TIFF to compute with. With --layers N, u gives way to NAME_MODEL_layer1 to _layerN: λ is
halved from each to the next, unless lam.values lists N values. The layers and v sum to the image.

overrides (one value each; docs/configuration.md lists them all):
  model.PARAM=X   solver.method=NAME   solver.tol=X   select=RULE   select.sigma=X
  image.grey=true   image.max_size=N   image.crop=[top,left,height,width]   image.scale=auto
  image.volume=true   image.spacing=[z,y,x]   image.variable=NAME   tv_weight=FILE   bounds=[0,1]
  solver.tile=N (for an image that does not fit in memory), and then also cluster=NAME

examples:
  tvsweep decompose photo.jpg
  tvsweep decompose noisy.png select=sure
  tvsweep decompose blurred.tif --lam 0.002 model.blur=gaussian:1.5
  tvsweep decompose head.nii.gz select=sure --like-input
  tvsweep decompose fabric.jpg --layers 4"""
_MOST_LAYERS = 24  # λ is halved for each, and float32 has as many bits

_FOLDERS = {"cartoon": "cartoons", "denoise": "denoised", "deblur": "deblurred"}
_SETTINGS = {
    "cartoon": "model.period=PIXELS (default: measured)",
    "denoise": "model.sigma=X, in the file's units (default: measured)   solver.tile=N",
    "deblur": "model.sigma=X, in the file's units (default: measured)   model.border=reflect",
}
_JOB_EPILOG = """\
Each result is DIR/NAME.EXT, under the same subfolders, in the input's format, number type, units
and metadata, or a TIFF where that format cannot be written. An input is never overwritten.
DIR/tvsweep-{job}.html shows each file before and after, and says what was done to it.
After an interruption, the same command goes on where it stopped.

overrides (one value each; docs/jobs.md has more):
  {settings}
  image.volume=true   image.variable=NAME   cluster.workers=N   cluster=slurm

examples:
  tvsweep {job} photo.jpg{psf}
  tvsweep {job} scans/ --out results --strength 1.5{psf}"""


class _FailedError(Exception):
    """The solve failed on a worker."""


class _Solved(NamedTuple):
    f: Sliceable
    parts: dict[str, Sliceable]
    lines: list[str]  # how λ was chosen, and how each solve ended


def add_decompose_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _DECOMPOSE_EPILOG
    parser.add_argument(
        "image", metavar="IMAGE", help="a file, a folder of DICOM slices, or a sample"
    )
    parser.add_argument("overrides", nargs="*", metavar="OVERRIDE", help="KEY=VALUE settings")
    parser.add_argument("--model", metavar="NAME", help="see `tvsweep models` (default: rof)")
    parser.add_argument("--lam", metavar="X", help="larger is smoother (default: chosen for you)")
    parser.add_argument("--page", type=int, metavar="N", help="of a multi-page file, from 0")
    parser.add_argument("--out", default=".", metavar="DIR", help="default: the working folder")
    parser.add_argument(
        "--layers",
        type=int,
        default=1,
        metavar="N",
        help="split the texture again and again, into N layers from coarse to fine",
    )
    add_like_input(parser)
    parser.add_argument("--lambda", "--λ", dest="misnamed", help=argparse.SUPPRESS)


def decompose_command(args: argparse.Namespace) -> int:
    import tvsolve
    from tvsweep._config.overrides import split_arguments
    from tvsweep._io.parts import output_folder
    from tvsweep._planning.single import plan_single

    if args.misnamed is not None:
        raise InputError(f"λ is called lam.\nWrite --lam {args.misnamed}.")
    images, overrides = split_arguments([args.image, *args.overrides])
    if len(images) != 1:
        raise InputError(
            f"decompose takes one image, and was given {len(images)}.\n"
            "Settings are written key=value; `tvsweep run` takes several images."
        )
    single = plan_single(images[0], args.page, args.model, args.lam, overrides)
    _check_layers(single, args.layers)
    folder = output_folder(args.out)
    for warning in single.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    with ExitStack() as stack:
        try:
            with telling_of_compilation():
                if single.sweep:
                    solved = stack.enter_context(_solved_in_tiles(single, single.sweep, folder))
                else:
                    solved = _solve(single, args.layers)
        except (tvsolve.DivergenceError, _FailedError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except ValueError as error:
            raise InputError(str(error)) from None
        lines = [*solved.lines, *_write(single, solved, folder, args.like_input)]
    # Nothing is printed before the files are written: a closed pipe must not cost the result.
    print(*lines, sep="\n")
    return 0


def _check_layers(single: Single, count: int) -> None:
    if not 1 <= count <= _MOST_LAYERS:
        raise InputError(f"--layers must be from 1 to {_MOST_LAYERS}, not {count}.")
    if count > 1 and single.sweep:
        raise InputError("--layers cannot be made in tiles.\nLeave out one of the two.")
    for key in ("blur", "bounds") if count > 1 else ():
        if single.options.get(key) is not None:
            raise InputError(
                f"--layers splits the texture again, to which {key} cannot apply.\n"
                "Restore the image first, and split the result."
            )


def _outcome(single: Single, solve: Mapping[str, Any]) -> str:
    gap = solve["gap"]
    accuracy = f"gap {gap:.1e}" if gap == gap else "not convex, so no gap"
    return (
        f"{single.image.name}: {single.model} at λ = {solve['lam']:.4g}, {accuracy}, "
        f"{'' if solve['converged'] else 'NOT converged after '}{solve['iterations']} iterations"
    )


def _choose(single: Single, f: Sliceable, options: Mapping[str, Any]) -> tuple[Choice, list[str]]:
    """With the lines that say how."""
    import tvsolve

    if sys.stderr.isatty():
        print("Choosing λ …", file=sys.stderr)
    choice = tvsolve.choose(
        f, single.model, single.rule, single.lams, refine=single.refine, **options
    )
    rule, reason = choice.selection.rule, choice.selection.reason
    if choice.fallback:
        return choice, [f"{rule} found nothing: {reason}", f"Fallback: {choice.fallback}"]
    return choice, [f"Chosen by {rule}: {reason}"]


def _solve(single: Single, layers: int) -> _Solved:
    import tvsolve
    from tvsweep._planning.single import solve_threads

    f = single.image.load().pixels
    options: dict[str, Any] = single.options | {"threads": solve_threads(f)}
    lams, lines = single.lams or (), list[str]()
    results: list[Result] = []
    if single.rule is not None and len(lams) != layers:
        choice, lines = _choose(single, f, options)
        lams, results = (choice.result.lam,), [choice.result]
    if layers > 1:
        halved = tuple(lams[0] / 2**layer for layer in range(layers))
        results = tvsolve.layers(f, single.model, lams if lams[1:] else halved, **options)
    elif not results:
        results = [tvsolve.decompose(f, single.model, lams[0], **options)]
    last = results[-1]
    parts = {f"layer{k}" if results[1:] else "u": r.u for k, r in enumerate(results, 1)}
    parts["v"] = last.v
    if tvsolve.model_info(last.model).has_residual(**last.params):
        parts["residual"] = last.residual
    if last.w is not None:
        parts["w"] = last.w
    if tvsolve.model_info(last.model).is_job:
        return _Solved(f, parts, [f"{single.image.name}: {result.recipe}" for result in results])
    return _Solved(f, parts, lines + [_outcome(single, vars(result)) for result in results])


@contextmanager
def _solved_in_tiles(single: Single, sweep: Plan, folder: Path) -> Iterator[_Solved]:
    """A sweep of one solve. Its store stays until the parts are written, so that it can resume."""
    import tvsolve
    from tvsweep._core.regions import Lazy
    from tvsweep._core.text import slug
    from tvsweep._planning.single import solve_threads
    from tvsweep._run.driver import execute
    from tvsweep._run.progress import Progress
    from tvsweep._run.selection import sampled
    from tvsweep._store import open_store

    (chain,), lines = sweep.chains, list[str]()
    if single.rule is not None:
        f, options, growth = sampled(single.image.load().pixels, single.image.axes, single.options)
        rule = replace(single.rule, norm=single.rule.norm and single.rule.norm / growth)
        choice, lines = _choose(
            replace(single, rule=rule), f, options | {"threads": solve_threads(f)}
        )
        if growth > 1:
            lines.append(f"The rule read {growth**-2:.2%} of the image, from all over it.")
        chain = replace(chain, lams=(choice.result.lam,))
    chain = replace(chain, rule=tvsolve.Rule("none"), refine=0)
    out = folder / f"{slug(single.image.name, 200)}_{single.model}.unfinished"
    progress = Progress(quiet=False)
    done = execute(replace(sweep, chains=(chain,)), out, progress, report=False, closing=False)
    for reason in done.failures.values():
        raise _FailedError(reason)
    (stored,) = (c for c in open_store(out).chains() if c.attrs["identity"] == chain.identity)
    index = int(abs(stored.curves["lam"] - chain.lams[0]).argmin())
    f, u, v = (stored.picture(name, index) for name in "fuv")
    parts = {"u": u, "v": v}
    if "v" in stored.attrs["pictures"]:
        parts["residual"] = Lazy(u.shape, lambda at: f[at] - u[at] - v[at], u.chunks, u.dtype)
    solve = {name: values[index] for name, values in stored.curves.items()}
    yield _Solved(f, parts, [*lines, _outcome(single, solve)])
    shutil.rmtree(out)


def _write(single: Single, solved: _Solved, folder: Path, like_input: bool) -> list[str]:
    from tvsweep._core.text import slug
    from tvsweep._io.parts import PartWriter

    image, (f, parts, _), lines = single.image, solved, []
    writer = PartWriter(f, image.axes, image.spacing, image.provenance, like_input=like_input)
    for part, values in parts.items():
        stem = folder / f"{slug(image.name, 200)}_{single.model}_{part}"
        floats = writer.floats(stem, values, signed=part not in ("u", "layer1"))
        picture = writer.picture(stem, values, signed=part not in ("u", "layer1", "w"))
        lines.append(f"  {picture} and {floats.name.removeprefix(stem.name)}")
    if writer.window != (0, 1):
        lines.append("The PNGs are stretched to the image's own range of values.")
    if image.provenance["offset"] and not like_input:
        offset, scale = image.provenance["offset"], image.provenance["scale"]
        lines.append(
            f"The TIFFs hold (value - {offset:.10g}) / {scale:.10g}. "
            "--like-input writes the file's own units."
        )
    return lines


def add_job_arguments(parser: argparse.ArgumentParser) -> None:
    job = parser.prog.split()[-1]
    psf = " --psf bead.tif" if job == "deblur" else ""
    parser.epilog = _JOB_EPILOG.format(job=job, settings=_SETTINGS[job], psf=psf)
    parser.set_defaults(job=job, psf=None)
    parser.add_argument(
        "words",
        nargs="+",
        metavar="PATH|OVERRIDE",
        help="files, folders or samples, and KEY=VALUE settings",
    )
    parser.add_argument("--out", default=_FOLDERS[job], metavar="DIR", help="default: %(default)s")
    parser.add_argument(
        "--strength", type=float, default=1.0, metavar="X", help="larger is smoother (default: 1)"
    )
    if job == "deblur":
        parser.add_argument(
            "--psf",
            required=True,
            metavar="FILE_OR_NAME",
            help="the image of a point, or gaussian:SIGMA, disc:RADIUS or motion:LENGTH:ANGLE",
        )


def job_command(args: argparse.Namespace) -> int:
    from tvsweep._config.overrides import split_arguments
    from tvsweep._jobs.command import run_job
    from tvsweep._jobs.plans import JobRequest

    paths, overrides = split_arguments(args.words)
    if not paths:
        raise InputError(
            f"No images were given.\nName files or folders, as in `tvsweep {args.job} photo.jpg`."
        )
    if not 0 <= args.strength < math.inf:
        raise InputError(f"--strength must be a number of at least 0, not {args.strength:g}.")
    with telling_of_compilation():
        return (
            1
            if run_job(JobRequest(args.job, args.strength, args.psf, overrides), paths, args.out)
            else 0
        )


@contextmanager
def telling_of_compilation() -> Iterator[None]:
    logger, handler = logging.getLogger("tvsolve.compiling"), logging.Handler()
    level = logger.level

    def tell_once(_: logging.LogRecord) -> bool:
        logger.setLevel(logging.WARNING)
        print("Compiling for this processor, which takes a few seconds once …", file=sys.stderr)
        return False

    handler.addFilter(tell_once)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)

"""The commands that turn image files into image files: `decompose` and the jobs."""

from __future__ import annotations

import argparse
import logging
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tvsweep._cli.sweeps import add_like_input
from tvsweep._core.errors import InputError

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

_FOLDERS = {
    "cartoon": "cartoons",
    "denoise": "denoised",
    "deblur": "deblurred",
    "destripe": "destriped",
}
_MODEL_FLAGS = ("noise", "angle")  # each is short for model.NAME
_SETTINGS = {
    "cartoon": "model.period=PIXELS (default: measured)",
    "denoise": "model.sigma=X, in the file's units (default: measured)   solver.tile=N",
    "deblur": "model.sigma=X, in the file's units (default: measured)   model.border=reflect",
    "destripe": "image.channel_axis=N   image.axes=LETTERS",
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
    from tvsweep._config.overrides import split_arguments
    from tvsweep._jobs.decompose import SolveFailedError, decompose_file
    from tvsweep._planning.single import plan_single

    if args.misnamed is not None:
        raise InputError(f"λ is called lam.\nWrite --lam {args.misnamed}.")
    images, overrides = split_arguments([args.image, *args.overrides])
    if len(images) != 1:
        raise InputError(
            f"decompose takes one image, and was given {len(images)}.\n"
            "Settings are written key=value; `tvsweep run` takes several images."
        )
    single = plan_single(
        images[0], args.page, args.model, args.lam, overrides, every_page=args.like_input
    )
    try:
        with announcing_compilation():
            lines = decompose_file(single, args.layers, args.out, like_input=args.like_input)
    except SolveFailedError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    # Nothing is printed before the files are written: a closed pipe must not cost the result.
    print(*lines, sep="\n")
    return 0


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
    if job == "denoise":
        parser.add_argument(
            "--noise",
            choices=("auto", "rician", "speckle", "impulse"),
            help="rician is for MRI, speckle for radar and ultrasound, and impulse for hot pixels "
            "(default: auto, for Gaussian and photon noise)",
        )
    if job == "destripe":
        parser.add_argument(
            "--angle",
            type=float,
            metavar="DEGREES",
            help="0 is along the rows, 90 along the columns, 45 down to the right (default: found)",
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
    for name in _MODEL_FLAGS:
        if (value := getattr(args, name, None)) is not None:
            if any(word.lstrip("+").startswith(f"model.{name}=") for word in overrides):
                raise InputError(f"--{name} and model.{name} are one setting.\nGive only one.")
            overrides = [*overrides, f"model.{name}={value}"]
    with announcing_compilation():
        return (
            1
            if run_job(JobRequest(args.job, args.strength, args.psf, overrides), paths, args.out)
            else 0
        )


@contextmanager
def announcing_compilation() -> Iterator[None]:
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

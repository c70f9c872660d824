"""`tvsweep cartoon`, `tvsweep denoise` and `tvsweep deblur`."""

from __future__ import annotations

import argparse
import math

from tvsweep._cli.compiling import telling_of_compilation
from tvsweep._errors import InputError

_FOLDERS = {"cartoon": "cartoons", "denoise": "denoised", "deblur": "deblurred"}
_SETTINGS = {
    "cartoon": "model.period=PIXELS (default: measured)",
    "denoise": "model.sigma=X, in the file's units (default: measured)   solver.tile=N",
    "deblur": "model.sigma=X, in the file's units (default: measured)   model.border=reflect",
}
_EPILOG = """\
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


def configure(parser: argparse.ArgumentParser) -> None:
    job = parser.prog.split()[-1]
    psf = " --psf bead.tif" if job == "deblur" else ""
    parser.epilog = _EPILOG.format(job=job, settings=_SETTINGS[job], psf=psf)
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


def main(args: argparse.Namespace) -> int:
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

"""Open borders for a large volume, at little more than the cost of mirrored ones.

With missing voxels, a deconvolution looks right after some tens of steps, but takes hundreds to
certify. So those first steps predict what would have been seen in the margins. The volume that
this completes is then solved, and certified, with one cosine transform for its whole system.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from tvsolve._border import Margins, padded
from tvsolve._jobs.base import Normalised
from tvsolve._jobs.psf import support_radius
from tvsolve._operators.transforms import scipy_fft

_LEAST_VOXELS = 2**15  # a smaller volume is certified in seconds with its margins missing
# Of the kernel's light along an axis. The rest sees a mirror image, which moved no PSNR by 0.1 dB.
_MARGIN_LIGHT = 0.7


def is_large_volume(image: Normalised) -> bool:
    return image.frame.grid.ndim == 3 and math.prod(image.planes.shape[1:]) > _LEAST_VOXELS


def with_margins(image: Normalised, taps: np.ndarray) -> tuple[Normalised, Margins]:
    """Pad an image with missing voxels, to sizes that are fast for the cosine transform."""
    widths = []
    for axis, (n, length) in enumerate(zip(image.planes.shape[1:], taps.shape, strict=True)):
        reach = max(support_radius(taps, axis, length // 2, _MARGIN_LIGHT), 1)
        extra = scipy_fft().next_fast_len(n + 2 * reach, real=True) - n if length > 1 else 0
        widths.append((extra // 2, extra - extra // 2))
    planes = padded(image.planes, tuple(widths), "constant", constant_values=math.nan)
    frame = dataclasses.replace(image.frame, shape=planes.shape)
    return dataclasses.replace(image, planes=planes, frame=frame), tuple(widths)

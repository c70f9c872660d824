"""The public readers of one file: `read_image` and `load`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tvsweep._config.schema import image_options
from tvsweep._errors import ImageWarning
from tvsweep._images.raw import MAX_PIXELS
from tvsweep._images.read import read_page
from tvsweep._names import printable


def read_image(
    path: str | os.PathLike[str],
    *,
    page: int | None = None,
    scale: float | str | None = None,
    grey: bool = False,
    crop: int | Sequence[int] | None = None,
    shrink: float = 1.0,
    max_size: int | None = None,
    channel_axis: int | None = None,
    page_axis: int | None = None,
    max_pixels: int = MAX_PIXELS,
) -> np.ndarray:
    """Read an image file as a viewer would show it, with full scale at 1.

    Reads PNG, TIFF, JPEG, PGM/PPM, BMP, WebP, GIF, ``.npy`` and ``.mat``. Palettes, inks and
    orientation are applied; gamma and colour profiles are not.

    Parameters
    ----------
    path : str or path-like
        The file. Its format is found from its content.
    page : int, optional
        The page of a multi-page file, from 0. By default the first, with a warning.
    scale : float or {"max", "range"}, optional
        The stored value that becomes 1; "max" takes the largest, and "range" also moves the
        smallest to 0. By default integers are divided by their full scale and floats are kept.
    grey : bool
        Convert colour to luma (ITU-R BT.709 weights).
    crop : int or sequence of int, optional
        ``(top, left, height, width)``, or ``(height, width)`` or one side about the centre.
    shrink : float
        Divide both sides by this factor, averaging by area.
    max_size : int, optional
        Shrink until the longer side is at most this.
    channel_axis, page_axis : int, optional
        The axes of a ``.npy`` or ``.mat`` array that is not (H, W) or (H, W, C ≤ 4).
    max_pixels : int
        Larger images are refused from their header.

    Returns
    -------
    numpy.ndarray
        float32, (H, W) or (H, W, C).

    Raises
    ------
    InputError
        The file is missing, damaged, too large or not an image, or has NaN or complex pixels.

    Warns
    -----
    ImageWarning
        Alpha or further pages were left out, or the values look to be on another scale.

    Examples
    --------
    >>> f = tvsweep.read_image("photo.jpg", grey=True, max_size=512)  # doctest: +SKIP
    """
    options = image_options(
        {"scale": scale, "grey": grey, "crop": crop, "shrink": shrink, "max_size": max_size}
        | {"channel_axis": channel_axis, "page_axis": page_axis}
    )
    label = os.fsdecode(path)
    picture = read_page(Path(label).expanduser(), label, options, page or 0, max_pixels)
    notes = list(picture.notes)
    if page is None and picture.pages > 1:
        notes.append(f"this is the first of {picture.pages} pages; page= reads another")
    for note in notes:
        text = note.replace("image.", "")  # here the keys are arguments
        warnings.warn(f"{printable(label)}: {text}.", ImageWarning, stacklevel=2)
    return picture.pixels

"""Reading one image from a file or an array."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tvsweep._errors import ImageWarning, InputError
from tvsweep._images.arrays import from_array
from tvsweep._images.formats import decode
from tvsweep._images.prepare import Options, Picture, prepare
from tvsweep._images.raw import MAX_PIXELS, Request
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
    from tvsweep._config.schema import image_options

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


def read_page(
    source: Path | np.ndarray, label: str, options: Options, page: int, max_pixels: int
) -> Picture:
    """One page of a file or array. Errors begin with `label`."""
    request = Request(page, max_pixels, options.channel_axis, options.page_axis)
    with blaming(label):
        raw = decode(source, request) if isinstance(source, Path) else from_array(source, request)
        return prepare(raw, options)


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Put `label` in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{printable(label)}: {error}") from error.__cause__

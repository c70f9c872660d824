"""Reading one image from a file or an array."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tvsweep._errors import InputError
from tvsweep._images.arrays import from_array
from tvsweep._images.formats import decode
from tvsweep._images.prepare import Options, Picture, prepare
from tvsweep._images.raw import Request
from tvsweep._names import printable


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

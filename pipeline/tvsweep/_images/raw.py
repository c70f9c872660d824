"""What every decoder is asked for, and what it returns."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from tvsweep._errors import InputError

MAX_PIXELS = 250_000_000
ALPHA_NOTE = "the alpha channel was dropped"


class NoImageError(InputError):
    """A sound data file that holds something other than an image."""


@dataclass(frozen=True)
class Request:
    """Which page to decode, and how."""

    page: int = 0
    max_pixels: int = MAX_PIXELS
    channel_axis: int | None = None  # for bare arrays, whose axes have no stated meaning
    page_axis: int | None = None
    matrix: bool = False  # a kernel, which may be a single row

    def check_size(self, height: int, width: int) -> None:
        """Refuse an image by its header, before memory is spent on it."""
        if int(height) * int(width) > self.max_pixels:
            raise InputError(
                f"{height}×{width} pixels is over the limit of {self.max_pixels:,}.\n"
                f"Raise it with limits.pixels={int(height) * int(width)}."
            )

    def check_page(self, pages: int) -> None:
        """Refuse a page that the file does not have."""
        if not 0 <= self.page < pages:
            raise InputError(f"there is no page {self.page}: the last is page {pages - 1}.")


@dataclass
class Raw:
    """One page as stored: upright, (H, W) or (H, W, C), without alpha."""

    values: np.ndarray
    full_scale: float | None = None  # the stored value of white; None takes it from the type
    pages: int = 1
    notes: list[str] = field(default_factory=list)


def upright(values: np.ndarray, orientation: object) -> np.ndarray:
    """Apply an EXIF or TIFF orientation, 1 to 8. Any other value changes nothing."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    return values


def grey_if_neutral(values: np.ndarray) -> np.ndarray:
    """One channel for a palette image that uses only greys: a palette is RGB even then."""
    return values[..., 0] if (values == values[..., :1]).all() else values


def cmyk_to_rgb(inks: np.ndarray, full_scale: float) -> np.ndarray:
    """RGB in [0, 1], with no colour management."""
    light = 1 - np.divide(inks, full_scale, dtype=np.float32)
    return light[..., :3] * light[..., 3:4]


@contextmanager
def captured_log(name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a decoder logs on this thread, instead of letting it be printed."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            records.append(record)
        return record.thread != thread

    logger = logging.getLogger(name)
    logger.addFilter(divert)
    try:
        yield records
    finally:
        logger.removeFilter(divert)

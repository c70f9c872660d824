"""Reads the images of one file or array, page by page, and the matrices of kernels."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tvsweep._core.errors import InputError, prefix_errors
from tvsweep._core.image import Image
from tvsweep._core.regions import Lazy, Region, Sliceable, bands
from tvsweep._core.text import plural
from tvsweep._io import formats
from tvsweep._io.arrays import array_stack
from tvsweep._io.pages import ReadPage, pages_of
from tvsweep._io.prepare import Options, prepare
from tvsweep._io.raw import Raw, Request
from tvsweep._io.scale import Range, Scale, choose_scale, file_range
from tvsweep._io.stack import Stack


class EmptyPageError(InputError):
    """Every pixel of a page is missing."""


class Reader:
    """A file, a stack or an array, opened under one set of options. It can be pickled."""

    def __init__(
        self,
        source: object,
        options: Options,
        max_pixels: int,
        by_region: bool = False,
    ) -> None:
        """Open a source. With `by_region`, pixels stay unread where it and the options allow."""
        self._request = request = options.request(max_pixels, by_region)
        self.options = options
        self._range: Range | None = None
        self._read: ReadPage
        if isinstance(source, Path):
            self._read = formats.open_pages(source, request)
        else:
            stack = source if isinstance(source, Stack) else array_stack(source)
            self._read = pages_of(stack, request)

    def raw(self, page: int) -> Raw:
        raw = self._read(page)
        if raw.values.dtype.kind == "c":
            raise InputError("the data is complex.\nSave its magnitude or its real part.")
        if 0 in raw.values.shape:
            raise InputError("the image has no pixels.")
        if self.options.shrink > 1 or self.options.max_size:
            self.check_whole(raw)
        return raw

    def check_whole(self, raw: Raw) -> None:
        """Refuse to hold a page that was let through only because it is read by region."""
        if isinstance(raw.values, Lazy):
            self._request.check_size(*raw.values.shape[: 2 + raw.volume])

    def scale(self, raw: Raw) -> Scale:
        assert raw.layout is not None
        choice = self.options.scale
        if choice is None and raw.layout.format in formats.WITHOUT_WHITE:
            choice = "auto"
        return choose_scale(choice, raw, partial(self._range_of_file, raw))

    def image(self, raw: Raw, scale: Scale | None = None) -> Image:
        image = prepare(raw, self.options, scale or self.scale(raw))
        if all(np.isnan(band).all() for _, band in bands(image.pixels)):
            raise EmptyPageError("every pixel is missing (NaN or no-data).")
        return image

    def _range_of_file(self, seen: Raw) -> Range:
        if self._range is None:
            self._range = file_range(self.raw, seen)
        return self._range


def with_prefixed_errors(pixels: Sliceable, label: str) -> Sliceable:
    """The pixels. If they are lazy, errors in reading them will begin with `label`."""
    if not isinstance(pixels, Lazy):
        return pixels
    return replace(pixels, read=partial(_read_prefixing_errors, pixels, label))


def _read_prefixing_errors(pixels: Lazy, label: str, region: Region) -> np.ndarray:
    with prefix_errors(label):
        return pixels.read(region)


def missing_note(count: int) -> list[str]:
    return [f"{plural(count, 'missing pixel')} (NaN or no-data) will be filled in"] if count else []


def read_matrix(path: Path, max_pixels: int) -> np.ndarray:
    """The stored values of a kernel's file, as float64 of shape (H, W) or (D, H, W)."""
    request = Request(max_pixels=max_pixels, matrix=True)
    stack = formats.open_stack(path, request)
    dims = stack.layout.dims
    request.check_size(*stack.layout.shape)
    if stack.dtype.kind == "c":
        raise InputError("the data is complex.\nSave its real part.")
    values = np.ma.filled(stack.read(stack.whole).astype(np.float64), np.nan)
    if "c" in dims and (values == values.take([0], dims.index("c"))).all():
        values = values.take([0], dims.index("c"))
    elif stack.bare and len(dims) == 3:
        return values  # its short last axis is x
    shown = replace(stack.layout, shape=values.shape).shown_dims
    if "c" in shown or len(shown) > 3:
        raise InputError("it has several channels.\nSave one grey matrix, or one grey stack.")
    values = np.moveaxis(values, [dims.index("y"), dims.index("x")], [-2, -1])
    return values.reshape((-1,) * (len(shown) - 2) + values.shape[-2:])

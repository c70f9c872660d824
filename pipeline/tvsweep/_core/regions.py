"""Arrays that may be too large to hold, and the orders in which to walk them.

Whatever takes a `Lazy` array takes one of NumPy's too, so an image in memory is no special case.
"""

from __future__ import annotations

import itertools
import math
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

Region = tuple[slice, ...]  # over the leading axes, with starts and stops and no steps
Bands = Iterator[tuple[Region, np.ndarray]]  # that follow one another in C order

# Values handled at a time: enough to hide the cost of opening a file, and 32 MB in float64.
BAND_VALUES = 2**22
# A larger row of chunks waits in a temporary file. This is 2048 rows of 16,384.
_MOST_HELD_VALUES = 2**25
# By the number of axes: the patches of a mosaic along each, and their side. That is about as many
# pixels as a noise model reads, in patches that are wide against any texture.
_MOSAICS = {2: (8, 128), 3: (4, 32)}
_MAPPED_BYTES = 2**25  # the pages of a mapped file count as the process's memory


class Sliceable(Protocol):
    """An array that can be read by region: NumPy's, or a `Lazy` one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, region: Region, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Lazy:
    """An array that is read on demand: `lazy[region]` reads a part, and `lazy[()]` the whole."""

    shape: tuple[int, ...]
    read: Callable[[Region], np.ndarray]  # it gets a slice for every axis
    chunks: tuple[int, ...] = ()  # the shape of the parts that can only be read whole
    dtype: np.dtype = np.dtype(np.float32)  # noqa: RUF009

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.read(completed(region, self.shape))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.shape, dtype or self.dtype)
        for region, values in bands(self):
            whole[region] = values
        return whole


def completed(region: Region, shape: Sequence[int]) -> Region:
    """The region with a slice for every axis, cut off at the array's edges."""
    parts = itertools.zip_longest(region, shape, fillvalue=slice(None))
    return tuple(slice(*part.indices(size)[:2]) for part, size in parts)  # type: ignore[union-attr, arg-type]


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def moved(region: Region, by: Sequence[int]) -> Region:
    """The region, shifted along its first axes."""
    shifts = zip(region, itertools.chain(by, itertools.repeat(0)), strict=False)
    return tuple(slice(part.start + shift, part.stop + shift) for part, shift in shifts)


def cut(array: Sliceable, region: Region) -> Sliceable:
    """Index an array by a region, without reading it if it is `Lazy`."""
    if not isinstance(array, Lazy):
        return array[region]
    region = completed(region, array.shape)
    read = partial(_read_moved, array, [part.start for part in region])
    return replace(array, shape=shape_of(region), read=read)


def _read_moved(array: Sliceable, by: Sequence[int], region: Region) -> np.ndarray:
    return array[moved(region, by)]


def regions(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Region]:
    """A grid of regions with these sides over the leading axes, in C order."""
    cuts = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=False)
    )
    return itertools.product(*cuts)


def mosaic(image: Sliceable, spatial: int) -> np.ndarray:
    """Patches from all over an image, side by side. A small image is its own mosaic."""
    count, side = _MOSAICS[spatial]

    def spans(size: int) -> list[slice]:
        if size <= count * side:
            return [slice(0, size)]
        starts = ((2 * k + 1) * size // (2 * count) - side // 2 for k in range(count))
        return [slice(start, start + side) for start in starts]

    def joined(region: Region) -> np.ndarray:
        if (axis := len(region)) == spatial:
            return image[region]
        return np.concatenate([joined((*region, span)) for span in spans(image.shape[axis])], axis)

    return joined(())


def thinned(image: Lazy, steps: Sequence[int]) -> np.ndarray:
    """Subsample an image by these steps along its leading axes."""
    steps = [*steps, *[1] * (image.ndim - len(steps))]
    values = np.empty(
        [-(-n // step) for n, step in zip(image.shape, steps, strict=True)], image.dtype
    )
    for region in regions(image.shape, block_shape(image.shape, image.chunks)):
        spans = list(zip(region, steps, strict=True))
        taken = tuple(slice(-span.start % step, None, step) for span, step in spans)
        places = tuple(slice(-(-span.start // step), -(-span.stop // step)) for span, step in spans)
        values[places] = image[region][taken]
    return values


def block_shape(shape: Sequence[int], chunks: Sequence[int] = ()) -> tuple[int, ...]:
    """The shape to handle at a time: whole chunks, joined along the last axes first."""
    sides = [min(pair) for pair in zip(shape, chunks or [1] * len(shape), strict=True)]
    for axis in reversed(range(len(shape))):
        sides[axis] = min(shape[axis], sides[axis] * max(1, BAND_VALUES // math.prod(sides)))
        if sides[axis] < shape[axis]:
            break
    return tuple(sides)


def bands(array: Sliceable) -> Bands:
    """Yield all the values in C order, as hashes and random numbers need. Chunks are read once."""
    shape = array.shape
    block = block_shape(shape, array.chunks if isinstance(array, Lazy) else ())
    first = next((axis for axis, side in enumerate(block) if side > 1), 0)
    if block[first + 1 :] == shape[first + 1 :]:
        yield from ((region, array[region]) for region in regions(shape, block))
        return
    for (rows,) in regions(shape, block[:1]):
        slab = Slab((rows.stop - rows.start, *shape[1:]), array.dtype)
        for region in regions(slab.shape, block):
            slab[region] = array[moved(region, [rows.start])]
        for region in regions(slab.shape, block_shape(slab.shape)):
            yield moved(region, [rows.start]), slab[region]
        del slab  # before the next is made


def streamed(
    shape: tuple[int, ...], make_bands: Callable[[], Bands], dtype: DTypeLike = np.float32
) -> Lazy:
    """An array that can only be made from its start. Reading a grid in C order makes it once.

    The bands are run to their end before the last rows are given out, so that they can raise.
    """
    return Lazy(shape, _Stream(shape, make_bands, np.dtype(dtype)).read, dtype=np.dtype(dtype))


class _Stream:
    def __init__(
        self, shape: tuple[int, ...], make_bands: Callable[[], Bands], dtype: np.dtype
    ) -> None:
        self._shape, self._make_bands, self._dtype = shape, make_bands, dtype
        self._bands: Bands = iter(())
        self._band: tuple[Region, np.ndarray] | None = None  # the first that is not used up
        self._slab: Slab | None = None
        self._rows = slice(0, 0)

    def read(self, region: Region) -> np.ndarray:
        rows = region[0]
        if self._slab is None or rows.start < self._rows.start or rows.stop > self._rows.stop:
            self._fill(rows)
        assert self._slab is not None
        return self._slab[moved(region, [-self._rows.start])]

    def _fill(self, rows: slice) -> None:
        if self._slab is None or rows.start < self._rows.stop:
            self._bands = self._make_bands()
            self._band = next(self._bands)
        self._slab = None
        slab = Slab((rows.stop - rows.start, *self._shape[1:]), self._dtype)
        while self._band is not None:
            (own, *across), values = self._band
            shared = slice(max(own.start, rows.start), min(own.stop, rows.stop))
            if shared.start < shared.stop:
                slab[moved((shared, *across), [-rows.start])] = values[
                    moved((shared,), [-own.start])
                ]
            if own.stop > rows.stop:
                break
            self._band = next(self._bands, None)
        self._slab, self._rows = slab, rows


class Slab:
    """A buffer for some rows of a large array: in memory, or else in a temporary file."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, *, on_disk: bool = False) -> None:
        self.shape, self._dtype = shape, dtype
        on_disk |= math.prod(shape) > _MOST_HELD_VALUES
        self._held = None if on_disk else np.empty(shape, dtype)
        if self._held is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            # Written out: a full disk is then an error here, and no crash in a mapped page.
            for region in regions(shape, block_shape(shape)):
                np.zeros(shape_of(region), dtype).tofile(self._file)

    def _mapped(self) -> np.ndarray:
        return np.memmap(self._file, self._dtype, "r+", shape=self.shape)

    def __getitem__(self, region: Region) -> np.ndarray:
        return read_mapped(self._mapped, region) if self._held is None else self._held[region]

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        if self._held is None:
            for stored, part in _mapped_parts(self._mapped, region):
                stored[...] = values[part]
        else:
            self._held[region] = values


def read_mapped(open_map: Callable[[], np.ndarray], region: Region) -> np.ndarray:
    """A copy of a region of a memory-mapped file."""
    if (mapped := open_map()).nbytes <= _MAPPED_BYTES:
        return np.array(mapped[region], order="C")
    values = np.empty_like(mapped[region], order="C", subok=False)
    for stored, part in _mapped_parts(open_map, region):
        values[part] = stored
    return values


def _mapped_parts(
    open_map: Callable[[], np.ndarray], region: Region
) -> Iterator[tuple[np.ndarray, Region]]:
    """Views of a region, and their places in it. Each has a new map, so that pages are let go."""
    view = open_map()[region]
    sides = [max(1, _MAPPED_BYTES // max(stride, 1)) for stride in view.strides]
    for part in regions(view.shape, sides):
        yield open_map()[region][part], part


def every(step: int, arrays: Iterator[np.ndarray]) -> np.ndarray:
    """Take every `step`-th value of all the arrays together, in C order."""
    taken, passed = [], 0
    for values in arrays:
        taken.append(values.reshape(-1)[-passed % step :: step].copy())
        passed += values.size
    return np.concatenate(taken)

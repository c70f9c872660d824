"""A file's whole array, with named axes, read in parts on demand."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvsweep._core.errors import InputError, choices, one_line, suggestion
from tvsweep._io.raw import Layout, NeedsHelpError, NoImageError

Index = tuple[slice, ...]
MOST_COLOURS = 4  # a last axis this short is taken for channels


@dataclass(frozen=True)
class Stack:
    """A file's whole array. It holds no open file, so it can be pickled, and locks nothing."""

    layout: Layout
    dtype: np.dtype  # of what `read` returns
    # Takes a slice for each axis, with a start, a stop and no step. Missing is NaN, or masked.
    read: Callable[[Index], np.ndarray]
    maskable: bool = False  # `read` may return a masked array
    full_scale: float | None = None
    colour: bool = False  # its channels are those of one picture, and are solved together
    volume: bool = False  # one solve spans z, unless the user says otherwise
    guessed: bool = False  # the file does not say what its axes are
    bare: bool = False  # an array that gets no guess of z or t, and whose 4th channel is alpha
    notes: tuple[str, ...] = ()
    # The shape of what is decoded at once, or () for single values; None if it may be everything.
    chunks: tuple[int, ...] | None = None

    @property
    def whole(self) -> Index:
        return tuple(slice(0, size) for size in self.layout.shape)


def name_axes(shape: Sequence[int], known: Sequence[str | None] = (), colour: bool = True) -> str:
    """A letter for each axis. Those not `known` are, from the right: a short c, x, y, z and t."""
    if len(shape) < 2 or not all(shape):
        raise NoImageError(
            f"an array of shape {tuple(shape)} is not an image.\nGive (H, W) or (H, W, C)."
        )
    dims = list(known) or [None] * len(shape)

    def unnamed() -> list[int]:
        return [axis for axis, letter in enumerate(dims) if letter is None]

    plane = [letter for letter in "xy" if letter not in dims]
    spare = len(unnamed()) - len(plane)
    if colour and spare > 0 and dims[-1] is None and "c" not in dims and shape[-1] <= MOST_COLOURS:
        dims[-1] = "c"
    for count, letter in enumerate(plane):
        long = [axis for axis in unnamed() if shape[axis] > 1]
        candidates = long if len(long) >= len(plane) - count else unnamed()
        if not candidates:
            raise NoImageError(f"an array of shape {tuple(shape)} has no {letter} axis.")
        dims[candidates[-1]] = letter
    long = [axis for axis in unnamed() if shape[axis] > 1]
    free = [letter for letter in ("zct" if len(long) > 2 else "ztc") if letter not in dims]
    if len(long) > len(free) or len(shape) > 10:
        raise InputError(f"an array of shape {tuple(shape)} has too many axes.\nSave a part of it.")
    for axis, letter in zip(reversed(long), free, strict=False):
        dims[axis] = letter
    return "".join(letter or str(axis) for axis, letter in enumerate(dims))


def is_guess(dims: str, known: Sequence[str | None]) -> bool:
    """Whether any axis other than y and x got its letter from `name_axes`."""
    return any(dim in "tcz" and dim not in known for dim in dims)


def valid_spacing(steps: Mapping[str, Any]) -> dict[str, float]:
    """The spatial steps that mean something: files say 0 or NaN where they do not know."""
    numbers = {dim: abs(float(step)) for dim, step in steps.items() if dim in "zyx" and step}
    return {dim: float(f"{n:.7g}") for dim, n in numbers.items() if 0 < n < math.inf}


def choose_variable(shapes: Mapping[str, Sequence[int]], wanted: str | None) -> str:
    """The name of the array to read, among those of a file."""
    if wanted is not None:
        if (name := wanted.strip("/")) in shapes:
            return name
        known = one_line(suggestion(wanted, shapes), 320) if shapes else "It holds no image."
        raise NeedsHelpError(f"it holds no array named {one_line(wanted, 60)}.\n{known}")
    images = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) > 1]
    if not images:
        raise NoImageError("it holds no image: no numeric array has two axes.")
    if len(images) > 1:
        raise NeedsHelpError(
            "it holds several images.\n"
            f"Name one with image.variable=NAME. {one_line(choices(images), 320)}"
        )
    return images[0]


@dataclass(frozen=True)
class Packing:
    """The map from stored numbers to values: a slope, an intercept, and marks for missing ones."""

    slope: float = 1.0
    intercept: float = 0.0
    marks: tuple[object, ...] = ()
    kind: str | None = None  # "u" or "i", where integers are stored under the other one

    @classmethod
    def of_attributes(cls, attrs: Mapping[str, Any], *marks: object) -> Packing:
        """Read it by the CF conventions, which HDF5 and Zarr files borrow from NetCDF."""
        for name in ("_FillValue", "missing_value"):
            given = np.ravel(attrs.get(name, ()))
            marks += tuple(given.tolist()) if given.dtype.kind in "iuf" else ()
        slope, intercept = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
        unsigned = attrs.get("_Unsigned", "")
        unsigned = unsigned.decode() if isinstance(unsigned, bytes) else str(unsigned)
        kind = {"true": "u", "false": "i"}.get(unsigned.lower())
        return cls(float(np.ravel(slope)[0]), float(np.ravel(intercept)[0]), marks, kind)

    def as_meant(self, stored: np.ndarray) -> np.ndarray:
        """A view of the stored numbers with the sign that the file means."""
        if self.kind is None or stored.dtype.kind not in "iu":
            return stored
        return stored.view(stored.dtype.str.replace(stored.dtype.kind, self.kind))

    def dtype(self, stored: np.dtype) -> np.dtype:
        stored = self.as_meant(np.empty(0, stored)).dtype
        if (self.slope, self.intercept) == (1, 0):
            return stored
        # Whole numbers of 16 bits, as in CT, stay exact in float32.
        exact = self.slope == 1 and self.intercept % 1 == 0 and stored.itemsize <= 2
        return np.result_type(stored, np.float32 if exact else np.float64)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        values = meant = self.as_meant(stored)
        if (self.slope, self.intercept) != (1, 0):
            values = meant.astype(self.dtype(stored.dtype)) * self.slope + self.intercept
        if not self.marks:
            return values
        with np.errstate(over="ignore"):
            # A mark is written in decimals, and meant in the precision of the data.
            marks = np.array(self.marks, stored.dtype if stored.dtype.kind == "f" else None)
        missing = np.isin(stored, marks)
        return np.ma.masked_array(values, missing | np.isin(meant, marks) if self.kind else missing)

    def pack(self, values: np.ndarray, old: np.ndarray) -> np.ndarray:
        """The numbers to store in place of `old`, which stays where a value is NaN or a mark."""
        if (self.slope, self.intercept) != (1, 0):
            values = (values.astype(np.float64) - self.intercept) / self.slope
        stored = rounded_to(np.nan_to_num(values), self.as_meant(old).dtype).view(old.dtype)
        is_old = np.isnan(values) | np.ma.getmask(self.unpack(stored))
        return np.where(is_old, old, stored).astype(old.dtype)


def rounded_to(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest numbers of a type. Those beyond its range are cut off, and never wrap round."""
    if dtype.kind == "f":
        return values.astype(dtype)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    wide = values.astype(np.float64) if dtype.itemsize > 2 else values
    return np.rint(wide.clip(low, math.nextafter(high, 0))).astype(dtype)

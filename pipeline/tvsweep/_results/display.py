"""Lays out and shades an image wherever it is shown: in pages, figures and MLflow."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvsweep._core.regions import Lazy, Region, Sliceable, mosaic
from tvsweep._io import to_display
from tvsweep._io.pictures import png_bytes
from tvsweep._store import StoredChain

WHITE = 255
MISSING_COLOUR, MISSING_COLOUR_NAME = (255, 0, 255), "magenta"
SHOWN_CHANNELS = 3
LONGEST_SIDE = 4096  # of a canvas that every browser will draw
_SAMPLE_VALUES = 2**16
# This share of the values at either end may be clipped, so that a hot pixel sets nothing.
_CLIPPED_SHARE = 0.001
# An image keeps 0 as black and 1 as white if it strays no further from them, and spans this much.
_MOST_OVERSHOOT, _LEAST_SPAN = 0.05, 0.25
_SPAN_DIGITS = 3
_GAP_SHARE = 0.02  # between a volume's sections, of its longest side

_LOGGED_SIDE = 1024
_MOST_GAIN_DOUBLINGS = 3
_DEVIATIONS_SHOWN = 6  # of v, from black to white


@dataclass(frozen=True)
class Section:
    """A picture, or a slice of a volume, and its place on the sheet that shows them together."""

    rows: str  # the axis that runs down it
    columns: str
    height: int  # in pixels of the image
    width: int
    row_step: float  # the height of a pixel on the sheet
    column_step: float
    top: float = 0.0  # on the sheet
    left: float = 0.0

    @property
    def bottom(self) -> float:
        return self.top + self.height * self.row_step

    @property
    def right(self) -> float:
        return self.left + self.width * self.column_step


@dataclass(frozen=True)
class Display:
    sides: dict[str, int]  # by spatial axis, in the order of the arrays
    channels: int  # that the image has
    sections: tuple[Section, ...]
    black: float
    white: float
    has_missing: bool
    file_units: tuple[float, float] = (1.0, 0.0)  # the file's value is scale * value + offset

    @classmethod
    def of(cls, chain: StoredChain, f: Sliceable) -> Display:
        """For the pictures of a chain, whose input is `f`."""
        axes = chain.axes.removesuffix("c")
        sides = dict(zip(axes, chain.shape, strict=False))

        def sample(image: Sliceable) -> np.ndarray:
            return mosaic(image, len(axes)) if isinstance(image, Lazy) else image

        black, white = grey_scale(f := sample(f))
        # Added noise overshoots, and is best compared on the scale of the clean image.
        if chain.degrade != "none" and black < 1 and white > 0 and (black, white) != (0, 1):
            clean = chain.picture("clean")
            if clean is not None and _is_within_unit_range(*_robust_range(sample(clean))):
                black, white = (0.0, 1.0) if white - black >= _LEAST_SPAN else (black, white)
        channels = math.prod(chain.shape[len(axes) :])
        has_missing = bool(chain.attrs.get("missing") or np.isnan(f.min()))
        units = _file_units(chain.provenance)
        return cls(sides, channels, lay_out(sides, chain.spacing), black, white, has_missing, units)

    @property
    def height(self) -> float:
        """Of the sheet."""
        return max(section.bottom for section in self.sections)

    @property
    def width(self) -> float:
        return max(section.right for section in self.sections)

    @property
    def middle(self) -> dict[str, int]:
        return {axis: side // 2 for axis, side in self.sides.items()}

    def cut(
        self,
        image: Sliceable,
        section: Section,
        at: Mapping[str, int] | None = None,
        channels: slice = slice(SHOWN_CHANNELS),
    ) -> Sliceable:
        """(row, column, channel), not copied. A volume is cut through `at`, or else its middle."""
        at, kept = at or self.middle, (section.rows, section.columns)
        is_upright = next(axis for axis in self.sides if axis in kept) == section.rows

        def read(region: Region) -> np.ndarray:
            spans = {axis: slice(at[axis], at[axis] + 1) for axis in self.sides}
            part = image[tuple((spans | dict(zip(kept, region, strict=False))).values())]
            plane = np.atleast_3d(part[tuple(slice(None) if a in kept else 0 for a in spans)])
            return (plane if is_upright else plane.swapaxes(0, 1))[..., channels][..., region[2]]

        shape = section.height, section.width, len(range(self.channels)[channels])
        return Lazy(shape, read) if isinstance(image, Lazy) else read((slice(None),) * 3)

    def levels(self, values: np.ndarray, *, signed: bool = False) -> np.ndarray:
        """Grey levels, neither rounded nor clipped. A signed picture keeps its zero."""
        return (values if signed else values - self.black) * (WHITE / (self.white - self.black))

    def shades(self, gain: float | None = None) -> str:
        """The values from black to white. A signed picture has a `gain`."""
        if gain is not None:
            return f"±{(self.white - self.black) / (2 * gain):.3g}"
        scale, offset = self.file_units
        own = _span(self.black, self.white)
        in_file = _span(scale * self.black + offset, scale * self.white + offset)
        return own if own == in_file else f"{own} ({in_file} in the file's units)"

    def remarks(self) -> list[str]:
        """What a still picture cannot say for itself."""
        remarks = []
        if "z" in self.sides:
            at = self.middle
            remarks.append(
                f"Slices at z = {at['z']}, x = {at['x']} (right), y = {at['y']} (below)."
            )
        if self.channels > SHOWN_CHANNELS:
            remarks.append(f"The first {SHOWN_CHANNELS} of {self.channels} channels are shown.")
        if self.has_missing:
            remarks.append(f"Missing pixels are {MISSING_COLOUR_NAME}.")
        return remarks


def lay_out(sides: Mapping[str, int], spacing: Sequence[float] | None) -> tuple[Section, ...]:
    """True to proportion. A volume has its y-z slice to the right of y-x, and z-x below."""
    steps = dict(zip(sides, spacing or [1.0] * len(sides), strict=True))
    longest = max(sides[axis] * step for axis, step in steps.items())
    # The finest axis gets a pixel a sample, unless a far coarser one would then be endless.
    unit = max(min(steps.values()), longest / max(LONGEST_SIDE, *sides.values()))

    def section(rows: str, columns: str, top: float = 0, left: float = 0) -> Section:
        pixel = steps[rows] / unit, steps[columns] / unit
        return Section(rows, columns, sides[rows], sides[columns], *pixel, top, left)

    front = section("y", "x")
    if "z" not in sides:
        return (front,)
    gap = _GAP_SHARE * longest / unit
    beside, below = math.ceil(front.right + gap), math.ceil(front.bottom + gap)
    return front, section("y", "z", left=beside), section("z", "x", top=below)


def grey_scale(f: np.ndarray) -> tuple[float, float]:
    """The values to show as black and white: 0 and 1, unless that would hide the picture."""
    low, high = _robust_range(f)
    if _is_within_unit_range(low, high) and (high - low >= _LEAST_SPAN or high == low):
        return 0.0, 1.0
    return (low, high) if high > low else (low - abs(low) / 2, high + abs(high) / 2)


def _file_units(provenance: Mapping[str, Any]) -> tuple[float, float]:
    """Our own scaling undone, and then the file's calibration applied."""
    calibration = provenance.get("file") or {}
    slope, intercept = calibration.get("slope", 1.0), calibration.get("intercept", 0.0)
    if np.ndim(slope) or np.ndim(intercept):  # each band has units of its own
        return 1.0, 0.0
    scale, offset = provenance.get("scale") or 1.0, provenance.get("offset") or 0.0
    return scale * slope, offset * slope + intercept


def _span(low: float, high: float) -> str:
    """With enough digits to tell the two apart, on however large an offset."""
    decimals = _SPAN_DIGITS - math.ceil(math.log10(abs(high - low) or 1))
    return " to ".join(f"{round(end, decimals) + 0.0:.12g}" for end in (low, high))


def _is_within_unit_range(low: float, high: float) -> bool:
    return low >= -_MOST_OVERSHOOT and high <= 1 + _MOST_OVERSHOOT


def _robust_range(image: np.ndarray) -> tuple[float, float]:
    values = image.reshape(-1)
    if values.size > _SAMPLE_VALUES:  # at random, since a stride could keep step with a texture
        values = values[np.random.default_rng(0).integers(values.size, size=_SAMPLE_VALUES)]
    values = np.sort(values[~np.isnan(values)])
    clipped = math.ceil(_CLIPPED_SHARE * values.size) if values.size > 16 else 0
    if values.size and values[clipped] < values[-1 - clipped]:
        return float(values[clipped]), float(values[-1 - clipped])
    if not values.size and np.isnan(image).all():  # a mosaic may have missed all that is known
        return 0.0, 1.0
    # The few pixels that differ from the rest are all that there is to see.
    return float(np.nanmin(image)), float(np.nanmax(image))


def paint(
    display: Display, image: Sliceable, gain: float | None = None, most: int | None = None
) -> np.ndarray:
    """8-bit grey or RGB. A signed picture has a `gain`, and its zero at mid-grey.

    Of a side longer than `most`, the middle is taken: scaling would average the texture away.
    """
    front, *others = (_painted(display, image, s, gain, most) for s in display.sections)
    if others:
        beside, below = others
        gap = round(display.sections[1].left - display.sections[0].right) + 1
        height, width = len(front) + gap + len(below), front.shape[1] + gap + beside.shape[1]
        sheet = np.full((height, width, *front.shape[2:]), WHITE, np.uint8)
        sheet[: len(front), : front.shape[1]] = front
        sheet[: len(beside), -beside.shape[1] :] = beside
        sheet[-len(below) :, : below.shape[1]] = below
        return sheet
    return front


def suitable_gain(display: Display, chain: StoredChain, index: int) -> float:
    """The power of two at which v spans the grey scale without much clipping."""
    spread = chain.curves["v_l2"][index] / math.sqrt(math.prod(chain.shape))
    room = (
        (display.white - display.black) / (_DEVIATIONS_SHOWN * spread) if spread > 0 else math.inf
    )
    return 2.0 ** math.floor(np.clip(math.log2(room), 0, _MOST_GAIN_DOUBLINGS))


def write_pictures(chain: StoredChain, folder: Path) -> None:
    """f, and u and v at the selected λ; where there is none, in the middle of the grid.

    `pictures.txt` says which values they show.
    """
    index = len(chain) // 2 if chain.selected is None else chain.selected
    if not len(chain) or not chain.has_pictures[index]:
        return
    lam = chain.curves["lam"][index]
    suffix = "" if chain.selected is not None else f"_unselected_lam_{lam:.4g}"
    f = chain.picture("f")
    display = Display.of(chain, f)
    lines = []
    for name in ("f", "u", "v", "w"):
        if (image := f if name == "f" else chain.picture(name, index)) is not None:
            gain = 1.0 if name == "v" else None
            file = "f.png" if name == "f" else f"{name}{suffix}.png"
            levels = paint(display, image, gain, _LOGGED_SIDE)
            (folder / file).write_bytes(png_bytes(levels))
            lines.append(f"{file} shows {display.shades(gain)}, from black to white.")
    text = "\n".join([*lines, *display.remarks(), ""])
    (folder / "pictures.txt").write_text(text, encoding="utf-8")


def _painted(
    display: Display, image: Sliceable, section: Section, gain: float | None, most: int | None
) -> np.ndarray:
    rows = _nearest_pixels(section.height, section.row_step, most)
    columns = _nearest_pixels(section.width, section.column_step, most)
    part = display.cut(image, section)[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    values = part[rows - rows[0]][:, columns - columns[0]]
    signed = gain is not None
    levels = to_display(display.levels(values, signed=signed) / WHITE, signed, gain=gain or 1)
    if display.has_missing:
        levels = np.array(np.broadcast_to(np.atleast_3d(levels), (*levels.shape[:2], 3)))
        levels[np.isnan(values).any(axis=2)] = MISSING_COLOUR
    return levels


def _nearest_pixels(count: int, step: float, most: int | None) -> np.ndarray:
    """The image's pixel under each of the sheet's."""
    length = max(1, round(count * step))
    shown = min(length, most or length)
    return ((np.arange(shown) + (length - shown) // 2 + 0.5) * count / length).astype(int)

"""Lays out and shades an image wherever it is shown: in pages, figures and MLflow."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvsweep._core.image import Image, Provenance
from tvsweep._core.regions import Lazy, Region, Sliceable
from tvsweep._io.pictures import grey_range, png_bytes, to_display
from tvsweep._store import ChainReader

WHITE = 255
MISSING_COLOUR, MISSING_COLOUR_NAME = (255, 0, 255), "magenta"
SHOWN_CHANNELS = 3
LONGEST_SIDE = 4096  # of a canvas that every browser will draw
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
    """The layout and the grey scale with which all pictures of one image are shown."""

    sides: dict[str, int]  # by spatial axis, in the order of the arrays
    channels: int  # that the image has
    sections: tuple[Section, ...]
    black: float
    white: float
    has_missing: bool
    file_units: tuple[float, float] = (1.0, 0.0)  # the file's value is scale * value + offset

    @classmethod
    def of(cls, chain: ChainReader, f: Image) -> Display:
        """The display of the pictures of a chain, whose input is `f`."""
        metadata, geometry, sample = chain.metadata, f.geometry, f.sample()
        sides = dict(zip(geometry.spatial_axes, geometry.shape, strict=False))
        clean = chain.lazy_picture("clean") if metadata.degrade != "none" else None
        black, white = grey_range(replace(sample, clean=clean), captioned=True)
        has_missing = bool(metadata.missing or np.isnan(sample.pixels[()].min()))
        sections, units = lay_out(sides, geometry.spacing), _file_units(f.provenance)
        return cls(sides, geometry.channels, sections, black, white, has_missing, units)

    @property
    def height(self) -> float:
        """The height of the sheet that holds all the sections."""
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
        """A section as (row, column, channel), not copied. A volume is cut `at`, or mid-way."""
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
        """Sentences for the caption of a still picture: its slices, channels and missing pixels."""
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
    """Place the sections in proportion: a volume's y-z slice right of y-x, and z-x below."""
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


def _file_units(provenance: Provenance) -> tuple[float, float]:
    """The scale and offset that give the file's calibrated values."""
    calibration = provenance.get("file") or {}
    slope, intercept = calibration.get("slope", 1.0), calibration.get("intercept", 0.0)
    if np.ndim(slope) or np.ndim(intercept):  # each band has units of its own
        return 1.0, 0.0
    scale, offset = provenance.get("scale") or 1.0, provenance.get("offset") or 0.0
    return scale * slope, offset * slope + intercept


def _span(low: float, high: float) -> str:
    """Write a range with enough digits to tell its ends apart, on however large an offset."""
    decimals = _SPAN_DIGITS - math.ceil(math.log10(abs(high - low) or 1))
    return " to ".join(f"{round(end, decimals) + 0.0:.12g}" for end in (low, high))


def paint(
    display: Display, image: Sliceable, gain: float | None = None, most: int | None = None
) -> np.ndarray:
    """Render in 8-bit grey or RGB. A signed picture has a `gain`, and its zero at mid-grey.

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


def suitable_gain(display: Display, chain: ChainReader, index: int) -> float:
    """The power of two at which v spans the grey scale without much clipping."""
    spread = chain.curves["v_l2"][index] / math.sqrt(chain.metadata.geometry.size)
    room = (
        (display.white - display.black) / (_DEVIATIONS_SHOWN * spread) if spread > 0 else math.inf
    )
    return 2.0 ** math.floor(np.clip(math.log2(room), 0, _MOST_GAIN_DOUBLINGS))


def write_pictures(chain: ChainReader, folder: Path) -> None:
    """Write PNGs of f, and of u and v at the selected λ, or else in the middle of the grid.

    `pictures.txt` says which values they show.
    """
    index = len(chain) // 2 if chain.selected is None else chain.selected
    if not len(chain) or not chain.has_pictures[index]:
        return
    lam = chain.curves["lam"][index]
    suffix = "" if chain.selected is not None else f"_unselected_lam_{lam:.4g}"
    f = chain.f()
    display = Display.of(chain, f)
    lines = []
    for name in ("f", "u", "v", "w"):
        if (image := f.pixels if name == "f" else chain.find_picture(name, index)) is not None:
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
    values = part.take(rows - rows[0], axis=0).take(columns - columns[0], axis=1)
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

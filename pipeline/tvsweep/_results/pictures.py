"""Still pictures of a chain, for figures and for MLflow."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from tvsweep._images import to_display
from tvsweep._images.export import png_bytes
from tvsweep._regions import Sliceable
from tvsweep._results.display import MISSING_COLOUR, WHITE, Display, Section
from tvsweep._store import StoredChain

_LOGGED_SIDE = 1024
_MOST_GAIN_DOUBLINGS = 3
_DEVIATIONS_SHOWN = 6  # of v, from black to white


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

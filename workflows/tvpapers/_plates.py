"""Laying out a figure as a grid of lettered panels, and saving it as PNG and PDF."""

from __future__ import annotations

import string
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from tvpapers._results import PaperChain, PaperSolve

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, RED, GREEN, ORANGE, GREY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#777777"

_STYLE: dict[str, Any] = {
    "font.size": 8,
    "axes.prop_cycle": cycler(color=[BLUE, RED, GREEN, ORANGE]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
}
_DPI, _DRAFT_DPI = 240, 100
# Inches.
_WIDTH, _NARROWEST, _WIDEST = 7.0, 1.6, 3.0
_GUTTER, _LINE = 0.08, 0.14
_AXIS_LEFT, _AXIS_BELOW, _AXIS_RIGHT = 0.56, 0.38, 0.08
_PLOT_ASPECT = 0.85


@dataclass(frozen=True)
class Panel:
    """A picture on [0, 1], or a function that draws a plot; and the results that it shows."""

    title: str
    content: np.ndarray | Callable[[Axes], object]
    sources: tuple[PaperChain | PaperSolve, ...] = ()


Rows = Sequence[Sequence[Panel]]


def save_plate(rows: Rows, stem: Path, *, draft: bool = False) -> None:
    """Write STEM.png and STEM.pdf, whatever style the user's Matplotlib has."""
    dpi = _DRAFT_DPI if draft else _DPI
    # Publishers refuse Type 3 fonts, but they are much quicker to embed.
    fonts = {"pdf.fonttype": 3 if draft else 42}
    with matplotlib.style.context(["default", _STYLE, fonts]):
        figure = _plate(rows)
        figure.savefig(stem.with_suffix(".png"), dpi=dpi, pil_kwargs={"compress_level": 3})
        for axes in figure.axes:
            for image in axes.images:
                image.set_interpolation("none")  # the PDF holds the pixels themselves
        figure.savefig(stem.with_suffix(".pdf"), dpi=dpi, metadata={"CreationDate": None})


def _plate(rows: Rows) -> Figure:
    columns = max(map(len, rows))
    side = float(np.clip((_WIDTH - _GUTTER) / columns - _GUTTER, _NARROWEST, _WIDEST))
    widths = [_widths(row, side) for row in rows]
    heights = [max(map(_aspect, row)) * min(w) for row, w in zip(rows, widths, strict=True)]
    headroom = [_LINE * max(panel.title.count("\n") + 1.5 for panel in row) for row in rows]
    width = columns * (side + _GUTTER) + _GUTTER
    height = sum(heights) + sum(headroom) + _GUTTER * (len(rows) + 0.5)
    figure = Figure(figsize=(width, height))
    inches = np.array([width, height, width, height])
    lettered = sum(map(len, rows)) > 1
    letters, bottom = iter(string.ascii_lowercase), height + _GUTTER / 2
    for row, wides, tall, room in zip(rows, widths, heights, headroom, strict=True):
        bottom -= tall + room + _GUTTER
        left = _GUTTER + (columns - len(row)) / 2 * (side + _GUTTER)
        for panel, wide in zip(row, wides, strict=True):
            _draw(figure, panel, np.array([left, bottom, wide, tall]), inches)
            title = f"({next(letters)}) {panel.title}" if lettered else panel.title
            top = bottom + tall + room - _LINE / 4
            figure.text(left / width, top / height, title, va="top", parse_math=False)
            left += wide + _GUTTER
    return figure


def _widths(row: Sequence[Panel], side: float) -> list[float]:
    """Pictures of different shapes share a height, where that leaves room for their titles."""
    shares = np.array([1 / _aspect(panel) for panel in row])
    shares /= shares.mean()
    if shares.min() < 0.75 or any(callable(panel.content) for panel in row):
        return [side] * len(row)
    return list(side * shares)


def _aspect(panel: Panel) -> float:
    if callable(panel.content):
        return _PLOT_ASPECT
    return float(np.clip(panel.content.shape[0] / panel.content.shape[1], 0.25, 1.6))


def _draw(figure: Figure, panel: Panel, box: np.ndarray, inches: np.ndarray) -> None:
    if callable(panel.content):
        inset = [_AXIS_LEFT, _AXIS_BELOW, -_AXIS_LEFT - _AXIS_RIGHT, -_AXIS_BELOW - 0.03]
        panel.content(figure.add_axes(tuple((box + inset) / inches)))
        return
    axes = figure.add_axes(tuple(box / inches), anchor="NW")
    pixels = panel.content.clip(0, 1)
    if pixels.ndim == 2:
        pixels = np.repeat(pixels[..., None], 3, axis=2)
    axes.imshow(np.rint(pixels * 255).astype(np.uint8))
    axes.set_axis_off()

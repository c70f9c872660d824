"""The drawing behind `tvsweep.plots`."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np

from tvsweep._core.regions import Lazy, Sliceable
from tvsweep._results.display import LONGEST_SIDE, Display, paint, suitable_gain
from tvsweep._results.entries import CLEAN, METRICS, Entry, MetricFormat
from tvsweep._results.pairing import Difference

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Solve = tuple[Entry, int]
_PICTURE_INCHES = 2.9
_MOST_COLUMNS = 4
_LETTERS_A_COLUMN, _LETTERS_A_TITLE = 45, 38


def draw_curves(rows: Sequence[Sequence[Entry]], metrics: Sequence[str], against: str) -> Figure:
    figure, grid = _grid(len(rows), len(metrics))
    styles = _styles([entry for row in rows for entry in row])
    for row, row_axes in zip(rows, grid, strict=True):
        for metric, axes in zip(metrics, row_axes, strict=True):
            _label(axes, row[0], _metric(against), _metric(metric))
            for entry in [entry for entry in row if entry.has(metric) and entry.has(against)]:
                curves, style = entry.chain.curves, styles[entry.variant]
                x, y, loose = curves[against], curves[metric], ~curves["converged"]
                axes.plot(
                    x, y, label=_text(entry.variant), marker="." if len(x) == 1 else "", **style
                )
                if loose.any():
                    axes.plot(x[loose], y[loose], "x", color="crimson", label="unconverged")
                if (at := entry.selected) is not None:
                    axes.plot(x[at], y[at], "D", color=style["color"], markerfacecolor="none")
            if not axes.lines:
                axes.set(xscale="linear", yscale="linear")
                axes.text(
                    0.5, 0.5, "not known", ha="center", color="grey", transform=axes.transAxes
                )
                axes.set(xticks=[], yticks=[])
    return _with_legend(figure)


def draw_convergence(rows: Sequence[Sequence[Solve]]) -> Figure:
    figure, grid = _grid(len(rows), 2)
    styles = _styles([entry for row in rows for entry, _ in row])
    abscissae = {"iteration": METRICS["iterations"], "seconds": METRICS["seconds"]}
    for row, row_axes in zip(rows, grid, strict=True):
        measures = ["gap" if entry.has("gap") else "change" for entry, _ in row]
        title = " or ".join(dict.fromkeys(measures)).capitalize()
        for (against, abscissa), axes in zip(abscissae.items(), row_axes, strict=True):
            _label(axes, row[0][0], abscissa, MetricFormat(title, ".1e", log=True))
            for (entry, index), measure in zip(row, measures, strict=True):
                history, style = entry.chain.history(index), styles[entry.variant]
                label = _text(f"{entry.variant}, {_lam(entry, index)}")
                axes.plot(history[against], history[measure], marker=".", label=label, **style)
                axes.axhline(entry.chain.curves["tol"][index], color="grey", linestyle=":", lw=1)
            axes.set_xlim(left=0)
        row_axes[1].legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.set_figwidth(figure.get_figwidth() + 2)
    return figure


def draw_decompositions(solves: Sequence[Solve], gain: float | None) -> Figure:
    first, first_index = solves[0]
    f = first.chain.f()
    most = LONGEST_SIDE if isinstance(f.pixels, Lazy) else None
    display = Display.of(first.chain, f)
    gain = suitable_gain(display, first.chain, first_index) if gain is None else gain
    places, (rows, columns) = _places(len(solves))
    aspect = np.clip(display.height / display.width, 0.2, 2)
    size = (_PICTURE_INCHES * columns, (_PICTURE_INCHES * aspect + 0.45) * rows + 0.45)
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="compressed", squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()

    def show(place: tuple[int, int], image: Sliceable, title: str, *, signed: bool = False) -> None:
        pixels = paint(display, image, gain if signed else None, most)
        grid[place].imshow(pixels, cmap="gray", vmin=0, vmax=255)
        lines = (textwrap.fill(line, _LETTERS_A_TITLE) for line in title.splitlines())
        grid[place].set_title(_text("\n".join(lines)), fontsize="medium")

    treatment = "" if first.treatment == CLEAN else f"\n{first.treatment}"
    show((0, 0), f.pixels, f"f: {first.image}{treatment}\n{first.plain}")
    for (entry, index), (u_place, v_place) in zip(solves, places, strict=True):
        curves = entry.chain.curves
        remarks = ["selected"] if index == entry.selected else []
        remarks += [f"the {entry.chain.at_end}"] if remarks and entry.chain.at_end else []
        remarks += ["none selected"] if entry.selected is None else []
        remarks += [] if curves["converged"][index] else ["unconverged"]
        remark = f" ({', '.join(remarks)})" if remarks else ""
        psnr = f", {curves['psnr'][index]:.2f} dB" if entry.has("psnr") else ""
        title = f"u: {entry.variant}{psnr}\n{_lam(entry, index)}{remark}"
        show(u_place, entry.chain.picture("u", index), title)
        title = f"v × {gain:g}: ‖v‖₂ = {curves['v_l2'][index]:.4g}"
        show(v_place, entry.chain.picture("v", index), title, signed=True)
    shades = f"From black to white, f and u show {display.shades()}, and v {display.shades(gain)}."
    if most and max(display.height, display.width) > most:
        shades += f" Of a longer side, the middle {most:,} pixels are shown."
    caption = textwrap.fill(" ".join([shades, *display.remarks()]), _LETTERS_A_COLUMN * columns)
    figure.supxlabel(caption, fontsize="small")
    return figure


def draw_differences(
    rows: Sequence[tuple[str, Mapping[str, Difference]]],
    compared: Mapping[str, MetricFormat],
    baseline: str,
) -> Figure:
    metrics = [name for name in compared if any(name in found for _, found in rows)]
    size = (2.2 + 2.1 * len(metrics), 1.2 + 0.55 * len(rows))
    figure, grid = plt.subplots(
        1, len(metrics), figsize=size, layout="constrained", sharey=True, squeeze=False
    )
    for metric, axes in zip(metrics, grid[0], strict=True):
        axes.axvline(0, color="grey", linewidth=1)
        for position, (_, differences) in enumerate(rows):
            if found := differences.get(metric):
                axes.hlines(position, found.low, found.high, color="C0")
                axes.plot(found.difference, position, "o", color="C0")
        axes.set_xlabel(f"Δ {_text(compared[metric].title)}")
        axes.locator_params(axis="x", nbins=3)
    grid[0, 0].set_yticks(range(len(rows)), [_text(label) for label, _ in rows])
    grid[0, 0].set_ylim(len(rows) - 0.5, -0.5)
    figure.suptitle(_text(f"Differences from {baseline}, with 95% intervals"), fontsize="medium")
    return figure


def _places(count: int) -> tuple[list[tuple[tuple[int, int], tuple[int, int]]], tuple[int, int]]:
    """The cells of each solve's u and v, with f in the first; and the shape of the grid."""
    if count == 1:
        return [((0, 1), (0, 2))], (1, 3)
    columns = min(count + 1, _MOST_COLUMNS + 1)
    cells = [divmod(number, columns) for number in range(1, count + 1)]
    places = [((2 * band, column), (2 * band + 1, column)) for band, column in cells]
    return places, (2 * cells[-1][0] + 2, columns)


def _grid(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    size = (0.6 + 3.7 * columns, 0.4 + 2.7 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def _styles(entries: Sequence[Entry]) -> dict[str, dict[str, object]]:
    return {
        variant: {"color": f"C{n % 10}", "linestyle": ("-", "--", ":", "-.")[n // 10 % 4]}
        for n, variant in enumerate(dict.fromkeys(entry.variant for entry in entries))
    }


def _label(axes: Axes, entry: Entry, x: MetricFormat, y: MetricFormat) -> None:
    title = entry.image if entry.degradation == CLEAN else f"{entry.image}, {entry.degradation}"
    axes.set_title(_text(title), fontsize="medium")
    axes.set(xlabel=_text(x.title), ylabel=_text(y.title))
    axes.set(xscale="log" if x.log else "linear", yscale="log" if y.log else "linear")
    axes.grid(alpha=0.25)


def _with_legend(figure: Figure) -> Figure:
    lines = {
        label: line
        for axes in figure.axes
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if lines:
        columns = min(len(lines), max(2, int(figure.get_figwidth() / 1.8)))
        figure.legend(
            lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False
        )
    return figure


def _metric(name: str) -> MetricFormat:
    return METRICS.get(name, MetricFormat(name, ".4g"))


def _lam(entry: Entry, index: int) -> str:
    return f"λ = {entry.chain.curves['lam'][index]:.4g}"


def _text(name: str) -> str:
    """Escape dollar signs, between which Matplotlib would read a formula."""
    return name.replace("$", r"\$")

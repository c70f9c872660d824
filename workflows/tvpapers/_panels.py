"""The panels that the papers' figures are made of."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from tvpapers._measures import psnr
from tvpapers._plates import RED, Panel
from tvpapers._results import PaperChain, PaperSolve


def original(chain: PaperChain, title: str = "Original f") -> Panel:
    return Panel(title, chain.clean, (chain,))


def degraded(chain: PaperChain, title: str = "Noisy f") -> Panel:
    return Panel(f"{title}\n{psnr(chain.f, chain.clean):.2f} dB", chain.f, (chain,))


def cartoon(solve: PaperSolve, name: str) -> Panel:
    """u, with its λ, and its PSNR where the clean image is known."""
    quality = "" if np.isnan(solve["psnr"]) else f", {solve['psnr']:.2f} dB"
    return Panel(f"{name}: u\nλ = {solve['lam']:.3g}{quality}", solve.u, (solve,))


def texture(solve: PaperSolve, name: str, gain: float = 1) -> Panel:
    """v about mid-grey."""
    title = f"{name}: {shifted('v', gain)}\n‖v‖₂ = {solve['v_l2']:.3g}"
    return Panel(title, 0.5 + gain * solve.v, (solve,))


def shifted(symbol: str, gain: float) -> str:
    return f"0.5 + {symbol}" if gain == 1 else f"0.5 + {gain:g}{symbol}"


def split(solve: PaperSolve, name: str, gain: float = 1) -> list[Panel]:
    return [cartoon(solve, name), texture(solve, name, gain)]


def correlation(solve: PaperSolve, name: str, *others: PaperSolve) -> Panel:
    """The correlation along the solve's chain, with a cross where a rule chose it."""
    chain = solve.chain

    def draw(axes: Axes) -> None:
        axes.plot(chain["lam"], chain["corr"])
        axes.plot(solve["lam"], solve["corr"], "o" if solve.caveat else "x", c=RED, ms=7, mew=1.5)
        for other in others:
            axes.plot(other["lam"], other["corr"], "o", color=RED, markerfacecolor="none", ms=6)
        log_x(axes, "λ")
        axes.set_ylabel("corr(u, v)")

    mark = "The rule chose no λ; ● is shown" if solve.caveat else "× is the chosen λ"
    return Panel(f"{name}: correlation\n{mark}", draw, (chain,))


def curves(
    title: str,
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]],
    labels: tuple[str, str],
    sources: tuple[PaperChain | PaperSolve, ...] = (),
    *,
    logs: str = "",
) -> Panel:
    """Lines with a legend. `logs` names the logarithmic axes: "x", "y" or "xy"."""

    def draw(axes: Axes) -> None:
        for (label, points), style in zip(lines.items(), ("-", "--", "-.", ":"), strict=False):
            axes.plot(*points, style, label=label)
        axes.set(xlabel=labels[0], ylabel=labels[1], yscale="log" if "y" in logs else "linear")
        if "x" in logs:
            log_x(axes, labels[0])
        axes.legend()

    return Panel(title, draw, sources)


def log_x(axes: Axes, label: str) -> None:
    """A logarithmic axis whose ticks are plain numbers, however few decades it spans."""
    axes.set(xscale="log", xlabel=label)
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())

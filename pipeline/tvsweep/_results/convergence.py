"""The curves of E - E*, where E* is the best lower bound that any method has proved."""

from __future__ import annotations

import io
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvsweep._core.digests import fingerprint
from tvsweep._results.entries import Entry, as_typed, assignment
from tvsweep._store import ChainReader

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PLOTTED = 12  # problems in one figure
_ABSCISSAE = {"iteration": "Steps", "seconds": "Seconds"}


class ExcessCurve(NamedTuple):
    """One method's way down to the least energy."""

    name: str
    iteration: np.ndarray
    seconds: np.ndarray
    excess: np.ndarray  # E - E*, or NaN where a logarithmic axis has no place for it


@dataclass(frozen=True)
class SharedProblem:
    """The chains that minimise one energy for one f, and differ only in how."""

    key: tuple[str, ...]
    entries: Sequence[Entry]
    name: str

    @cached_property
    def lams(self) -> list[float]:
        """The values of λ that any of them has solved."""
        every = (lam for entry in self.entries for lam in entry.chain.curves["lam"].tolist())
        return sorted({float(f"{lam:.12g}") for lam in every})

    @property
    def shown(self) -> float:
        """The λ to look at first: of those that most have solved, the nearest to a selected one."""
        first = self.entries[0]
        target = first.chain.curves["lam"][first.shown]
        return min(self.lams, key=lambda lam: (-len(self._solves(lam)), abs(lam - target)))

    def nearest(self, lam: float) -> float:
        tiny = np.finfo(float).tiny
        return min(self.lams, key=lambda own: abs(math.log(own + tiny) - math.log(lam + tiny)))

    def optimum(self, lam: float) -> float:
        """E*, which is never above the least energy."""
        return max(float(e.chain.curves["lower_bound"][k]) for e, k in self._solves(lam))

    def curves(self, lam: float, only: Iterable[Entry] | None = None) -> list[ExcessCurve]:
        """The curve of each chain that has this λ. E* is from all of them, whichever are wanted."""
        names = {entry.chain.name for entry in only or self.entries}
        optimum, curves = self.optimum(lam), []
        for entry, index in self._solves(lam):
            if entry.chain.name in names:
                history = entry.chain.history(index)
                excess = history["energy"] - optimum
                drawn = (excess > 0) & np.isfinite(excess) & (history["iteration"] > 0)
                name = entry.variant + ("" if entry.chain.traced[index] else " (checks only)")
                places = history["iteration"], history["seconds"]
                curves.append(ExcessCurve(name, *places, np.where(drawn, excess, np.nan)))
        return curves

    def _solves(self, lam: float) -> list[tuple[Entry, int]]:
        found = ((entry, int(entry.chain.indices([lam])[0])) for entry in self.entries)
        return [(entry, index) for entry, index in found if index >= 0]


def _energy_of(chain: ChainReader) -> str:
    """A key that is equal for the chains whose energy at one λ is the same function."""
    m = chain.metadata
    return fingerprint([m.model, m.params, list(m.bounds), m.tv_weight])


def shared_problems(entries: Iterable[Entry]) -> list[SharedProblem]:
    """Group the chains that iterate and have lower bounds."""
    groups: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.metadata.is_iterative and entry.has("lower_bound"):
            groups[*entry.case, _energy_of(entry.chain)].append(entry)
    firsts = [group[0] for group in groups.values()]
    typed, values = as_typed([entry.chain for entry in firsts]), defaultdict(set)
    for entry in firsts:
        for key, value in entry.settings.items():
            if not key.startswith(("solver.", "select", "model.revision")):
                values[entry.case, entry.metadata.model, key].add(repr(value))

    def name(entry: Entry) -> str:
        model, settings = entry.metadata.model, entry.settings.items()
        telling = [
            assignment(k, v, typed) for k, v in settings if len(values[entry.case, model, k]) > 1
        ]
        return f"{entry.case_name}: {' '.join([model, *telling])}"

    return [SharedProblem(key, group, name(group[0])) for key, group in groups.items()]


def traced_problems(entries: Sequence[Entry]) -> list[SharedProblem]:
    """Those of which some chain was run with `solver.trace`."""
    cases = {entry.case for entry in entries if entry.metadata.has_traces}
    problems = shared_problems(entry for entry in entries if entry.case in cases)
    return [each for each in problems if any(entry.metadata.has_traces for entry in each.entries)]


def draw_excess(
    figure: Figure,
    rows: Sequence[tuple[SharedProblem, float]],
    only: Sequence[Entry] | None = None,
) -> Figure:
    """Draw E - E* against steps and against seconds, in a row for each problem and λ."""
    figure.set_size_inches(10, 0.3 + 3.1 * len(rows))
    figure.set_layout_engine("constrained")
    colours: dict[str, str] = {}
    parts = figure.subfigures(len(rows), squeeze=False)[:, 0]
    for (problem, lam), part in zip(rows, parts, strict=True):
        title = f"{problem.name}, λ = {lam:.4g}, E* = {problem.optimum(lam):.8g}"
        part.suptitle(title.replace("$", r"\$"), fontsize="medium")
        panels, curves = part.subplots(1, 2, sharey=True), problem.curves(lam, only)
        for (against, label), axes in zip(_ABSCISSAE.items(), panels, strict=True):
            for curve in curves:
                colour = colours.setdefault(curve.name, f"C{len(colours) % 10}")
                name = curve.name.replace("$", r"\$")
                axes.plot(getattr(curve, against), curve.excess, ".-", ms=3, c=colour, label=name)
            if any(np.isfinite(curve.excess).any() for curve in curves):
                axes.set(xscale="log", yscale="log")
            else:
                axes.text(0.5, 0.5, "no steps to show", ha="center", transform=axes.transAxes)
            axes.set_xlabel(label)
            axes.grid(alpha=0.25)
        panels[0].set_ylabel("E − E*")
        panels[1].legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def logged_convergence(entries: Sequence[Entry]) -> dict[str, str]:
    """The first traced problems at their shown λ, as a picture and its numbers, by file name."""
    if not (problems := traced_problems(entries)[:MOST_PLOTTED]):
        return {}
    import pandas as pd
    from matplotlib.figure import Figure  # not pyplot, which wants the main thread

    rows, picture = [(problem, problem.shown) for problem in problems], io.StringIO()
    draw_excess(Figure(), rows).savefig(picture, format="svg")
    table = pd.concat(
        pd.DataFrame({"problem": p.name, "lam": lam, "optimum": p.optimum(lam), **curve._asdict()})
        for p, lam in rows
        for curve in p.curves(lam)
    )
    return {"convergence.svg": picture.getvalue(), "convergence.csv": table.to_csv(index=False)}

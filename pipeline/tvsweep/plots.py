"""The report's plots, as Matplotlib figures.

Each function takes a sweep, as a folder, a URL or what `tvsweep.run` or `tvsweep.open` returned.
``where`` picks chains by the columns of `tvsweep.table`, such as ``{"image": "camera", "model":
["rof", "osv"], "degrade.sigma": 0.1}``; a text value may be a glob. Figures are made by pyplot, so
``plt.show()`` shows them and ``plt.close(figure)`` frees them.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import matplotlib.pyplot as plt
import numpy as np

from tvsweep._core.errors import InputError, suggestion
from tvsweep._report import figures as figures
from tvsweep._results.compare import make_comparison
from tvsweep._results.convergence import MOST_PLOTTED, draw_excess, shared_problems, traced_problems
from tvsweep._results.entries import Entry, by_case, describe, pick, users_metrics
from tvsweep._store import Store

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    _Sweep = str | os.PathLike[str] | xr.DataTree

__all__ = ["convergence", "curves", "decomposition", "differences"]

_MOST_INPUTS, _MOST_MODELS = 12, 16


def curves(
    out: _Sweep,
    metrics: str | Sequence[str] | None = None,
    *,
    against: str = "lam",
    where: Mapping[str, object] | None = None,
) -> Figure:
    """Plot metrics along λ: a row for each image and degradation, and a line for each chain.

    A diamond marks the selected λ, and a cross a solve that did not converge.

    Parameters
    ----------
    out : str, path or xarray.DataTree
        The sweep.
    metrics : str or sequence of str, optional
        Columns of `tvsweep.table`. By default ``corr``, with ``psnr``, ``cartoon_rmse`` and the
        user's own metrics where they are known.
    against : str
        The horizontal axis. Against ``"v_l2"``, models whose λ mean different things line up.
    where : mapping, optional
        Which chains to take.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> tvsweep.plots.curves("results", ["corr", "psnr"]).savefig("curves.pdf")  # doctest: +SKIP
    """
    entries = _entries(out, where)
    known = {name for entry in entries for name in entry.chain.curves} - {"device"}
    if metrics is None:
        own = users_metrics(entry.chain for entry in entries)
        scored = [m for m in ("psnr", "cartoon_rmse", *own) if any(e.has(m) for e in entries)]
        metrics = ["corr", *scored]
    metrics = [metrics] if isinstance(metrics, str) else list(metrics)
    for name in [*(metrics or [""]), against]:
        if name not in known:
            raise InputError(f"There is no metric {name!r}. {suggestion(name, known)}")
    return figures.draw_curves(_rows(entries), metrics, against)


def decomposition(
    out: _Sweep,
    lam: float | Sequence[float] | None = None,
    *,
    match: Literal["selected", "norm"] = "selected",
    gain: float | None = None,
    where: Mapping[str, object] | None = None,
) -> Figure:
    """Show one image's f, and side by side each chain's u over its v.

    A volume is shown as three slices through its middle, and missing pixels are magenta. The
    caption says which values are black and white.

    Parameters
    ----------
    out : str, path or xarray.DataTree
        The sweep.
    lam : float or sequence of float, optional
        Show the stored solves nearest to these. By default, the selected λ; where there is none,
        that of the best PSNR or the middle of the grid, which the title says.
    match : {"selected", "norm"}
        With ``"norm"``, the other chains are shown where their ‖v‖₂ is nearest to the first's.
    gain : float, optional
        The contrast of v, which is shown around mid-grey. By default, one that suits it.
    where : mapping, optional
        Which chains to take. They must all be of one image, degradation and seed. A list of models
        also sets their order.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> tvsweep.plots.decomposition("results", match="norm", where={"image": "camera"})
    ... # doctest: +SKIP
    """
    if match not in ("selected", "norm"):
        raise InputError(f"match={match!r} is not one of selected and norm.")
    entries = _entries(out, where)
    if len(cases := by_case(entries)) > 1:
        names = "; ".join(rivals[0].case_name for rivals in list(cases.values())[:4])
        raise InputError(
            f"These chains have {len(cases)} inputs, such as {names}. "
            'Pick one with where={"image": ..., "degrade": ..., "seed": ...}.'
        )
    if bare := [entry for entry in entries if not entry.chain.has_pictures.any()]:
        raise InputError(f"{bare[0].variant} has no pictures. Run it with store.arrays=all.")
    solves: list[tuple[Entry, int]] = []
    for target in _targets(lam):
        for position, entry in enumerate(entries):
            if match == "norm" and position > 0:
                leader, index = solves[-position]
                norm = leader.chain.curves["v_l2"][index]
                solves.append((entry, _nearest(entry, "v_l2", norm, pictured=True)))
            else:
                solves.append((entry, _nearest(entry, "lam", target, pictured=True)))
    if len(solves) > _MOST_MODELS:
        raise InputError(f"{len(solves)} solves are too many for one figure. Narrow where=.")
    return figures.draw_decompositions(solves, gain)


def convergence(
    out: _Sweep,
    lam: float | None = None,
    *,
    measure: Literal["energy", "gap"] | None = None,
    where: Mapping[str, object] | None = None,
) -> Figure:
    """Plot E - E*, or the duality gap, against steps and seconds, with a line for each chain.

    E* is the best lower bound of all the sweep's chains that solved the same problem at the same
    λ, whether or not `where` picks them. For smooth curves, run with ``solver.trace=true``.
    Filters do not iterate, and are left out.

    Parameters
    ----------
    out : str, path or xarray.DataTree
        The sweep.
    lam : float, optional
        Take each chain's solve nearest to this. By default, as in `decomposition`.
    measure : {"energy", "gap"}, optional
        ``"energy"`` draws E - E* in a row for each problem, and is the default if a chain has
        been traced. A model that is not convex has no E*, and is left out. With ``"gap"``, its
        change from step to step is drawn.
    where : mapping, optional
        Which chains to take.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> tvsweep.plots.convergence("results", lam=0.1)  # doctest: +SKIP
    """
    if measure not in (None, "energy", "gap"):
        raise InputError(f"measure={measure!r} is not one of energy and gap.")
    targets = _targets(lam)
    if not (entries := [entry for entry in _entries(out, where) if entry.metadata.is_iterative]):
        raise InputError("These chains are all of filters, which do not iterate. Pick a model.")
    if measure == "energy" or (measure is None and traced_problems(entries)):
        return _excess(out, entries, targets)
    return figures.draw_convergence(
        [
            [(entry, _nearest(entry, "lam", target)) for entry in row for target in targets]
            for row in _rows(entries)
        ]
    )


def _excess(out: _Sweep, entries: Sequence[Entry], targets: Sequence[float | None]) -> Figure:
    everything = {p.key: p for p in shared_problems(_entries(out, None))}
    rows = [
        (everything[picked.key], picked.shown if target is None else picked.nearest(target))
        for picked in shared_problems(entries)
        for target in targets
    ]
    if not rows:
        raise InputError('These models are not convex, and have no E*. Use measure="gap".')
    if len(rows) > MOST_PLOTTED:
        raise InputError(
            f"{len(rows):,} problems are too many for one figure. "
            f'Pick up to {MOST_PLOTTED} with where={{"image": ..., "model": ...}}.'
        )
    return draw_excess(plt.figure(), rows, entries)


def differences(baseline: _Sweep, *others: _Sweep) -> Figure:
    """Plot the paired differences of `tvsweep.compare`, with their 95% intervals.

    Parameters
    ----------
    baseline, *others : str, path or xarray.DataTree
        The sweeps.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> tvsweep.plots.differences("rof", "osv")  # doctest: +SKIP
    """
    comparison = make_comparison([_location(out) for out in (baseline, *others)])
    if not comparison.results:
        raise InputError(comparison.caveats[0])
    rows = [
        (f"{c.sweep}: {c.variant} − {c.base_variant}\n{c.degradation}", found)
        for c, found in comparison.results
    ]
    return figures.draw_differences(rows, comparison.metrics, comparison.sweeps[0].name)


def _location(out: _Sweep) -> str | os.PathLike[str]:
    if isinstance(out, str | os.PathLike):
        return out
    if source := getattr(out, "encoding", {}).get("source"):
        return source
    raise InputError(f"A {type(out).__name__} is not a sweep. Give the sweep's folder.")


def _entries(out: _Sweep, where: Mapping[str, object] | None) -> list[Entry]:
    entries = pick(describe(Store.open(_location(out)).chains()), where or {})
    if not (entries := [entry for entry in entries if len(entry.chain)]):
        raise InputError("No solve has finished yet. Run the sweep first.")
    if isinstance(order := (where or {}).get("model"), list | tuple):
        entries.sort(key=lambda e: [*order, e.metadata.model].index(e.metadata.model))
    return entries


def _rows(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Group entries by image and degradation. Seeds share a row."""
    rows: dict[tuple[str, str], list[Entry]] = {}
    for entry in entries:
        rows.setdefault((entry.chain.image, entry.degradation), []).append(entry)
    if len(rows) > _MOST_INPUTS:
        raise InputError(
            f"{len(rows):,} images and degradations are too many for one figure. "
            f'Pick up to {_MOST_INPUTS} with where={{"image": ...}}.'
        )
    return list(rows.values())


def _targets(lam: float | Sequence[float] | None) -> list[float | None]:
    if lam is None:
        return [None]
    targets = np.ravel(lam).tolist()
    if not targets or not all(isinstance(x, int | float) and 0 <= x < math.inf for x in targets):
        raise InputError(f"lam={lam!r} will not do. Give numbers that are 0 or more.")
    return targets


def _nearest(entry: Entry, metric: str, target: float | None, *, pictured: bool = False) -> int:
    """The index at which `metric` is nearest to `target` by ratio, or else the one to show."""
    values = entry.chain.curves[metric]
    target = values[entry.shown] if target is None else target
    tiny = np.finfo(float).tiny
    distances = np.abs(np.log(values + tiny) - math.log(target + tiny))
    return int(np.where(entry.chain.has_pictures | (not pictured), distances, np.inf).argmin())

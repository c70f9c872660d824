"""A metric's means over the images, for each degradation, model and set of parameters.

Seeds of one image are not further images: they are averaged first, and intervals are across images.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tvsweep._errors import InputError, choices, suggestion
from tvsweep._results.entries import Entry
from tvsweep._results.grids import Curve, shared_grid
from tvsweep._results.intervals import margin
from tvsweep._results.metrics import MetricFormat, all_metrics, users_metrics

WAYS = ("selected", "best", "shared", "held_out")  # of choosing each image's λ
_NEED_A_TRUTH = ("psnr", "ssim", "rmse", "psnr_w")

Scores = dict[str, float]  # by image


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the width of the 95% interval


@dataclass
class SummaryRow:
    entries: list[Entry]  # all of them, those left out too
    left_out: Counter[str]  # chains, by the reason
    images: int = 0
    unselected: int = 0  # chains that count in every column but `selected`
    scores: dict[str, Scores] = field(default_factory=lambda: {way: {} for way in WAYS})
    lam_selected: float = math.nan  # the median
    lam_shared: float = math.nan
    mean_curve: Curve = field(default_factory=lambda: Curve(np.empty(0), np.empty(0)))
    is_interpolated: bool = False
    leads: set[str] = field(default_factory=set)  # the ways in which it is its degradation's best
    has_rivals_images: bool = True  # whether its rivals were scored on the same images

    @property
    def degradation(self) -> str:
        return self.entries[0].degradation

    @property
    def variant(self) -> str:
        return self.entries[0].variant

    @property
    def is_shared_at_end(self) -> bool:
        lams = self.mean_curve.lams
        return len(lams) > 1 and self.lam_shared in (lams[0], lams[-1])

    def estimate(self, way: str) -> Estimate:
        values = np.array(list(self.scores[way].values()))
        return Estimate(float(values.mean()) if len(values) else math.nan, margin(values))


class Summary(NamedTuple):
    name: str
    metric: MetricFormat
    rows: list[SummaryRow]


def main_metrics(entries: Sequence[Entry]) -> list[str]:
    """Those worth a summary, the most telling first. With no truth known, that is a stand-in."""

    def known(names: Iterable[str]) -> list[str]:
        return [name for name in names if any(entry.has(name) for entry in entries)]

    own = users_metrics(entry.chain for entry in entries)
    has_choices = any(entry.selected is not None for entry in entries)  # all that corr can tell of
    stand_ins = ["sure", "corr"] if has_choices else ["sure"]
    return known(["psnr", "ssim", "cartoon_rmse", *own]) or known(stand_ins)[:1]


def summarise(entries: Sequence[Entry], name: str) -> Summary:
    metric = _checked_metric(entries, name)
    groups: dict[str, dict[str, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for entry in entries:
        groups[entry.degradation][entry.variant].append(entry)
    rows = []
    for variants in groups.values():
        rivals = [_row(group, name, metric.better) for group in variants.values()]
        _mark_leaders(rivals, metric.better)
        rows += rivals
    return Summary(name, metric, rows)


def _checked_metric(entries: Sequence[Entry], name: str) -> MetricFormat:
    if not any(len(entry.chain) for entry in entries):
        raise InputError("No solve has finished yet. Run the sweep first.")
    names = {key for entry in entries for key in entry.chain.curves} - {"device", "converged"}
    if name not in names:
        raise InputError(f"There is no metric {name!r}. {suggestion(name, names)}")
    if not any(entry.has(name) for entry in entries):
        remedy = "Run it with --reference, or with a degradation."
        if name not in _NEED_A_TRUTH:
            remedy = choices(key for key in names if any(entry.has(key) for entry in entries))
        raise InputError(f"No solve of this sweep has a value of {name}. {remedy}")
    return all_metrics(entry.chain for entry in entries).get(name, MetricFormat(name, ".4g"))


def _why_left_out(entry: Entry, name: str) -> str | None:
    chain = entry.chain
    if chain.state != "finished":
        return chain.state
    if chain.image != chain.attrs["image"]:
        return "of an image that has since changed"
    return None if entry.has(name) else f"without {name}"


def _row(entries: list[Entry], name: str, better: int) -> SummaryRow:
    reasons = [_why_left_out(entry, name) for entry in entries]
    row = SummaryRow(entries, Counter(filter(None, reasons)))
    kept = [entry for entry, reason in zip(entries, reasons, strict=True) if reason is None]
    if not kept:
        return row
    images = [entry.chain.image for entry in kept]
    curves = [_curve(entry, name) for entry in kept]
    selected = [math.nan if e.selected is None else e.chain.curves[name][e.selected] for e in kept]
    row.images, row.unselected = len(set(images)), int(np.isnan(selected).sum())
    row.scores["selected"] = _by_image(images, selected)
    if lams := [entry.score("lam") for entry in kept if entry.selected is not None]:
        row.lam_selected = float(np.median(lams))

    grid = shared_grid(curves)
    seeds = defaultdict(list)
    for image, values in zip(images, grid.values, strict=True):
        seeds[image].append(values)
    table = np.array([np.mean(values, axis=0) for values in seeds.values()])  # (image, λ)
    row.mean_curve, row.is_interpolated = Curve(grid.lams, table.mean(axis=0)), grid.is_interpolated
    if not better:
        return row
    row.scores["best"] = _by_image(images, [better * (better * c.values).max() for c in curves])
    if len(grid.lams):
        merits = _finite(better * table)
        shared = int(merits.sum(axis=0).argmax())
        row.lam_shared = float(grid.lams[shared])
        row.scores["shared"] = dict(zip(seeds, table[:, shared].tolist(), strict=True))
        if len(table) > 1:
            of_others = (merits.sum(axis=0) - merits).argmax(axis=1)
            held_out = table[np.arange(len(table)), of_others]
            row.scores["held_out"] = dict(zip(seeds, held_out.tolist(), strict=True))
    return row


def _curve(entry: Entry, name: str) -> Curve:
    values = entry.chain.curves[name].astype(float)
    known = ~np.isnan(values)
    return Curve(entry.chain.curves["lam"][known], values[known])


def _by_image(images: Sequence[str], values: Sequence[float]) -> Scores:
    seeds = defaultdict(list)
    for image, value in zip(images, values, strict=True):
        if not math.isnan(value):
            seeds[image].append(value)
    return {image: float(sum(own) / len(own)) for image, own in seeds.items()}


def _finite(merits: np.ndarray) -> np.ndarray:
    """An exact recovery has an infinite PSNR. Let it outweigh the rest, and still be subtracted."""
    huge = 2 * len(merits) * (1 + np.abs(merits[np.isfinite(merits)]).max(initial=0))
    return np.nan_to_num(merits, nan=-huge, posinf=huge, neginf=-huge)


def _mark_leaders(rivals: Sequence[SummaryRow], better: int) -> None:
    """Judged on the images that all of them have, so that none is spared a hard one."""
    for way in WAYS:
        scored = [row for row in rivals if row.scores[way]]
        if len(scored) < 2 or not better:
            continue
        common = sorted(set.intersection(*(set(row.scores[way]) for row in scored)))
        merits = [better * sum(row.scores[way][image] for image in common) for row in scored]
        for row, merit in zip(scored, merits, strict=True):
            row.has_rivals_images &= len(row.scores[way]) == len(common)
            if common and merit == max(merits):
                row.leads.add(way)

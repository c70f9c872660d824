"""A metric's means over the images, for each degradation, model and set of parameters.

Seeds of one image are not further images: they are averaged first, and intervals are across images.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tvsweep._core.errors import InputError, choices, suggestion
from tvsweep._results.entries import Entry, MetricFormat, all_metrics, users_metrics

# Grids that differ by rounding alone are one grid, as they are in the store.
_DIGITS = 9
# Where every image has a grid of its own, their union would grow with the images.
_MOST_INTERPOLATED = 256

WAYS = ("selected", "best", "shared", "held_out")  # of choosing each image's λ
_NEED_A_TRUTH = ("psnr", "ssim", "rmse", "psnr_w")

Scores = dict[str, float]  # by image

CONFIDENCE = 0.95


class Curve(NamedTuple):
    lams: np.ndarray  # ascending
    values: np.ndarray


class SharedGrid(NamedTuple):
    lams: np.ndarray  # empty where the curves have no range of λ in common
    values: np.ndarray  # (curve, λ)
    is_interpolated: bool


def rounded(lams: np.ndarray) -> np.ndarray:
    """Keys by which values of λ that differ by rounding alone are equal."""
    return _rounded(np.asarray(lams, float).tobytes())


@lru_cache(256)  # most chains share their grid
def _rounded(lams: bytes) -> np.ndarray:
    return np.array([float(f"{lam:.{_DIGITS}e}") for lam in np.frombuffer(lams)])


def shared_grid(curves: Sequence[Curve]) -> SharedGrid:
    """The curves over the range of λ that all of them cover. None is ever extrapolated.

    Where one grid runs through them all, as when `select.refine` has only added to it, its solves
    are taken as they are. Otherwise the curves are interpolated linearly in log λ.
    """
    keys = [rounded(curve.lams) for curve in curves]
    low, high = max(own[0] for own in keys), min(own[-1] for own in keys)
    covered = [(low <= own) & (own <= high) for own in keys]
    inside = [own[mask] for own, mask in zip(keys, covered, strict=True)]
    union, first, counts = np.unique(np.concatenate(inside), return_index=True, return_counts=True)
    exact = np.concatenate([c.lams[mask] for c, mask in zip(curves, covered, strict=True)])
    chosen = np.flatnonzero(counts >= len(curves))
    # Grids that merely cross at a point or two do not run through one another.
    is_interpolated = bool(len(union)) and 2 * len(chosen) <= min(map(len, inside))
    if is_interpolated:
        chosen = np.unique(np.linspace(0, len(union) - 1, _MOST_INTERPOLATED).round().astype(int))
    grid = _log(union[chosen])
    values = [np.interp(grid, _log(own), c.values) for own, c in zip(keys, curves, strict=True)]
    return SharedGrid(exact[first[chosen]], np.array(values), is_interpolated)


def _log(lams: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(lams, np.finfo(float).tiny))


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the width of the 95% interval


@dataclass
class SummaryRow:
    entries: list[Entry]  # all of them, those left out too
    left_out: Counter[str]  # chains, by the reason
    images: int = 0
    unselected: int = 0  # chains with no selected λ; one is enough to leave `selected` no mean
    scores: dict[str, Scores] = field(default_factory=lambda: {way: {} for way in WAYS})
    lam_selected: float = math.nan  # the median
    lam_shared: float = math.nan
    plain: Scores = field(default_factory=dict)  # of the plain reconstructions of a measurement
    mean_curve: Curve = field(default_factory=lambda: Curve(np.empty(0), np.empty(0)))
    # The values along `mean_curve.lams` of each image that has none of its chains left out.
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    is_interpolated: bool = False
    leads: set[str] = field(default_factory=set)  # the ways in which it is its degradation's best
    has_rivals_images: bool = True  # whether its rivals were scored on the same images
    has_all_images: bool = True  # of its degradation, that the metric applies to

    @property
    def degradation(self) -> str:
        return self.entries[0].condition

    @property
    def rules(self) -> str:
        return ", ".join(sorted({entry.rule for entry in self.entries} - {""}))

    @property
    def variant(self) -> str:
        return self.entries[0].variant

    @property
    def is_shared_at_end(self) -> bool:
        lams = self.mean_curve.lams
        return len(lams) > 1 and self.lam_shared in (lams[0], lams[-1])

    def estimate(self, way: str) -> Estimate:
        """The mean over all the row's images. There is none if this way leaves some out."""
        values = np.array(list((self.plain if way == "plain" else self.scores[way]).values()))
        if not len(values) or len(values) < self.images:
            return Estimate(math.nan, math.nan)
        return Estimate(float(values.mean()), margin(values))


class Summary(NamedTuple):
    name: str
    metric: MetricFormat
    rows: list[SummaryRow]

    @property
    def rivals(self) -> dict[str, list[SummaryRow]]:
        """The rows of each degradation."""
        groups = defaultdict(list)
        for row in self.rows:
            groups[row.degradation].append(row)
        return groups


def main_metrics(entries: Sequence[Entry]) -> list[str]:
    """The metrics worth a summary, the main one first. With no truth known, it is a stand-in."""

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
        groups[entry.condition][entry.variant].append(entry)
    rows = []
    for variants in groups.values():
        rivals = [_row(group, name, metric.better) for group in variants.values()]
        _mark_leaders(rivals, metric.better)
        wanted = (e for row in rivals for e in row.entries if e.has(name) or not _is_finished(e))
        images = {entry.metadata.image for entry in wanted}
        for row in rivals:
            row.has_all_images = row.images == len(images)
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


def _is_finished(entry: Entry) -> bool:
    return entry.metadata.state == "finished" and not entry.chain.outdated_scores


def _why_left_out(entry: Entry, name: str) -> str | None:
    chain = entry.chain
    if chain.metadata.state != "finished":
        return chain.metadata.state
    if chain.image != chain.metadata.image:
        return "of an image that has since changed"
    if name in chain.outdated_scores:
        return "scored by an earlier reference or metric, until run again"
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
    row.scores["selected"] = _by_image(images, selected)  # of those whose every seed has a λ
    row.plain = _by_image(images, [entry.metadata.plain_score(name) for entry in kept])
    if lams := [entry.score("lam") for entry in kept if entry.selected is not None]:
        row.lam_selected = float(np.median(lams))

    grid = shared_grid(curves)
    seeds = defaultdict(list)
    for image, values in zip(images, grid.values, strict=True):
        seeds[image].append(values)
    table = np.array([np.mean(values, axis=0) for values in seeds.values()])  # (image, λ)
    row.mean_curve, row.is_interpolated = Curve(grid.lams, table.mean(axis=0)), grid.is_interpolated
    lacking = {entry.chain.image for entry, reason in zip(entries, reasons, strict=True) if reason}
    row.curves = {
        image: own for image, own in zip(seeds, table, strict=True) if image not in lacking
    }
    if not better:
        return row
    row.scores["best"] = _by_image(images, [better * (better * c.values).max() for c in curves])
    if len(grid.lams):
        merits = finite_merits(better * table)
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
        seeds[image].append(value)
    means = {image: float(sum(own) / len(own)) for image, own in seeds.items()}
    return {image: mean for image, mean in means.items() if not math.isnan(mean)}


def finite_merits(merits: np.ndarray) -> np.ndarray:
    """Replace infinite scores, as of an exact recovery, by ones that outweigh all the rest."""
    huge = 2 * len(merits) * (1 + np.abs(merits[np.isfinite(merits)]).max(initial=0))
    return np.nan_to_num(merits, nan=-huge, posinf=huge, neginf=-huge)


def _mark_leaders(rivals: Sequence[SummaryRow], better: int) -> None:
    """Mark the best rows, judged on the images that all have, so that none is spared a hard one."""
    for way in WAYS:
        scored = [row for row in rivals if row.scores[way]]
        if any(len(row.scores[way]) < row.images for row in scored):
            continue  # a row that has no mean here may yet be the best
        if len(scored) < 2 or not better:
            continue
        count, means = shared_means(scored, way)
        merits = {variant: better * mean for variant, mean in means.items()}
        for row in scored:
            row.has_rivals_images &= len(row.scores[way]) == count
            if count and merits[row.variant] == max(merits.values()):
                row.leads.add(way)


def shared_means(rivals: Sequence[SummaryRow], way: str) -> tuple[int, dict[str, float]]:
    """The number of images that all the rows score in this way, and each variant's mean there."""
    scored = {row.variant: row.scores[way] for row in rivals if row.scores[way]}
    common = sorted(set.intersection(*map(set, scored.values()))) if scored else []
    sums = {variant: sum(own[image] for image in common) for variant, own in scored.items()}
    return len(common), {variant: total / len(common) for variant, total in sums.items() if common}


def margin(values: np.ndarray) -> float:
    """Half the width of Student's t interval. NaN for one value, or for any that is not finite."""
    from scipy.special import stdtrit  # slow to import, and one image needs no interval

    count = len(values)
    if count < 2 or not np.isfinite(values).all():
        return math.nan
    return float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * values.std(ddof=1) / math.sqrt(count))

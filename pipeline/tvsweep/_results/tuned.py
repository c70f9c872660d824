"""The tuned table: each method at its best parameters and λ, scored on held-out images.

A candidate is one set of a method's parameters: a row of the summary, with each image's curve.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tvsweep._core.errors import InputError
from tvsweep._core.metadata import SHOWN_DIGITS, SweepMetadata, is_test_image
from tvsweep._results.entries import Entry, MetricFormat, table_columns
from tvsweep._results.summary import (
    CONFIDENCE,
    Estimate,
    Scores,
    Summary,
    SummaryRow,
    finite_merits,
    main_metrics,
    margin,
    summarise,
)


@dataclass
class TunedRow:
    """One model and method under one degradation."""

    variants: list[SummaryRow]  # all its sets of parameters
    training: list[str]  # the images that choose
    candidates: list[SummaryRow]  # the variants that have a score on all of those
    training_means: list[float] = field(default_factory=list)  # of each, at its best λ
    chosen: SummaryRow | None = None
    lam: float = math.nan
    held_out: Scores = field(default_factory=dict)
    is_best_untested: bool = False  # whether a better candidate lacks the test images or saw them
    leads: bool = False
    p_value: float = math.nan  # of its difference from the leader, adjusted
    is_tied: bool = False  # whether the test cannot tell it from the leader

    @property
    def degradation(self) -> str:
        return self.variants[0].degradation

    @property
    def name(self) -> str:
        metadata = self.variants[0].entries[0].metadata
        return metadata.model + ("" if metadata.method == "auto" else f" {metadata.method}")

    @property
    def training_mean(self) -> float:
        means = zip(self.candidates, self.training_means, strict=True)
        return next((mean for candidate, mean in means if candidate is self.chosen), math.nan)

    @property
    def estimate(self) -> Estimate:
        values = np.array(list(self.held_out.values()))
        return Estimate(float(values.mean()) if len(values) else math.nan, margin(values))

    @property
    def tuned_keys(self) -> list[str]:
        """The settings in which its variants differ, but for the rule, which is not used here."""
        settings = [variant.entries[0].settings for variant in self.variants]
        keys = dict.fromkeys(key for own in settings for key in own if not key.startswith("select"))
        return [key for key in keys if len({repr(own.get(key)) for own in settings}) > 1]


class TunedTable(NamedTuple):
    summary: Summary  # that it is made from
    sweep: SweepMetadata
    rows: list[TunedRow]

    @property
    def metric(self) -> MetricFormat:
        return self.summary.metric


def tune(summary: Summary, sweep: SweepMetadata) -> TunedTable:
    if not summary.metric.better:
        raise InputError(
            f"{summary.name} is neither better high nor better low, so nothing can be tuned by it. "
            "Choose a measure of quality, such as psnr."
        )
    rows = []
    for variants in summary.rivals.values():
        methods = defaultdict(list)
        for variant in variants:
            methods[variant.entries[0].metadata.code_key].append(variant)
        applicable = (
            own for own in methods.values() if any(v.images or _is_pending(v) for v in own)
        )
        rivals = [_row(own, summary.metric.better, sweep) for own in applicable]
        _compare(rivals, summary.metric.better)
        rows += rivals
    return TunedTable(summary, sweep, rows)


def tuned_metric(entries: Sequence[Entry], sweep: SweepMetadata) -> str | None:
    """The metric of the sweep's searches, or else the main one. None if no solve has it."""
    searched = [search["metric"] for search in sweep.searches.values()]
    names = [*searched[-1:], *(name for name in main_metrics(entries) if name != "corr")]
    return next((name for name in names if any(entry.has(name) for entry in entries)), None)


def main_tuned_table(entries: Sequence[Entry], sweep: SweepMetadata) -> TunedTable | None:
    """The tuned table by `tuned_metric`, unless the sweep has nothing to tune but λ."""
    variants = {(entry.metadata.code_key, entry.variant) for entry in entries}
    if not (sweep.test_images or len(variants) > len(dict(variants))):
        return None
    name = tuned_metric(entries, sweep)
    table = tune(summarise(entries, name), sweep) if name else None
    return table if table and (sweep.test_images or any(r.tuned_keys for r in table.rows)) else None


def _is_pending(variant: SummaryRow) -> bool:
    return not all(reason.startswith("without") for reason in variant.left_out)


def _largest(sets: Iterable[Iterable[str]]) -> list[str]:
    return max(map(list, sets), key=len, default=[])


def _row(variants: list[SummaryRow], better: int, sweep: SweepMetadata) -> TunedRow:
    about = {entry.chain.image: entry.metadata for each in variants for entry in each.entries}
    digests = {image: metadata.image_digest[:SHOWN_DIGITS] for image, metadata in about.items()}
    # A copy of a test image under another name must not choose either.
    aside = {
        digests[image]
        for image, metadata in about.items()
        if is_test_image(sweep.test_images, metadata.image, metadata.provenance)
    }
    training = _largest((i for i in v.curves if digests[i] not in aside) for v in variants)
    candidates = [v for v in variants if len(v.mean_curve.lams) and {*training} <= {*v.curves}]
    row = TunedRow(variants, training, candidates if training else [])
    if not row.candidates:
        return row

    # A column for each λ of each candidate.
    owners = np.repeat(range(len(candidates)), [len(c.mean_curve.lams) for c in candidates])
    lams = np.concatenate([candidate.mean_curve.lams for candidate in candidates])
    values = np.array([np.concatenate([c.curves[i] for c in candidates]) for i in training])
    merits, means = finite_merits(better * values), values.mean(axis=0)
    totals = merits.sum(axis=0)
    row.training_means = [
        float(means[owners == k][totals[owners == k].argmax()]) for k in range(len(candidates))
    ]
    seen = [_seen_by(candidate.entries[0], sweep) for candidate in candidates]

    def best(merit: np.ndarray, images: Sequence[str]) -> int | None:
        """The best column of the candidates that have these images, and owe nothing to them."""
        is_fair = [
            {*images} <= {*candidate.curves}
            and any(fold.isdisjoint(map(digests.get, images)) for fold in folds)
            for candidate, folds in zip(candidates, seen, strict=True)
        ]
        columns = np.flatnonzero(np.array(is_fair)[owners])
        return int(columns[merit[columns].argmax()]) if len(columns) else None

    column = int(totals.argmax())
    if sweep.test_images:
        test = _largest((i for i in c.curves if digests[i] in aside) for c in candidates)
        if test and (fair := best(totals, test)) is not None:
            row.is_best_untested, column = totals[fair] < totals[column], fair
            curves, index = (
                candidates[owners[fair]].curves,
                fair - owners.searchsorted(owners[fair]),
            )
            row.held_out = {image: float(curves[image][index]) for image in test}
    else:
        for k, image in enumerate(training):
            others = np.array([digests[other] != digests[image] for other in training])
            if others.any() and (fair := best(merits[others].sum(axis=0), [image])) is not None:
                row.held_out[image] = float(values[k, fair])
        row.held_out = row.held_out if len(row.held_out) == len(training) else {}
    row.chosen, row.lam = candidates[owners[column]], float(lams[column])
    return row


def _seen_by(entry: Entry, sweep: SweepMetadata) -> list[set[str]]:
    """For each time that an entry's parameters were proposed, the images whose scores led to it."""
    columns = table_columns(entry.chain)

    def has(settings: Mapping[str, object]) -> bool:
        return all(columns.get(key) == value for key, value in settings.items())

    own, elsewhere = [], set[str]()
    for search in sweep.searches.values():
        for trial in search["trials"] if search["settings"]["model"] == columns["model"] else ():
            if has(trial["point"]):
                seen = set() if trial["fold"] is None else set(search["folds"][trial["fold"]])
                own += [seen] if has(search["settings"]) else []
                elsewhere |= seen  # values that were copied from another search owe it as much
    return own or [elsewhere]


def _compare(rivals: Sequence[TunedRow], better: int) -> None:
    """Mark the best row on the images that all share, and those that cannot be told from it."""
    scored = [row for row in rivals if row.held_out]
    shared = sorted(set.intersection(*(set(row.held_out) for row in scored))) if scored else []
    if len(scored) < 2 or not shared:
        return
    values = np.array([[row.held_out[image] for image in shared] for row in scored])
    merits = finite_merits(better * values.T).T
    top = merits[merits.sum(axis=1).argmax()]
    others = []
    for row, own in zip(scored, merits, strict=True):
        row.leads = own.sum() == top.sum()
        others += [] if row.leads else [(_paired_p_value(top - own), row)]
    # Holm's adjustment, since the best is held against each of the others.
    adjusted = 0.0
    for rank, (p_value, row) in enumerate(sorted(others, key=lambda pair: pair[0])):
        adjusted = max(adjusted, min(1.0, (len(others) - rank) * p_value))
        row.p_value = adjusted if len(shared) > 1 else math.nan
        row.is_tied = adjusted > 1 - CONFIDENCE


def _paired_p_value(differences: np.ndarray) -> float:
    """That of Student's two-sided test. It is 1 for a single pair, which shows nothing."""
    from scipy.special import stdtr  # slow to import

    if (count := len(differences)) < 2:
        return 1.0
    error = differences.std(ddof=1) / math.sqrt(count)
    return float(2 * stdtr(count - 1, -abs(differences.mean()) / error)) if error else 0.0

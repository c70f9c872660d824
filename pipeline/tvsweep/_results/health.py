"""A sweep's health: how far it is and what went wrong, as facts and as lines for the terminal."""

from __future__ import annotations

import json
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvsweep._core.text import aligned, plural
from tvsweep._results.entries import varying_keys
from tvsweep._store import ChainReader, Store

OUTDATED_REMEDY = "Their reference or a metric has changed: run them again, which scores them anew."
SUPERSEDED_REMEDY = "of earlier code, kernels or weights. `tvsweep prune` deletes them."
ROWS = 24  # of a table in the terminal
_ANOTHER_RULE = (
    "To choose by another rule, run again with select=texture, or with select=sure for noise. "
    "To choose by eye, look with `tvsweep view`, and save with `tvsweep select DIR --lam X`."
)
_BEYOND_THE_END = {
    "smallest": "Add smaller values (lam.start or lam.values)",
    "largest": "Add larger values (lam.stop or lam.values)",
}
_METRICS = {"corr": "{:.4f}", "psnr": "{:.2f}", "ssim": "{:.4f}"}
_DEFAULTS = {"degrade": "none", "method": "auto"}


class ChainTally(NamedTuple):
    """What a chain adds to the counts of its sweep, in JSON's own types."""

    state: str
    solves: int
    unconverged: int
    at_end: str | None
    unselected: Sequence[str]  # the rule and its reason, if it has finished and selected nothing
    labels: str  # as JSON, which many chains share

    @classmethod
    def of(cls, chain: ChainReader) -> ChainTally:
        metadata, unselected = chain.metadata, list[str]()
        chosen = metadata.selection if metadata.state == "finished" else None
        if chosen and chosen["lam"] is None and chosen["rule"] != "none":
            unselected = [chosen["rule"], chosen["reason"]]
        labels = json.dumps(
            {**metadata.labels, "model": metadata.model, "degrade": metadata.degrade}
        )
        return cls(
            metadata.state, len(chain), _unconverged(chain), chain.at_end, unselected, labels
        )


def _unconverged(chain: ChainReader) -> int:
    return int(np.count_nonzero(~chain.curves["converged"]))


class Health:
    """The state of some chains of a store. The terminal and the pages all report from it.

    The `others` are further chains, finished and without a fault, which are only counted.
    """

    def __init__(
        self,
        store: Store,
        chains: Sequence[ChainReader],
        others: Mapping[str, ChainTally] | None = None,
    ) -> None:
        self.store, self.chains, self._others = store, chains, others or {}
        self._names = {*self._others, *(chain.name for chain in chains)}
        self.finished, self.failed, self.unfinished = (
            [chain for chain in chains if chain.metadata.state == state]
            for state in ("finished", "failed", "unfinished")
        )

    @cached_property
    def tallies(self) -> list[ChainTally]:
        """Those of all its chains, in the order of their names."""
        by_name = {**self._others, **{chain.name: ChainTally.of(chain) for chain in self.chains}}
        return [by_name[name] for name in sorted(by_name)]

    @cached_property
    def unread(self) -> list[str]:
        """The names of the other chains that are planned or stored, and not superseded."""
        names = {*self.store.metadata.planned, *self.store.names()}
        return sorted(names - self._names - {*self.superseded})

    @cached_property
    def superseded(self) -> list[str]:
        return self.store.superseded({*self.store.names()} - self._names)

    @property
    def outdated(self) -> list[ChainReader]:
        """The chains with scores by an earlier reference or metric, which are shown as blank."""
        return [chain for chain in self.chains if chain.outdated_scores]

    @property
    def solves_left(self) -> int:
        left = {
            n: count for n, count in self.store.metadata.planned.items() if n not in self._others
        }
        for chain in self.chains:
            if chain.name in left:
                is_finished = chain.metadata.state == "finished"
                left[chain.name] = 0 if is_finished else max(0, left[chain.name] - len(chain))
        return sum(left.values())

    @property
    def unconverged(self) -> dict[ChainReader, int]:
        """The number of such solves in each chain that has any."""
        return {chain: count for chain in self.chains if (count := _unconverged(chain))}

    @property
    def at_end(self) -> list[ChainReader]:
        return [chain for chain in self.chains if chain.at_end]

    @property
    def unselected(self) -> Counter[tuple[str, str]]:
        """The number of finished chains with no selected λ, by the rule and its reason."""
        return Counter((t.unselected[0], t.unselected[1]) for t in self.tallies if t.unselected)

    @property
    def metric_errors(self) -> list[tuple[ChainReader, str, str]]:
        """The chains in which a metric of the user's raised, each with its name and the error."""
        return [(chain, *error) for chain in self.chains for error in chain.metric_errors.items()]

    @property
    def skipped(self) -> Counter[tuple[str, str]]:
        """The number of images on which a model was skipped, by the model and the reason."""
        return Counter((each["model"], each["reason"]) for each in self.store.metadata.skipped)

    def damaged(self, most: int | None = None) -> list[ChainReader]:
        """The chains among the first `most` that have lost files. Each check lists a folder."""
        return [chain for chain in self.chains[:most] if chain.is_damaged()]


def describe_selections(health: Health, *, full: bool = False) -> list[str]:
    """A table of the selected λ, then what the reader should not miss."""
    tallies, limit = health.tallies, None if full else ROWS
    shown = health.chains[:limit]
    labels = varying_keys(map(json.loads, {tally.labels for tally in tallies}))
    styles = _METRICS | {name: "{:.4g}" for chain in shown for name in chain.metadata.user_metrics}
    cells = [_cells(chain, labels, styles) for chain in shown]
    lines = _align(cells) if cells else []
    if len(shown) < len(tallies):
        lines.append(
            f"... and {len(tallies) - len(shown):,} more: tvsweep status --all lists them."
        )
    reasons = health.unselected
    for (rule, reason), count in reasons.most_common(limit):
        lines.append(f"{rule} selected nothing for {plural(count, 'chain')}: {reason}")
    if reasons:
        lines.append(_ANOTHER_RULE)
    ends = Counter(tally.at_end for tally in tallies)
    for end, remedy in _BEYOND_THE_END.items():
        if ends[end]:
            lines.append(
                f"In {plural(ends[end], 'chain')}, the selected λ is at the end of the grid: it is "
                f"the {end}, and a better one may lie beyond. {remedy} and run again."
            )
    if unconverged := sum(tally.unconverged for tally in tallies):
        lines.append(
            f"{plural(unconverged, 'solve')} did not converge. Raise solver.max_iter and run again."
        )
    failed = health.failed
    for chain in failed[:limit]:
        lines.append(f"FAILED {chain.name}: {chain.metadata.error}")
        if full and chain.metadata.traceback:
            lines.append(chain.metadata.traceback.rstrip())
    if len(failed[:limit]) < len(failed):
        lines.append(f"... and {len(failed) - ROWS:,} more failures.")
    return lines


def describe_metric_errors(health: Health) -> list[str]:
    """A line for each of the user's metrics that raised."""
    errors: dict[str, list[str]] = defaultdict(list)
    for _, name, error in health.metric_errors:
        errors[name].append(error)
    return [
        f"The metric {name} failed in {plural(len(found), 'chain')}, and is NaN there. {found[0]}"
        for name, found in errors.items()
    ]


def _cells(chain: ChainReader, labels: Sequence[str], styles: Mapping[str, str]) -> dict[str, str]:
    index, metadata = chain.selected, chain.metadata
    cells = {
        "image": chain.image,
        "degrade": metadata.degrade,
        "model": metadata.model,
        "method": metadata.method,
        **{key: _show(metadata.typed.get(key, metadata.labels.get(key))) for key in labels},
        "rule": metadata.rule_name or "",
    }
    if index is None:
        cells["λ"] = "none" if metadata.state == "finished" else metadata.state
    else:
        cells["λ"] = f"{chain.curves['lam'][index]:.4g}"
    cells["at end"] = chain.at_end or ""
    cells["noise σ"] = f"{metadata.noise['sigma']:.3g}" if metadata.noise else ""
    for name, style in styles.items():
        value = math.nan if index is None or name not in chain.curves else chain.curves[name][index]
        cells[name] = "" if math.isnan(value) else style.format(value)
    return cells


def _show(value: object) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _align(rows: Sequence[dict[str, str]]) -> list[str]:
    """Align a table, without the columns that are empty or hold only the default."""
    keys = [key for key in rows[0] if any(row[key] != _DEFAULTS.get(key, "") for row in rows)]
    return aligned([keys, *([row[key] or "-" for key in keys] for row in rows)])

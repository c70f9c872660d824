"""What a reader must know before trusting the table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tvsweep._core.errors import one_line
from tvsweep._core.text import plural
from tvsweep._results.entries import Entry
from tvsweep._store import Store

_MOST_ITEMS = 20
_LONGEST_TRACEBACK = 4000
# Looking for lost pictures lists a folder for each chain. `tvsweep status` looks in all of them.
_CHECKED_FOR_DAMAGE = 100


class Item(NamedTuple):
    subject: str
    text: str
    detail: str = ""


class Alert(NamedTuple):
    level: str  # bad, warn or note
    headline: str
    remedy: str
    items: Sequence[Item]
    more: int


def alerts(store: Store, entries: Sequence[Entry]) -> list[Alert]:
    """The gravest first."""
    grave = (_failed, _damaged, _unconverged, _unfinished, _unscored, _at_end)
    return [
        Alert(level, headline, remedy, items[:_MOST_ITEMS], len(items[_MOST_ITEMS:]))
        for find in (*grave, _unselected, _skipped)
        for level, headline, remedy, items in find(store, entries)
    ]


_Found = Iterator[tuple[str, str, str, list[Item]]]


def _subject(entry: Entry) -> str:
    return f"{entry.case_name}, {entry.variant}"


def _failed(store: Store, entries: Sequence[Entry]) -> _Found:
    items = [
        Item(
            _subject(entry),
            one_line(entry.chain.error or "", 500),
            (entry.chain.attrs["traceback"] or "")[-_LONGEST_TRACEBACK:],
        )
        for entry in entries
        if entry.chain.state == "failed"
    ]
    if items:
        remedy = "Running the sweep again retries what is missing."
        yield "bad", f"{plural(len(items), 'chain')} failed.", remedy, items


def _damaged(store: Store, entries: Sequence[Entry]) -> _Found:
    unread = set(store.names()) - {entry.chain.name for entry in entries}
    # A running sweep may have made the group since the chains were read.
    items = [Item(name, "cannot be read") for name in sorted(unread) if store.chain(name) is None]
    items += [
        Item(_subject(entry), "stored files are missing or cut short")
        for entry in entries[:_CHECKED_FOR_DAMAGE]
        if entry.chain.is_damaged()
    ]
    if items:
        remedy = "Run the sweep again to recompute what was lost."
        yield "bad", f"{plural(len(items), 'chain')} damaged.", remedy, items


def _unconverged(store: Store, entries: Sequence[Entry]) -> _Found:
    if affected := [entry for entry in entries if entry.unconverged]:
        solves = plural(sum(entry.unconverged for entry in affected), "solve")
        items = [Item(_subject(e), f"{e.unconverged} of {len(e.chain)} solves") for e in affected]
        remedy = "Their numbers are not to the tolerance. Raise solver.max_iter and run again."
        yield "warn", f"{solves} did not converge.", remedy, items


def _unfinished(store: Store, entries: Sequence[Entry]) -> _Found:
    planned = store.attrs["planned"]
    items = [
        Item(_subject(e), f"{len(e.chain)} of {planned.get(e.chain.name, e.chain.attrs['slots'])}")
        for e in entries
        if e.chain.state == "unfinished"
    ]
    items += [Item(name, "not started") for name in sorted(set(planned) - set(store.names()))]
    if items:
        headline = f"This sweep is incomplete: {plural(len(items), 'chain')} to finish."
        yield "warn", headline, "Unless it is still running, run the same command again.", items


def _unscored(store: Store, entries: Sequence[Entry]) -> _Found:
    items = [
        Item(_subject(entry), f"{name}: {one_line(error, 500)}")
        for entry in entries
        for name, error in entry.chain.metric_errors.items()
    ]
    if items:
        remedy = "Its values there are missing. Mend it and run again, which solves nothing anew."
        yield "warn", "A metric of yours raised an error.", remedy, items


def _at_end(store: Store, entries: Sequence[Entry]) -> _Found:
    items = [
        Item(_subject(entry), f"λ = {entry.score('lam'):.4g} is the {entry.chain.at_end}")
        for entry in entries
        if entry.chain.at_end
    ]
    if items:
        headline = f"The selected λ is at an end of the grid in {plural(len(items), 'chain')}."
        remedy = "A better one may lie beyond it. Widen lam.start or lam.stop, and run again."
        yield "warn", headline, remedy, items


def _unselected(store: Store, entries: Sequence[Entry]) -> _Found:
    reasons = Counter(
        (selection["rule"], selection["reason"])
        for entry in entries
        if (selection := entry.chain.selection)
        and selection["lam"] is None
        and selection["rule"] != "none"
        and entry.chain.state == "finished"
    )
    if reasons:
        items = [Item(rule, f"{why} ({plural(n, 'chain')})") for (rule, why), n in reasons.items()]
        remedy = "Choose by eye, or try another rule with tvsweep select."
        yield "note", f"No λ was selected for {plural(reasons.total(), 'chain')}.", remedy, items


def _skipped(store: Store, entries: Sequence[Entry]) -> _Found:
    reasons = Counter((entry["model"], entry["reason"]) for entry in store.attrs["skipped"])
    if reasons:
        items = [
            Item(model, f"{why} ({plural(n, 'image')})") for (model, why), n in reasons.items()
        ]
        yield "note", f"Skipped {plural(reasons.total(), 'combination')}.", "", items

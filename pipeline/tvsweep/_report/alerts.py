"""The warnings that a reader must see before trusting a sweep's table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from tvsweep._core.errors import one_line
from tvsweep._core.text import plural
from tvsweep._results.entries import Entry
from tvsweep._results.health import Health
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
    """The warnings about a sweep, the gravest first."""
    health, found = Health(store, [entry.chain for entry in entries]), []
    names = {entry.chain: f"{entry.case_name}, {entry.variant}" for entry in entries}

    def add(level: str, headline: str, remedy: str, items: list[Item]) -> None:
        if items:
            headline = headline.format(chains=plural(len(items), "chain"))
            found.append(
                Alert(level, headline, remedy, items[:_MOST_ITEMS], len(items[_MOST_ITEMS:]))
            )

    failed = ((names[chain], chain.metadata) for chain in health.failed)
    items = [
        Item(name, one_line(m.error or "", 500), (m.traceback or "")[-_LONGEST_TRACEBACK:])
        for name, m in failed
    ]
    add("bad", "{chains} failed.", "Running the sweep again retries what is missing.", items)

    stored = set(store.names())
    # A running sweep may have made a group since the chains were read.
    items = [
        Item(n, "cannot be read") for n in health.unread if n in stored and store.chain(n) is None
    ]
    damaged = health.damaged(_CHECKED_FOR_DAMAGE)
    items += [Item(names[chain], "stored files are missing or cut short") for chain in damaged]
    add("bad", "{chains} damaged.", "Run the sweep again to recompute what was lost.", items)

    counts = health.unconverged
    items = [Item(names[chain], f"{n} of {len(chain)} solves") for chain, n in counts.items()]
    remedy = "Their numbers are not to the tolerance. Raise solver.max_iter and run again."
    add("warn", f"{plural(sum(counts.values()), 'solve')} did not converge.", remedy, items)

    planned = store.metadata.planned
    items = [
        Item(names[chain], f"{len(chain)} of {planned.get(chain.name, chain.metadata.slots)}")
        for chain in health.unfinished
    ]
    items += [Item(name, "not started") for name in health.unread if name not in stored]
    remedy = "Unless it is still running, run the same command again."
    add("warn", "This sweep is incomplete: {chains} to finish.", remedy, items)

    items = [Item(names[c], f"{name}: {one_line(e, 500)}") for c, name, e in health.metric_errors]
    remedy = "Its values there are missing. Mend it and run again, which solves nothing anew."
    add("warn", "A metric of yours raised an error.", remedy, items)

    items = [
        Item(names[chain], f"λ = {chain.curves['lam'][chain.selected]:.4g} is the {chain.at_end}")
        for chain in health.at_end
    ]
    remedy = "A better one may lie beyond it. Widen lam.start or lam.stop, and run again."
    add("warn", "The selected λ is at an end of the grid in {chains}.", remedy, items)

    reasons = health.unselected
    items = [Item(rule, f"{why} ({plural(n, 'chain')})") for (rule, why), n in reasons.items()]
    remedy = "Choose by eye, or try another rule with tvsweep select."
    add("note", f"No λ was selected for {plural(reasons.total(), 'chain')}.", remedy, items)

    reasons = health.skipped
    items = [Item(model, f"{why} ({plural(n, 'image')})") for (model, why), n in reasons.items()]
    add("note", f"Skipped {plural(reasons.total(), 'combination')}.", "", items)
    return found

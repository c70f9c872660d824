"""The status of a whole store. Of a large one, only the chains that have changed are read."""

from __future__ import annotations

from collections import Counter

from tvsweep._core.text import plural
from tvsweep._results.health import (
    OUTDATED_REMEDY,
    ROWS,
    SUPERSEDED_REMEDY,
    ChainTally,
    Health,
    describe_metric_errors,
    describe_selections,
)
from tvsweep._store import ChainReader, Store


def survey(store: Store) -> Health:
    """The health of all chains. Only those that the status lists or names are held."""
    names = store.names()
    notes, first = store.notes(names, ChainTally._fields), {*names[:ROWS]}

    def look(name: str) -> ChainReader | ChainTally | None:
        if (chain := store.chain(name)) is None or name in first or _needs_mention(chain):
            return chain
        return ChainTally.of(chain)

    unknown = [name for name in names if name not in notes.valid]
    read = dict(zip(unknown, store.map(look, unknown), strict=True))
    notes.keep({name: each for name, each in read.items() if isinstance(each, ChainTally)})
    chains, others = list[ChainReader](), dict[str, ChainTally]()
    for name in names:
        found = read[name] if name in read else ChainTally(*notes.valid[name])
        if isinstance(found, ChainTally) and len(chains) < ROWS:
            found = store.chain(name)
        if isinstance(found, ChainTally):
            others[name] = found
        elif found is not None:
            chains.append(found)
    return Health(store, chains, others)


def _needs_mention(chain: ChainReader) -> bool:
    has_fault = chain.outdated_scores or chain.metric_errors or chain.is_damaged()
    return chain.metadata.state != "finished" or bool(has_fault)


def describe_status(store: Store, *, full: bool) -> str:
    health = Health(store, store.chains()) if full else survey(store)
    states = Counter(tally.state for tally in health.tallies)
    states["not started"] = len(health.unread)
    counts = ", ".join(f"{count:,} {state}" for state, count in states.items() if count)
    left, damaged = health.solves_left, health.damaged()
    solves = sum(tally.solves for tally in health.tallies)
    lines = [
        f"{store.location}: {plural(solves, 'solve')} stored"
        + (f", {left:,} to go" if left else "")
        + f"; {plural(states.total(), 'chain')}: {counts}",
        *describe_selections(health, full=full),
        *describe_metric_errors(health),
        *(f"Skipped {m} on {plural(n, 'image')}: {why}" for (m, why), n in health.skipped.items()),
        *(f"DAMAGED {chain.name}: stored files are missing or cut short." for chain in damaged),
    ]
    if outdated := health.outdated:
        lines.append(f"{plural(len(outdated), 'chain')} with blank scores. {OUTDATED_REMEDY}")
    if superseded := health.superseded:
        lines.append(f"Not shown: {plural(len(superseded), 'chain')} {SUPERSEDED_REMEDY}")
    if driver := store.running_driver():
        lines.append(f"A run is in progress ({driver}).")
    elif damaged or states["finished"] < states.total():
        lines.append("Run the same command again to complete it. Finished solves are kept.")
    return "\n".join(lines)

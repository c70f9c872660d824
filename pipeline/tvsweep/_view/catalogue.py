"""Which chains a store has, and how far its run has come. Of a finished chain, one file is read."""

from __future__ import annotations

import hashlib
from typing import Any

from tvsweep._report.page import metric_records
from tvsweep._results.entries import by_case, describe
from tvsweep._results.metrics import all_metrics
from tvsweep._store import Store, StoredChain
from tvsweep._store.lock import running_driver
from tvsweep._words import plural


def catalogue(store: Store) -> dict[str, Any]:
    """`stamp` changes whenever anything that the page shows may have."""
    run = run_state(store)  # first, so that a run which has ended is seen whole
    chains = [chain for name in store.names() if (chain := _glance(store, name)) is not None]
    entries = [entry for entry in describe(chains) if _solves(entry.chain)]
    planned = store.attrs["planned"]
    stored = sum(map(_solves, chains))
    finished = {chain.name for chain in chains if chain.state == "finished"}
    begun = {chain.name: _solves(chain) for chain in chains}
    left = sum(
        max(0, n - begun.get(name, 0)) for name, n in planned.items() if name not in finished
    )
    total, failed = len({*planned, *begun}), sum(chain.state == "failed" for chain in chains)
    facts = [
        plural(len({chain.image for chain in chains}), "image"),
        plural(len({chain.model for chain in chains}), "model"),
        f"{len(finished):,} of {plural(total, 'chain')} finished",
        *([f"{failed:,} failed"] if failed else []),
        f"{plural(stored, 'solve')} stored" + (f", {left:,} to go" if left else ""),
        *(["running"] if run["isRunning"] else ["not running"] if left else []),
    ]
    states = [(c.name, c.state, _solves(c), c.selection, c.reference) for c in chains]
    return {
        "stamp": hashlib.sha256(repr([states, facts, store.attrs]).encode()).hexdigest(),
        "run": run,
        "facts": facts,
        "progress": stored / max(stored + left, 1),
        "metrics": metric_records(all_metrics(chains)),
        "cases": [
            {
                "name": rivals[0].case_name,
                "chains": [{"name": e.chain.name, "variant": e.variant} for e in rivals],
            }
            for rivals in by_case(entries).values()
        ],
    }


def run_state(store: Store) -> dict[str, Any]:
    """Cheap enough to ask for all day."""
    is_running = running_driver(store.folder) is not None
    return {"isRunning": is_running, "updated": store.attrs.get("updated")}


def _glance(store: Store, name: str) -> StoredChain | None:
    outline = store.outline(name)
    return outline if outline is None or outline.state == "finished" else store.chain(name)


def _solves(chain: StoredChain) -> int:
    return chain.attrs["solves"] if chain.state == "finished" else len(chain)

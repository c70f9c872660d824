"""What MLflow is told about a whole sweep."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from tvsweep._results.closing import logged_summary
from tvsweep._store import Store, StoredChain
from tvsweep._track import content
from tvsweep._track.detail import detail_for
from tvsweep._track.schema import TrackingConfig


@dataclass(frozen=True)
class ParentRunContent:
    names: list[str]  # of the chains
    digest: str  # of all their fingerprints
    state: str  # the worst of the planned chains'


@dataclass(frozen=True)
class Totals:
    metrics: dict[str, float]
    tables: dict[str, str]  # text, by the file's name


def overview_of(
    store: Store, chains: Sequence[StoredChain], config: TrackingConfig
) -> ParentRunContent:
    planned = store.attrs["planned"]
    detail = detail_for(config, len(planned))
    lines = sorted(f"{chain.name} {content.fingerprint(chain, detail)}" for chain in chains)
    states = {chain.name: chain.state for chain in chains}
    met = {states.get(name, "unfinished") for name in planned}
    return ParentRunContent(
        names=list(states),
        digest=hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16],
        state=next((state for state in ("unfinished", "failed") if state in met), "finished"),
    )


def totals_of(chains: Sequence[StoredChain]) -> Totals:
    means, tables = logged_summary(chains)
    counts = {
        "chains": len(chains),
        "failed_chains": sum(chain.state == "failed" for chain in chains),
        "solves": sum(map(len, chains)),
        "chains_at_end": sum(chain.at_end is not None for chain in chains),
    }
    return Totals({**counts, **means}, tables)

"""Keeping a sweep's report.html in step with its store."""

from __future__ import annotations

import hashlib
import json
import shlex
import warnings

from tvsweep._errors import clause
from tvsweep._store import Store, StoredChain
from tvsweep._store.folder import PRIVATE
from tvsweep._store.root import REPORT

_STAMP = f"{PRIVATE}/reported"


def refresh_report(store: Store, chains: list[StoredChain], *, changed: bool = True) -> bool:
    """Returns whether it is up to date. The results are safe by now, so a failure only warns.

    If no chain has `changed`, a report that was made of the very same sweep is kept.
    """
    folder, out = store.folder, store.folder.location
    try:
        if not changed and folder.get(_STAMP) == _stamp(store, chains):
            return True
        from tvsweep._report import write_report

        write_report(out, chains)
        folder.put(_STAMP, _stamp(store, chains))
    except Exception as error:
        warnings.warn(
            f"The report was not written: {clause(error)}. "
            f"Try again with: tvsweep report {shlex.quote(out)}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def _stamp(store: Store, chains: list[StoredChain]) -> bytes:
    """The report's size is part of it, to tell one that has been deleted or replaced."""
    about = {key: value for key, value in store.attrs.items() if key != "updated"}
    states = [
        (chain.name, chain.state, chain.attrs["request"], chain.selection, len(chain))
        for chain in chains
    ]
    seconds = sum(float(chain.curves["seconds"].sum()) for chain in chains)
    facts = [about, states, seconds, store.folder.sizes("").get(REPORT)]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest().encode()

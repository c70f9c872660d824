"""Keeping a sweep's report.html in step with its store."""

from __future__ import annotations

import shlex
import warnings

from tvsweep._errors import one_line
from tvsweep._store import Store, StoredChain


def refresh_report(store: Store, chains: list[StoredChain]) -> None:
    """The results are safe by now, so a report that fails is only a warning."""
    out = store.folder.location
    try:
        from tvsweep._report import write_report

        write_report(out, chains)
    except Exception as error:
        warnings.warn(
            f"The report was not written: {one_line(error)}. "
            f"Try again with: tvsweep report {shlex.quote(out)}",
            RuntimeWarning,
            stacklevel=2,
        )

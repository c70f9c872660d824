"""What the user is told, or refused, before a run begins to work."""

from __future__ import annotations

import math
import warnings

from tvsweep._plan import Plan
from tvsweep._planning.capacity import (
    advise_packing,
    check_disk,
    scratch_bytes,
    size_text,
    stored_bytes,
    stored_files,
)
from tvsweep._run.pending_work import PendingWork
from tvsweep._run.progress import Progress
from tvsweep._store import Store
from tvsweep._words import plural

_NOTABLE_BYTES = 10**9
_INPUT_FILES = 5  # with their folders


def check_room(plan: Plan, work: PendingWork, store: Store, progress: Progress) -> None:
    """Refuse a run that the disk cannot hold, and speak of one that is merely large."""
    stored_inputs = set(store.input_names())
    shares = ((job.chain, job.expected / len(job.chain.lams)) for job in work.jobs)
    results = sum(stored_bytes(chain, plan.arrays) * share for chain, share in shares)
    new_inputs = {
        name: 4 * math.prod(job.chain.image.shape)
        for job in work.jobs
        for name in job.input_groups - stored_inputs
    }
    scratch = max((scratch_bytes(job.chain) for job in work.jobs), default=0)
    needed = int(results) + sum(new_inputs.values()) + scratch
    stored_chains = set(store.names())
    new = [job for job in work.jobs if job.name not in stored_chains]
    files = sum(stored_files(job.chain, plan.arrays, packed=job.packed) for job in new)
    if store.folder.is_local:
        check_disk(plan, store.folder.location, needed, files + _INPUT_FILES * len(new_inputs))
    if not any(job.packed for job in new) and (advice := advise_packing(files)):
        progress.note(advice)
    if needed > _NOTABLE_BYTES:
        remedy = " With store.arrays=selected, it keeps only the pictures of each selected λ."
        progress.note(
            f"This run will store up to {size_text(needed)}."
            + (remedy if plan.arrays == "all" else "")
        )


def announce(work: PendingWork, store: Store, progress: Progress) -> None:
    """Say what becomes of the scores of solves that are already stored."""
    if work.rescored:
        progress.note(f"Scoring the stored pictures of {plural(work.rescored, 'solve')}.")
    if work.repeated:
        progress.note(
            f"Repeating {plural(work.repeated, 'solve')} in order to score them, "
            "since store.arrays left their pictures out."
        )
    for name in sorted(work.absent_metrics):
        file = store.plugin_of("metrics", name)
        remedy = f"Add --plugin {file}" if file else "Pass it in metrics= again"
        warnings.warn(
            f"This sweep has the metric {name}, and this run does not, so what it computes gets "
            f"NaN there. {remedy} to fill that in.",
            RuntimeWarning,
            stacklevel=4,
        )

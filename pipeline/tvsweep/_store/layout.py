"""The paths within a store, and the columns of a chain."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tvsweep._core.metadata import CHECKS, HISTORY, METRIC_COLUMNS, ChainMetadata
from tvsweep._store import chunks
from tvsweep._store.backend import PRIVATE

# The versions of the format. A store has the latest that any of its chains has.
UNPACKED, PACKED = 1, 2
ZARR = "results.zarr"
CHAINS = f"{ZARR}/chains"
INPUTS = f"{ZARR}/inputs"
LOGS = "logs"
HISTORY_FOLDER = "history"
JOURNALS = f"{PRIVATE}/journals"
LOCKS = f"{PRIVATE}/locks"
CLAIMS = f"{PRIVATE}/claims"
TILES = f"{PRIVATE}/tiles"  # the state of tiled solves between their rounds
COMPLETE = f"{PRIVATE}/complete"  # the record of the last complete run
NOTES = f"{PRIVATE}/status"  # what `status` found in each chain, which may be deleted
LEVELS = f"{PRIVATE}/levels"  # reduced copies of large pictures, which may be deleted
FAULTS = f"{PRIVATE}/faults"  # what the last verification found, for a run to mend
LOOSE = f"{PRIVATE}/loose"  # pictures that wait to be packed

# A group's name ends in this many characters of its identity.
ID_LENGTH = 12
# Values of λ in one chunk of a column. It is fixed, so that growing changes shapes and no chunk.
BLOCK = 64


@dataclass(frozen=True)
class Column:
    """A variable with one number, or one short row, for each λ."""

    dtype: str = "float64"
    row: tuple[int, ...] = ()


Columns = dict[str, np.ndarray]  # the values, by name, padded to whole blocks

SCALARS = {
    "lam": Column(),
    **dict.fromkeys(METRIC_COLUMNS, Column()),
    "converged": Column("bool"),
    "iterations": Column("int64"),
    "tol": Column(),
    "max_iter": Column(),
    "device": Column(chunks.STRING),
    "stored_bytes": Column("int64"),
    "kept": Column("bool"),
    "selected": Column("bool"),
    "done": Column("bool"),
}
HISTORIES = {f"history_{name}": Column(row=(CHECKS,)) for name in HISTORY}
COLUMNS = SCALARS | HISTORIES
# Only in a chain with a reference or users' metrics: what each solve has been scored by, as JSON.
SCORED = "scored"


def user_columns(metadata: ChainMetadata) -> dict[str, Column]:
    """The columns that a reference and users' metrics add to a chain."""
    columns = dict.fromkeys(metadata.user_metrics, Column())
    return columns | {SCORED: Column(chunks.STRING)} if columns or metadata.reference else {}


def all_columns(metadata: ChainMetadata) -> dict[str, Column]:
    return user_columns(metadata) | COLUMNS


def blank_columns(metadata: ChainMetadata) -> Columns:
    rows = capacity(metadata.slots)
    return {
        name: chunks.blank((rows, *c.row), c.dtype) for name, c in all_columns(metadata).items()
    }


def capacity(slots: int) -> int:
    """Round a number of slots up to whole blocks."""
    return math.ceil(slots / BLOCK) * BLOCK

"""Records from the segments of a chain, waiting to be folded into its columns.

Segments run side by side, and a column's chunk may have only one writer. So each segment leaves its
records in files that are its own and never change. Readers lay them over the columns.
"""

from __future__ import annotations

import json
import time
import uuid
from typing import Any

from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.layout import JOURNALS

Row = dict[str, Any]  # a value for some of the columns


def append(folder: StorageBackend, chain: str, rows: dict[int, Row]) -> None:
    name = f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}"
    data = chunks.compress_with_crc(json.dumps(rows).encode())
    folder.put_many({f"{JOURNALS}/{chain}/{name}": data}, synced=True)


def read(folder: StorageBackend, chain: str) -> dict[int, Row]:
    """The latest record of each slot. A damaged file is passed over, so its solves are redone."""
    prefix = f"{JOURNALS}/{chain}"
    rows: dict[int, Row] = {}
    for data in folder.get_many(f"{prefix}/{name}" for name in folder.names(prefix)).values():
        if chunks.crc_ok(data):
            rows |= {int(slot): row for slot, row in json.loads(chunks.decompress(data)).items()}
    return rows


def clear(folder: StorageBackend, chain: str) -> None:
    folder.delete_tree(f"{JOURNALS}/{chain}")

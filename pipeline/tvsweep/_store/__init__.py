"""The Zarr store of a sweep. docs/results.md describes the format.

To read: ``open_store(out).chains()`` yields `StoredChain` objects.
"""

from tvsweep._store.reader import StoredChain
from tvsweep._store.store import Store, open_store

__all__ = ["Store", "StoredChain", "open_store"]

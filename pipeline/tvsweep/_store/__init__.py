"""The Zarr store of a sweep. docs/results.md describes its format.

These three classes are all that the rest of the package may use. Locking, the order of writing and
the difference between the two formats stay behind them.
"""

from tvsweep._store.reader import ChainReader
from tvsweep._store.store import Store
from tvsweep._store.writer import ChainWriter

__all__ = ["ChainReader", "ChainWriter", "Store"]

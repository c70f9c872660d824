"""Giving back the memory that reading thousands of chains would otherwise leave in use.

Blosc allocates an aligned buffer for each chunk. glibc cannot use a freed one for the next while
arrays of about 64 bytes lie around it. Readers avoid keeping those, but one with a value for each λ
may happen to have that size, and each packed chain would then cost 200 kB, and not 30.
"""

from __future__ import annotations

import ctypes
import itertools
import sys

_READS_BETWEEN_TRIMS = 500  # 100 MB of holes; a trim visits every hole so far
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_reads = itertools.count(1)


def count_read() -> None:
    if _trim is not None and next(_reads) % _READS_BETWEEN_TRIMS == 0:
        _trim(0)

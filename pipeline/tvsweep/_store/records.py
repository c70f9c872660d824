"""Codes all the columns of a packed chain as one array of numbers, `records(field, lam)`.

It is one chunk, so a solve's record and its mark appear together. The rows that every chain has
come first, at fixed places. A text is stored as a key into a list in the array's attributes.
"""

from __future__ import annotations

import ctypes
import hashlib
import itertools
import sys
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate

import numpy as np

from tvsweep._store import chunks
from tvsweep._store.layout import COLUMNS, SCORED, Column, Columns, capacity

# Row 0 holds the length of a row, so that the chunk can be read whatever else is lost or newer.
_STARTS = list(accumulate((c.row[0] if c.row else 1 for c in COLUMNS.values()), initial=1))
_ROWS = dict(zip(COLUMNS, _STARTS, strict=False))
_FIXED_ROWS = _STARTS[-1]
_USUAL_TEXTS = {0: "", 1: "cpu"}
_KEY_BYTES = 6  # of a digest, which a float64 holds exactly

_READS_BETWEEN_TRIMS = 500  # 100 MB of holes; a trim visits every hole so far
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_reads = itertools.count(1)


@dataclass
class Legend:
    """The names of a table's further rows, and the texts behind its keys. It only ever grows."""

    rows: dict[str, int] = field(default_factory=dict)
    texts: dict[int, str] = field(default_factory=_USUAL_TEXTS.copy)

    @classmethod
    def parse(cls, document: bytes | None) -> Legend:
        """A lost document costs the user's scores, which are made again."""
        attrs = chunks.group_attributes(document) or {}
        rows = {name: row for name, row in attrs.get("rows", {}).items() if name not in _ROWS}
        return cls(rows, _USUAL_TEXTS | {int(k): t for k, t in attrs.get("texts", {}).items()})

    def document(self, slots: int) -> bytes:
        return _document(slots, tuple(self.rows.items()), tuple(self.texts.items()))

    def key(self, text: str) -> int:
        """The key of a text. It comes from the text itself, so that it never stands for another."""
        usual = [key for key, known in _USUAL_TEXTS.items() if known == text]
        digest = hashlib.sha256(text.encode(errors="replace")).digest()
        key = usual[0] if usual else int.from_bytes(digest[:_KEY_BYTES], "little")
        self.texts[key] = text
        return key


def encode(columns: Columns, legend: Legend) -> bytes:
    """Encode the columns. New names and texts go into the legend, which must be stored first."""
    for name in sorted(columns.keys() - _ROWS.keys() - legend.rows.keys()):
        legend.rows[name] = _FIXED_ROWS + len(legend.rows)
    length = len(columns["lam"])
    table = np.full((_FIXED_ROWS + len(legend.rows), length), np.nan)
    table[0] = length
    for name, values in columns.items():
        row = _ROWS.get(name) or legend.rows[name]
        if values.dtype == object:
            keys = {text: legend.key(text) for text in sorted(set(values))}
            table[row] = [keys[text] for text in values]
        else:
            table[row : row + values.size // length] = values.T
    return chunks.encode(table, "float64")


def decode(data: bytes | None) -> np.ndarray:
    """Raises DamagedError."""
    values = chunks.decode(data, (-1,), "float64")
    return values.reshape(-1, int(values[0]))


def row(table: np.ndarray, name: str) -> np.ndarray:
    return table[_ROWS[name]]


def needs_legend(table: np.ndarray) -> bool:
    return len(table) > _FIXED_ROWS or row(table, "device").max() >= len(_USUAL_TEXTS)


def columns_of(
    table: np.ndarray, legend: Legend, wanted: Mapping[str, Column], slots: int
) -> Columns | None:
    """Decode the columns of a table, or give None if it has too few slots. It may have more."""
    if table.shape[1] < (length := capacity(slots)):
        return None
    table, columns, is_scored = table[:, :length], {}, True
    numbers: dict[str, dict[str, int]] = defaultdict(dict)  # by type, the row of each
    for name, column in wanted.items():
        start = _ROWS.get(name) or legend.rows.get(name, len(table))
        if start >= len(table):
            columns[name], is_scored = chunks.blank((length,), column.dtype), False
        elif column.row:
            columns[name] = table[start : start + column.row[0]].T.copy()
        elif column.dtype == chunks.STRING:
            texts = [legend.texts.get(key, "") for key in table[start].tolist()]
            columns[name] = np.array(texts, object)
        else:
            numbers[column.dtype][name] = start
    # A block for each type: alone, a column of bools is small enough to leave a hole in the heap.
    for dtype, rows in numbers.items():
        columns.update(zip(rows, table[list(rows.values())].astype(dtype), strict=True))
    if not is_scored:
        columns[SCORED][:] = ""
    return columns


@lru_cache(64)
def _document(
    slots: int, rows: tuple[tuple[str, int], ...], texts: tuple[tuple[int, str], ...]
) -> bytes:
    fields = _FIXED_ROWS + len(rows)
    return chunks.array_document(
        (fields, slots),
        (fields, capacity(slots)),
        "float64",
        ("field", "lam"),
        attributes={"rows": _ROWS | dict(rows), "texts": dict(texts)},
    )


def count_read() -> None:
    """Now and then, give back the memory that reading thousands of chains leaves in use.

    Blosc allocates an aligned buffer for each chunk. glibc cannot reuse a freed one while arrays of
    about 64 bytes lie around it, and each packed chain would then cost 200 kB, and not 30.
    """
    if _trim is not None and next(_reads) % _READS_BETWEEN_TRIMS == 0:
        _trim(0)

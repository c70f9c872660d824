"""Where things are in a store of format version 1."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from tvsweep._store import chunks
from tvsweep._store.folder import PRIVATE, Folder

FORMAT_VERSION = 1
ZARR = "results.zarr"
CHAINS = f"{ZARR}/chains"
INPUTS = f"{ZARR}/inputs"
LOGS = "logs"
JOURNALS = f"{PRIVATE}/journals"
LOCKS = f"{PRIVATE}/locks"

# A group's name ends in this many characters of its identity.
ID_LENGTH = 12
# Values of λ in one chunk of a column. It is fixed, so that growing changes shapes and no chunk.
BLOCK = 64
CHECKS = 64
_BAND_BYTES = 2**26

# Spelt out, not taken from tvsolve: the format must not change when that package does.
METRICS = (
    *("energy", "lower_bound", "gap", "converged", "iterations", "seconds", "corr", "psnr"),
    *("ssim", "rmse", "cartoon_rmse", "tv", "v_l1", "v_l2", "v_linf", "v_std", "v_gnorm"),
    *("residual_linf", "psnr_w", "sure"),
)
HISTORY = ("iteration", "seconds", "energy", "lower_bound", "gap", "change")


@dataclass(frozen=True)
class Column:
    """A variable with one number, or one short row, for each λ."""

    dtype: str = "float64"
    row: tuple[int, ...] = ()

    @property
    def dims(self) -> tuple[str, ...]:
        return ("lam", "check") if self.row else ("lam",)

    def chunk_name(self, block: int) -> str:
        return f"c.{block}.0" if self.row else f"c.{block}"


SCALARS = {
    "lam": Column(),
    **dict.fromkeys(METRICS, Column()),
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


def block_count(slots: int) -> int:
    return math.ceil(slots / BLOCK)


@cache
def column_documents(slots: int) -> Mapping[str, bytes]:
    return {
        f"{name}/zarr.json": chunks.array_document(
            (slots, *column.row), (BLOCK, *column.row), column.dtype, column.dims
        )
        for name, column in COLUMNS.items()
    }


class Pixels:
    """The chunks of an image: one, unless it must be cut into bands of rows.

    `slot` is the position along `lam`, or None for an input.
    """

    def __init__(self, shape: Sequence[int], dtype: str = "float32") -> None:
        self.shape, self.dtype = tuple(shape), dtype
        self.dims = ("y", "x", "channel")[: len(shape)]
        rows = max(1, _BAND_BYTES // (4 * math.prod(shape[1:])))
        self._band = (min(rows, shape[0]), *shape[1:])
        self._tops = range(0, shape[0], self._band[0])

    def document(self, slots: int | None = None) -> bytes:
        if slots is None:
            return chunks.array_document(self.shape, self._band, self.dtype, self.dims)
        return chunks.array_document(
            (slots, *self.shape), (1, *self._band), self.dtype, ("lam", *self.dims)
        )

    def chunk_names(self, slot: int | None = None) -> list[str]:
        leading = () if slot is None else (slot,)
        ndim = len(leading) + len(self.shape)
        return [chunks.chunk_name((*leading, band), ndim) for band in range(len(self._tops))]

    def encode(self, image: np.ndarray, slot: int | None = None) -> Iterator[tuple[str, bytes]]:
        for name, top in zip(self.chunk_names(slot), self._tops, strict=True):
            band = image[top : top + self._band[0]]
            if band.shape != self._band:
                padding = chunks.blank((self._band[0] - len(band), *self._band[1:]), self.dtype)
                band = np.concatenate([band, padding])
            yield name, chunks.encode(band, self.dtype)

    def read(self, folder: Folder, array: str, slot: int | None = None) -> np.ndarray:
        image = np.empty(self.shape, self.dtype)
        for name, top in zip(self.chunk_names(slot), self._tops, strict=True):
            try:
                band = chunks.decode(folder.get(f"{array}/{name}"), self._band, self.dtype)
            except chunks.DamagedError as error:
                raise chunks.DamagedError(
                    f"{folder.location}/{array}/{name} is {error}. "
                    "Delete it if it exists, and run the sweep again to recompute it."
                ) from None
            image[top : top + len(band)] = band[: len(image) - top]
        return image

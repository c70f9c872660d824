"""The arrays of a tiled solve between its rounds. They are scratch, beside the store.

Each task writes files of a new name, which never change. A tile is stored whole, and each of its
faces again, as deep as the halo, so that a neighbour reads little more than it needs.
"""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import google_crc32c
import numpy as np

from tvsolve._pipeline_api import Box, TiledProblem, TileState, overlap, shape_of, within
from tvsweep._core.regions import Lazy, Region
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chunks import DamagedError
from tvsweep._store.grid import ChunkGrid, ChunkIndex


def cells_of(pixels: ChunkGrid, core: Box) -> list[ChunkIndex]:
    """The chunks that a tile writes: those that begin in it, so that each has one writer."""
    return [
        cell
        for cell in pixels.cells(core)
        if all(own.start <= span.start for own, span in zip(core, pixels.box(cell), strict=False))
    ]


class Version(NamedTuple):
    """What one task wrote of its tile."""

    name: str
    dtype: str
    checksums: dict[str, int]  # by file


@dataclass(frozen=True)
class TileCheckpoints:
    """The state of the whole image: a version of each tile, or none before the first round."""

    folder: StorageBackend
    prefix: str
    whole: TiledProblem
    versions: Mapping[int, Version]

    def near(self, box: Box) -> TileCheckpoints:
        """Enough to read a box, so that a task's size does not grow with the image."""
        tiles = self.whole.tiling.touching(box) if self.versions else ()
        return replace(self, versions={tile: self.versions[tile] for tile in tiles})

    def write(self, tile: int, state: TileState) -> Version:
        core, dtype = self.whole.tiling.core(tile), state.u.dtype.name
        version = Version(f"{tile}-{uuid.uuid4().hex[:12]}", dtype, {})
        for field, array in state._asdict().items():
            files = {
                f"{field}{number}": np.asarray(array[within(box, core)], dtype).tobytes()
                for number, box in enumerate(self._pieces(tile))
            }
            version.checksums.update({name: google_crc32c.value(x) for name, x in files.items()})
            self.folder.put_many({self._key(version, name): x for name, x in files.items()})
        return version

    def read(self, box: Box) -> TileState | None:
        return TileState(self._field("u", box), self._field("p", box)) if self.versions else None

    def cartoon(self) -> Lazy:
        """`u`, in the image's layout."""
        return Lazy(self.whole.frame.shape, self._read_cartoon)

    def sweep_up(self, claim: StorageBackend) -> None:
        """Delete all other versions."""
        kept = {version.name for version in self.versions.values()}
        for name in set(claim.names(f"{self.prefix}/versions")) - kept:
            claim.delete_tree(f"{self.prefix}/versions/{name}")

    def _read_cartoon(self, region: Region) -> np.ndarray:
        spatial = len(self.whole.tiling.shape)
        u = self.whole.restore(self._field("u", region[:spatial]))
        return u[..., region[-1]] if region[spatial:] else u

    def _key(self, version: Version, file: str) -> str:
        return f"{self.prefix}/versions/{version.name}/{file}"

    def _pieces(self, tile: int) -> list[Box]:
        return [*self.whole.tiling.faces(tile), self.whole.tiling.core(tile)]

    def _field(self, field: str, box: Box) -> np.ndarray:
        tiling, channels = self.whole.tiling, self.whole.frame.planar_shape[0]
        lead = (channels,) if field == "u" else (len(box), channels)
        tiles = tiling.touching(box)
        values = np.empty((*lead, *shape_of(box)), max(self.versions[t].dtype for t in tiles))
        for tile in tiles:
            version, wanted = self.versions[tile], overlap(box, tiling.core(tile))
            pieces = enumerate(self._pieces(tile))
            number, piece = next((n, p) for n, p in pieces if overlap(wanted, p) == wanted)
            data = self.folder.get(key := self._key(version, f"{field}{number}"))
            if data is None or google_crc32c.value(data) != version.checksums[f"{field}{number}"]:
                raise DamagedError(f"{self.folder.location}/{key} is missing or damaged.")
            stored = np.frombuffer(data, version.dtype).reshape(*lead, *shape_of(piece))
            values[within(wanted, box)] = stored[within(wanted, piece)]
        return values

"""The arrays of a tiled solve between its rounds.

Each task writes files of a new name, which never change. A tile is stored whole, and each of its
faces again, as deep as the halo, so that a neighbour reads little more than it needs.
"""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.tiling import Box, overlap, shape_of, within
from tvsolve._tiles.work import TileState


class Scratch(Protocol):
    """A folder of temporary files that the caller provides. It can be pickled for any worker."""

    def child(self, name: str) -> Scratch: ...

    def names(self) -> list[str]: ...

    def clear(self) -> None: ...

    def write_raw(self, files: Mapping[str, bytes]) -> dict[str, int]:
        """Write files as they are, and return their checksums."""

    def read_raw(self, name: str, checksum: int) -> bytes:
        """Raises OSError if the file is missing or damaged."""

    def write(self, name: str, data: bytes) -> None: ...

    def read(self, name: str) -> bytes | None:
        """None if the file is missing or damaged."""


class Version(NamedTuple):
    """The files that one task wrote of its tile."""

    name: str
    dtype: str
    checksums: dict[str, int]  # by file


@dataclass(frozen=True)
class TileCheckpoints:
    """The state of the whole image: a version of each tile, or none before the first round."""

    scratch: Scratch
    whole: TiledProblem
    versions: Mapping[int, Version]

    def near(self, box: Box) -> TileCheckpoints:
        """The part that is needed to read a box, so that a task stays small."""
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
            version.checksums.update(self._files(version.name).write_raw(files))
        return version

    def read(self, box: Box) -> TileState | None:
        return TileState(self._field("u", box), self._field("p", box)) if self.versions else None

    def cartoon(self, box: Box) -> np.ndarray:
        """Part of `u`, in the image's layout."""
        return self.whole.restore(self._field("u", box))

    def delete_others(self) -> None:
        """Delete all versions but these."""
        kept = {version.name for version in self.versions.values()}
        for name in set(self.scratch.child("versions").names()) - kept:
            self._files(name).clear()

    def _files(self, version: str) -> Scratch:
        return self.scratch.child(f"versions/{version}")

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
            file = f"{field}{number}"
            data = self._files(version.name).read_raw(file, version.checksums[file])
            stored = np.frombuffer(data, version.dtype).reshape(*lead, *shape_of(piece))
            values[within(wanted, box)] = stored[within(wanted, piece)]
        return values

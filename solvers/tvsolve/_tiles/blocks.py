"""An image that the workers make themselves, kept in scratch files and read by region."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from tvsolve._tiles.checkpoints import Scratch
from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.tiling import Box, Tiling, overlap, shape_of, within

# By the number of axes. Far wider than any noise is correlated, and small beside a worker's memory.
BLOCK_SIDES = {1: 2**16, 2: 256, 3: 64}


@dataclass(frozen=True)
class StoredBlocks:
    """An image with the shape of a problem's, kept as a file of planes for each block."""

    scratch: Scratch
    whole: TiledProblem
    dtype: str = "float32"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.frame.shape

    @property
    def blocks(self) -> Tiling:
        shape = self.whole.tiling.shape
        return Tiling(shape, BLOCK_SIDES[len(shape)])

    def batches(self) -> list[list[int]]:
        """All blocks, grouped by the tile that each begins in, to be written by one task."""
        blocks, by_tile = self.blocks, defaultdict(list)
        for block in range(blocks.count):
            by_tile[self.whole.tiling.touching(blocks.core(block))[0]].append(block)
        return list(by_tile.values())

    def write(self, block: int, planes: np.ndarray) -> None:
        self.scratch.write(str(block), np.asarray(planes, self.dtype).tobytes())

    def __getitem__(self, box: Box) -> np.ndarray:
        planes = np.empty((self.whole.frame.planar_shape[0], *shape_of(box)), self.dtype)
        for block in self.blocks.touching(box):
            if (data := self.scratch.read(str(block))) is None:
                raise OSError("A scratch file is missing or damaged. Run the sweep again.")
            core = self.blocks.core(block)
            stored, part = np.frombuffer(data, self.dtype), overlap(box, core)
            planes[within(part, box)] = stored.reshape(-1, *shape_of(core))[within(part, core)]
        return self.whole.restore(planes)

"""The argument of a format's writer: a result, and its place in the file that it came from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tvsweep._io.raw import Layout


@dataclass(frozen=True)
class Output:
    # With every axis of the layout, in its order and in the file's units. A Dask array, if tiled.
    values: np.ndarray
    layout: Layout
    starts: dict[str, int]  # where the page and the crop begin
    steps: dict[str, float]  # how many of the file's pixels one of these spans

    @property
    def is_tiled(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def is_whole(self) -> bool:
        """Whether it has a value for each one of the file's array."""
        is_moved = any(self.starts.values()) or any(step != 1 for step in self.steps.values())
        return self.values.shape == tuple(self.layout.shape) and not is_moved

    def step(self, dim: str) -> float:
        return self.steps.get(dim, 1.0)

    def first(self, dim: str) -> float:
        """The centre of the first pixel, as an index into the file's pixels."""
        return self.starts.get(dim, 0) + (self.step(dim) - 1) / 2

    @property
    def spacing(self) -> dict[str, float]:
        return {dim: side * self.step(dim) for dim, side in self.layout.spacing.items()}

    def compact(self) -> tuple[np.ndarray, str]:
        """The values and their axes, without the axes that were cut down to one page."""
        layout = self.layout
        cut = [
            axis
            for axis, dim in enumerate(layout.dims)
            if dim not in "yx" and self.values.shape[axis] == 1 < layout.shape[axis]
        ]
        dims = "".join(dim for axis, dim in enumerate(layout.dims) if axis not in cut)
        return self.values.squeeze(tuple(cut)), dims

    def arranged(self, order: str) -> np.ndarray:
        """The values with exactly the axes of `order`, which has all that are longer than 1."""
        dims = self.layout.dims
        sizes = dict(zip(dims, self.values.shape, strict=True))
        axes = sorted(range(len(dims)), key=lambda axis: order.find(dims[axis]))
        return self.values.transpose(axes).reshape([sizes.get(dim, 1) for dim in order])

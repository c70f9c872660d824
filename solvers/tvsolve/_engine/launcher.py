"""The base class of the CPU and CUDA back ends, which passes a state to compiled code."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from tvsolve._arrays import Array
from tvsolve._engine.state import PerStep
from tvsolve._engine.trace import Program

Shape = tuple[int, ...]
PlacementT = TypeVar("PlacementT")


class Launcher(ABC, Generic[PlacementT]):
    """A compiled sequence of stages."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.lookups = [
            (k, each) for k, each in enumerate(program.scalars) if isinstance(each, str)
        ]
        self.constants = np.array([[0.0 if isinstance(x, str) else x for x in program.scalars]])
        reductions = [reduction for each in program.passes for reduction in each.reductions]
        self.neutral = np.array([[0.0 if each.kind == "total" else -np.inf for each in reductions]])
        self.rooted = [k for k, each in enumerate(reductions) if each.rooted]
        self.images = [name for name, layout in program.arrays.items() if not layout.uniform]

    @abstractmethod
    def place(self, values: dict[str, Any]) -> PlacementT:
        """Lay out a state's arrays as kernel arguments."""

    @abstractmethod
    def __call__(
        self, placement: PlacementT, values: Mapping[str, object], steps: int, threads: int
    ) -> list[float]:
        """Run `steps` steps, and return the reductions of the last."""

    def takes_scalars_of(self, values: Mapping[str, object]) -> bool:
        """Whether the fields that were traced as scalars are still scalars."""
        return True

    def complete(
        self, values: dict[str, Any], allocate: Callable[[Shape, Shape, str], Array]
    ) -> Shape:
        """Allocate the outputs that a state lacks, and return the size that all arrays have."""
        arrays, ndim = self.program.arrays, self.program.ndim
        space = next(values[name].shape[-ndim:] for name in self.images if values[name] is not None)
        for name in self.images:
            if values[name] is None:
                values[name] = allocate(arrays[name].lead, space, arrays[name].dtype)
            if values[name].shape[-ndim:] != space:
                raise ValueError(f"{name} has shape {values[name].shape}, not {space}")
        return space

    def scalars(self, values: Mapping[str, object], steps: int) -> np.ndarray:
        """The program's scalar arguments, with a row for each step."""
        scalars = self.constants.repeat(steps, axis=0)
        for column, name in self.lookups:
            value = values[name]
            scalars[:, column] = value.values if isinstance(value, PerStep) else value
        return scalars

    def combined(self, parts: np.ndarray | list[np.ndarray]) -> np.ndarray:
        """Combine the partial reductions of an image's parts, given as one row each."""
        return np.where(self.neutral[0] == 0, np.sum(parts, axis=0), np.max(parts, axis=0))

    def with_roots(self, results: list[float]) -> list[float]:
        for k in self.rooted:
            # The largest of nothing but NaN is -inf.
            results[k] = math.sqrt(results[k]) if results[k] >= 0 else math.nan
        return results

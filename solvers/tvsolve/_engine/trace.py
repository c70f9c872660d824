"""Records what stages compute at one pixel."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from types import EllipsisType
from typing import Any, NamedTuple, NoReturn, cast

import numpy as np

from tvsolve._engine.grid import Grid
from tvsolve._engine.state import Sums

Stage = Callable[[Any], Sums | None]
Node = tuple[Any, ...]  # an operation's name, then its operands
LEAVES = ("load", "scalar", "constant")
# What the kernel calls the spatial axes. A signal is cut into pieces, which it takes for rows.
AXIS_NAMES = {1: ("row",), 2: ("row", "column"), 3: ("slice", "row", "column")}
Shift = tuple[str, int] | None  # to the neighbour ahead (1) or behind (-1) along an axis


class ArraySignature(NamedTuple):
    """An array's dtype, and the shape of its axes before the spatial ones."""

    dtype: str
    lead: tuple[int, ...]
    uniform: bool = False  # one number for all pixels, which a GPU has worked out and kept


class Scalar:
    """Marks a number whose value may change between calls."""


class Reduction(NamedTuple):
    kind: str  # "total" or "largest"
    node: int
    rooted: bool = False  # the square root is taken of the result, and not at every pixel


@dataclass
class Pass:
    """The trace of one stage: its stores by plane, its reductions, and the neighbours it reads."""

    stores: dict[int, int] = field(default_factory=dict)
    reductions: list[Reduction] = field(default_factory=list)
    neighbours: set[tuple[int, Shift]] = field(default_factory=set)


class Program:
    """The record of a sequence of stages. Equal subexpressions share a node."""

    def __init__(self, dtype: str, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        self.assumed: dict[str, Hashable] = {}  # the fields that were used, as they were found
        self.nodes: list[Node] = []
        self.passes: list[Pass] = []
        self.arrays: dict[str, ArraySignature] = {}
        self.planes: list[tuple[str, tuple[int, ...]]] = []
        self.scalars: list[str | float] = []
        self._known: dict[Node, int] = {}

    def node(self, *node: Hashable) -> int:
        if node[0] == "add" and node[2] == self._known.get(("constant", 0.0)):
            return cast(int, node[1])  # LLVM would keep the sum, for the sign of a zero
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def number(self, value: str | float) -> int:
        """The node of a number. Only round constants are inlined, so parameters share a kernel."""
        if not isinstance(value, str) and value in (-2, -1, 0, 0.25, 0.5, 1, 2, 4):
            return self.node("constant", float(value))
        if value not in self.scalars:
            self.scalars.append(value)
        return self.node("scalar", self.scalars.index(value))

    def planes_of(self, name: str, layout: ArraySignature) -> np.ndarray:
        if name not in self.arrays:
            self.arrays[name] = layout
            self.planes += [(name, index) for index in np.ndindex(layout.lead)]
        found = [k for k, (owner, _) in enumerate(self.planes) if owner == name]
        return np.reshape(found, layout.lead)

    def shifted(self, node: int, shift: Shift) -> int:
        """The same expression at a neighbouring pixel."""
        name, *operands = self.nodes[node]
        if name in ("scalar", "constant"):
            return node
        if name == "load" and operands[1] is None:
            self.passes[-1].neighbours.add((operands[0], shift))
            return self.node("load", operands[0], shift)
        if name in ("load", "left") or name.startswith("not_"):
            raise TypeError("a stage cannot nest grad and div: store the inner one first")
        return self.node(name, *(self.shifted(operand, shift) for operand in operands))

    def needed(self, stage: Pass) -> list[int]:
        """The nodes that a stage computes, each after its operands."""
        needed = {*stage.stores.values(), *(each.node for each in stage.reductions)}
        for node in range(max(needed), -1, -1):
            name, *operands = self.nodes[node]
            if node in needed and name not in LEAVES:
                needed.update(operands)
        return sorted(needed)

    def digest(self) -> str:
        types = [self.arrays[name].dtype for name, _ in self.planes]
        passes = [(each.stores, each.reductions) for each in self.passes]
        record = (self.dtype, self.ndim, types, self.nodes, passes)
        return hashlib.sha256(repr(record).encode()).hexdigest()

    def lags(self, axis: str) -> list[bool]:
        """Whether each stage must trail the stage before it by one place along an axis.

        It must if it reads ahead, or overwrites what a stage reads from behind.
        """
        reads = [read for each in self.passes for read in each.neighbours]
        behind = {plane for plane, shift in reads if shift == (axis, -1)}
        return [
            bool(behind & each.stores.keys())
            or any(shift == (axis, 1) for _, shift in each.neighbours)
            for each in self.passes
        ]


def _binary(name: str, swapped: bool = False) -> Callable[[Traced, Traced | float], Traced]:
    return lambda a, b: apply(name, b, a) if swapped else apply(name, a, b)


class Traced:
    """The value of an expression at one pixel: a node for each direction and channel."""

    __array_ufunc__ = None

    def __init__(self, program: Program, nodes: np.ndarray | int) -> None:
        self.program, self.nodes = program, np.asarray(nodes)

    def __getitem__(self, index: int | tuple[int | EllipsisType, ...]) -> Traced:
        return Traced(self.program, self.nodes[index])

    def __neg__(self) -> Traced:
        return apply("negative", self)

    def __abs__(self) -> Traced:
        return apply("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("a stage cannot branch on a pixel or on λ: use where()")

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("a formula cannot call NumPy on a pixel: use tvsolve.plugin's functions")

    def __float__(self) -> NoReturn:
        raise TypeError("a formula cannot call math on a pixel or on λ: use tvsolve.plugin's")

    def __pow__(self, exponent: float) -> Traced:
        if isinstance(exponent, Traced) or exponent < 1 or exponent % 1:
            raise TypeError("** takes only a whole exponent from 1: use power(x, exponent)")
        return math.prod([self] * (int(exponent) - 1), start=self)

    def __le__(self, other: object) -> NoReturn:
        raise TypeError("a formula compares only with < and >: swap the two sides of where()")

    __ge__ = __le__

    def shifted(self, shift: Shift) -> Traced:
        nodes = [self.program.shifted(int(node), shift) for node in self.nodes.flat]
        return Traced(self.program, np.reshape(nodes, self.nodes.shape))

    def folded(self, name: str, *start: float) -> Traced:
        """Reduce over all directions and channels with the operation `name`, from any `start`."""
        first, *rest = *map(self.program.number, start), *map(int, self.nodes.flat)
        for node in rest:
            first = self.program.node(name, first, node)
        return Traced(self.program, first)

    __add__, __radd__ = _binary("add"), _binary("add", swapped=True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", swapped=True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", swapped=True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", swapped=True)
    __lt__, __gt__ = _binary("less"), _binary("less", swapped=True)


def apply(name: str, *operands: Traced | float) -> Traced:
    """Record an elementwise operation on traced values and numbers."""
    program = next(each.program for each in operands if isinstance(each, Traced))
    nodes = np.broadcast(
        *(each.nodes if isinstance(each, Traced) else program.number(each) for each in operands)
    )
    results = [program.node(name, *map(int, group)) for group in nodes]
    return Traced(program, np.reshape(results, nodes.shape))


class _Recorder:
    """A proxy for the state, which records one stage's reads and writes."""

    def __init__(self, program: Program, entries: Mapping[str, Hashable]) -> None:
        vars(self).update(_program=program, _entries=entries)

    def _entry(self, name: str) -> Hashable:
        if name not in self._entries:
            raise AttributeError(f"the state has no field {name!r}")
        entry = self._program.assumed.setdefault(name, self._entries[name])
        return self._program.arrays.get(name, entry)

    def __getattr__(self, name: str) -> Any:
        program, entry = self._program, self._entry(name)
        if entry is Scalar:
            return Traced(program, program.number(name))
        if not isinstance(entry, ArraySignature):
            return entry
        loads = [program.node("load", int(k), None) for k in program.planes_of(name, entry).flat]
        return Traced(program, np.reshape(loads, entry.lead))

    def __setattr__(self, name: str, value: Traced) -> None:
        program = self._program
        layout = self._entry(name) or ArraySignature(program.dtype, value.nodes.shape)
        for plane, node in np.broadcast(program.planes_of(name, layout), value.nodes):
            program.passes[-1].stores[int(plane)] = int(node)
        vars(self)[name] = value


def trace(
    stages: Sequence[Stage], entries: Mapping[str, Hashable], dtype: str, grid: Grid
) -> Program:
    program = Program(dtype, grid.ndim)
    for stage in stages:
        current = Pass()
        program.passes.append(current)
        with grid.active():
            current.reductions += stage(_Recorder(program, entries)) or ()
        if any(plane in current.stores for plane, _ in current.neighbours):
            raise TypeError(f"{stage.__name__} overwrites an array whose neighbours it reads")
    return program

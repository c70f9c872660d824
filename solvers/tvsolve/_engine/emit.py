"""Emits the vectorised loop of one traced stage along one row."""

from __future__ import annotations

import math
from typing import NamedTuple

from llvmlite import ir
from llvmlite.ir import Value

from tvsolve._engine.lanes import FLOATS, I32, I64, POINTER, Lanes
from tvsolve._engine.trace import AXIS_NAMES, Pass, Program, Shift

PIECE = 1024  # samples in a piece of a signal: as long as a row of a large picture
_RIGHT = ("column", 1)
_COMBINE = {"total": ("add", 0.0), "largest": ("maximum", -math.inf)}


class RowArguments(NamedTuple):
    """The arguments of a compiled row function."""

    planes: Value  # for each plane: its address, and its strides between slices and rows in bytes
    scalars: Value
    results: Value  # float64, one for each reduction
    slice: Value
    row: Value
    depth: Value
    height: Value
    width: Value


class RowLoop:
    """Emits one stage's row loop: full vectors, then masked ones.

    Only the vector with the last column is masked, except in the first and the last row. So the
    loop over full vectors need not ask whether it has the rows beside it.
    """

    def __init__(self, lanes: Lanes, program: Program, stage: Pass, at: RowArguments) -> None:
        self.lanes, self.program, self.stage, self.at = lanes, program, stage, at
        builder = self.builder = lanes.builder
        self.masks: dict[str, Value] = {}
        for axis, place, count in (("slice", at.slice, at.depth), ("row", at.row, at.height)):
            following = builder.add(place, I64(1))
            self.masks[f"not_first_{axis}"] = builder.icmp_signed(">", place, I64(0))
            self.masks[f"not_last_{axis}"] = builder.icmp_signed("<", following, count)
        if program.ndim == 1:
            self.at = self._piece_of_signal()
        self.order = program.needed(stage)
        # Addresses and scalars are read here, once: in the loop they could alias a store.
        loads = [program.nodes[n][1:] for n in self.order if program.nodes[n][0] == "load"]
        places = dict.fromkeys(loads + [(plane, None) for plane in stage.stores])
        self.starts = {place: self._row_start(*place) for place in places}
        self.invariant: dict[int, Value] = {}
        self._hoist()
        self.lefts = [n for n in self.order if program.nodes[n][0] == "left"]

    def _piece_of_signal(self) -> RowArguments:
        """The arguments for one piece of a signal, whose rows are taken to be one sample apart.

        The first and the last sample are pieces of their own, as only they lack a neighbour.
        """
        builder, at = self.builder, self.at
        last = builder.sub(at.width, I64(1))
        end = builder.add(builder.mul(at.row, I64(PIECE)), I64(1))
        start, end = (
            builder.select(builder.icmp_signed("<", place, last), place, last)
            for place in (builder.sub(end, I64(PIECE)), end)
        )
        start = builder.select(self.masks["not_first_row"], start, I64(0))
        end = builder.select(self.masks["not_last_row"], end, at.width)
        return at._replace(row=start, width=builder.sub(end, start))

    def _entry(self, table: Value, index: Value, kind: ir.Type) -> Value:
        """The address of an entry in an array of this type."""
        return self.builder.gep(table, [index], source_etype=kind)

    def _item(self, table: Value, index: int, kind: ir.Type = I64) -> Value:
        return self.builder.load(self._entry(table, I64(index), kind), typ=kind)

    def _pixel(self, plane: int, shift: Shift, column: Value) -> Value:
        return self._entry(self.starts[plane, shift], column, FLOATS[self._plane_type(plane)])

    def _plane_type(self, plane: int) -> str:
        return self.program.arrays[self.program.planes[plane][0]].dtype

    def _row_start(self, plane: int, shift: Shift) -> Value:
        """The address of a row or of its neighbour, with indices clamped to the image."""
        builder, address = self.builder, self._item(self.at.planes, 3 * plane)
        for k, axis, place in ((1, "slice", self.at.slice), (2, "row", self.at.row)):
            if shift == (axis, 1):
                place = builder.add(place, builder.zext(self.masks[f"not_last_{axis}"], I64))
            elif shift == (axis, -1):
                place = builder.sub(place, builder.zext(self.masks[f"not_first_{axis}"], I64))
            if axis in AXIS_NAMES[self.program.ndim]:
                stride = self._item(self.at.planes, 3 * plane + k)
                address = builder.add(address, builder.mul(place, stride))
        start = builder.inttoptr(address, POINTER)
        kind = FLOATS[self._plane_type(plane)]
        return self._entry(start, I64(1), kind) if shift == _RIGHT else start

    def _hoist(self) -> None:
        lanes, known = self.lanes, self.invariant
        for node in self.order:
            name, *operands = self.program.nodes[node]
            if name == "constant":
                known[node] = lanes.constant(operands[0])
            elif name == "scalar":
                wide = lanes.splat(self._item(self.at.scalars, operands[0], FLOATS["float64"]))
                known[node] = lanes.convert(wide, self.program.dtype)
            elif name != "load" and hasattr(lanes, name) and all(n in known for n in operands):
                known[node] = getattr(lanes, name)(*(known[n] for n in operands))

    def _block(self, column: Value, carried: list[Value], *, masked: bool) -> list[Value]:
        """Emit one vector's work. `carried` holds the previous "left" vectors, then the sums."""
        lanes, values = self.lanes, dict(self.invariant)
        zero = lanes.constant(0)
        inside, has_right = self._column_masks(column) if masked else (None, None)
        masks = self.masks | {"not_last_column": has_right}
        if not masked:
            masks |= {"not_first_row": None, "not_last_row": None}
        for node in self.order:
            name, *operands = self.program.nodes[node]
            if node in values:
                continue
            if name == "load":
                plane, shift = operands
                within = has_right if shift == _RIGHT else inside
                address = self._pixel(plane, shift, column)
                loaded = lanes.load(address, self._plane_type(plane), within)
                values[node] = lanes.convert(loaded, self.program.dtype)
            elif name == "left":
                here, order = values[operands[0]], range(lanes.count - 1, 2 * lanes.count - 1)
                values[node] = lanes.shuffle(carried[self.lefts.index(node)], here, order)
            elif name in masks:
                mask, value = masks[name], values[operands[0]]
                values[node] = value if mask is None else lanes.where(mask, value, zero)
            else:
                values[node] = getattr(lanes, name)(*(values[n] for n in operands))
        self._store(values, column, inside)
        onward = [values[self.program.nodes[node][1]] for node in self.lefts]
        for before, each in zip(carried[len(onward) :], self.stage.reductions, strict=True):
            after = getattr(lanes, _COMBINE[each.kind][0])(before, values[each.node])
            onward.append(after if inside is None else lanes.where(inside, after, before))
        return onward

    def _column_masks(self, column: Value) -> tuple[Value, Value]:
        """The lanes that lie in the row, and those that have a right neighbour."""
        lanes, builder = self.lanes, self.builder
        rest = lanes.splat(builder.trunc(builder.sub(self.at.width, column), I32))
        here, right = (rest.type(list(range(k, k + lanes.count))) for k in (0, 1))
        return builder.icmp_signed("<", here, rest), builder.icmp_signed("<", right, rest)

    def _store(self, values: dict[int, Value], column: Value, inside: Value | None) -> None:
        lanes, builder = self.lanes, self.builder

        def store(mask: Value | None) -> None:
            for plane, node in self.stage.stores.items():
                value = lanes.convert(values[node], self._plane_type(plane))
                lanes.store(value, self._pixel(plane, None, column), mask)

        if inside is None or not self.stage.stores:
            store(None)
            return
        # A masked store is slow on AMD's processors, and most widths are a multiple of a vector's.
        full = builder.icmp_signed("<=", builder.add(column, I64(lanes.count)), self.at.width)
        with builder.if_else(full) as branches:
            for branch, mask in zip(branches, (None, inside), strict=True):
                with branch:
                    store(mask)

    def _publish(self, partials: list[Value], first_result: int) -> None:
        lanes, builder = self.lanes, self.builder
        for k, each in enumerate(self.stage.reductions):
            combine = getattr(lanes, _COMBINE[each.kind][0])
            value, half = lanes.convert(partials[k], "float64"), lanes.count
            while half := half // 2:
                parts = (lanes.shuffle(value, value, range(n, n + half)) for n in (0, half))
                value = combine(*parts)
            result = self._entry(self.at.results, I64(first_result + k), FLOATS["float64"])
            row_value = builder.extract_element(value, I32(0))
            builder.store(combine(builder.load(result, typ=FLOATS["float64"]), row_value), result)

    def _loop(self, start: Value, end: Value, carried: list[Value], *, masked: bool) -> list[Value]:
        """Loop over the vectors that begin in a range of columns. Returns what is carried on."""
        builder, first = self.builder, [start, *carried]
        entry, body, after = builder.block, *(builder.append_basic_block() for _ in range(2))
        builder.cbranch(builder.icmp_signed("<", start, end), body, after)
        builder.position_at_end(body)
        current = [builder.phi(value.type) for value in first]
        following = [builder.add(current[0], I64(self.lanes.count))]
        following += self._block(current[0], current[1:], masked=masked)
        builder.cbranch(builder.icmp_signed("<", following[0], end), body, after)
        last = builder.block
        builder.position_at_end(after)
        final = [builder.phi(value.type) for value in first]
        for phis in (current, final):
            for phi, before, onward in zip(phis, first, following, strict=True):
                phi.add_incoming(before, entry)
                phi.add_incoming(onward, last)
        return final[1:]

    def emit(self, first_result: int) -> None:
        lanes, builder, width = self.lanes, self.builder, self.at.width
        sums = [_COMBINE[each.kind][1] for each in self.stage.reductions]
        carried = [lanes.constant(value) for value in [0.0] * len(self.lefts) + sums]
        inner = builder.and_(self.masks["not_first_row"], self.masks["not_last_row"])
        edge = builder.and_(builder.sub(width, I64(1)), I64(-lanes.count))
        edge = builder.select(inner, edge, I64(0))
        carried = self._loop(I64(0), edge, carried, masked=False)
        carried = self._loop(edge, width, carried, masked=True)
        self._publish(carried[len(self.lefts) :], first_result)

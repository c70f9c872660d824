"""The Numba kernel: it walks the rows once and takes them through several steps."""

from __future__ import annotations

import platform
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic

from tvsolve._engine.clock import clock

_FLUSH_DENORMALS = 0x8040  # bits of the x86 control register
_inline: Any = intrinsic


class _OffTheClock(event.Listener):
    def on_start(self, event: Any) -> None:
        clock.stop()

    def on_end(self, event: Any) -> None:
        clock.resume()


event.register("numba:compiler_lock", _OffTheClock())


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile for threads, with a disk cache where a folder for it can be written."""
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@_inline
def _run_row(context: Any, address: Any, tables: Any, place: Any) -> Any:
    """Call the row function at `address` with the data of three arrays, and three integers."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        arrays = zip(tables, cgutils.unpack_tuple(builder, arguments[1]), strict=True)
        values = [context.make_array(kind)(context, builder, x).data for kind, x in arrays]
        values += cgutils.unpack_tuple(builder, arguments[2])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.void(address, tables, place), generate


@_inline
def _swap_float_mode(context: Any, keep: Any, add: Any) -> Any:
    """Set the control register to `old & keep | add`, and return `old`. Only x86 needs it."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return arguments[1]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        read, write = (
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            for name in ("stmxcsr", "ldmxcsr")
        )
        slot = cgutils.alloca_once(builder, arguments[0].type)
        address = builder.bitcast(slot, cgutils.voidptr_t)
        builder.call(read, [address])
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, arguments[0]), arguments[1]), slot)
        builder.call(write, [address])
        return old

    return types.int32(types.int32, types.int32), generate


@jit
def walk(stages: Any, planes: Any, scalars: Any, results: Any, size: Any, band: Any) -> None:
    """Each step trails the one before by a row or so, while that row is still in cache.

    `stages` has each stage's row function and its lag in rows. The k-th stage to run covers the
    rows from `top + k·top_slope` up to `bottom + k·bottom_slope`.
    """
    height, width = size
    top, top_slope, bottom, bottom_slope = band
    deepest = len(scalars) * len(stages)
    mode = _swap_float_mode(-1, _FLUSH_DENORMALS)
    for front in range(top + min(top_slope, 0) * deepest, bottom + 2 * deepest):
        row, depth = front, 0
        for step in range(len(scalars)):
            tables = (planes, scalars[step], results[step])
            for stage in range(len(stages)):
                row -= stages[stage, 1]
                if top + depth * top_slope <= row < bottom + depth * bottom_slope:
                    _run_row(stages[stage, 0], tables, (row, height, width))
                depth += 1
    _swap_float_mode(0, mode)

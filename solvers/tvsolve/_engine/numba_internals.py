"""Every use of `numba.core`, which Numba does not promise to keep."""

from __future__ import annotations

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config, event
from numba.extending import intrinsic

from tvsolve._engine.clock import clock

_inline: Any = intrinsic


class _OffTheClock(event.Listener):
    def on_start(self, event: Any) -> None:
        clock.stop()

    def on_end(self, event: Any) -> None:
        clock.resume()


event.register("numba:compiler_lock", _OffTheClock())


def assumed_processor() -> tuple[str | None, str | None]:
    """The name and features that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES ask for."""
    settings: Any = config
    return settings.CPU_NAME, settings.CPU_FEATURES


@_inline
def run_row(context: Any, address: Any, tables: Any, place: Any) -> Any:
    """Call the row function at `address` with the data of three arrays, and some integers."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        arrays = zip(tables, cgutils.unpack_tuple(builder, arguments[1]), strict=True)
        values = [context.make_array(kind)(context, builder, x).data for kind, x in arrays]
        values += cgutils.unpack_tuple(builder, arguments[2])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.void(address, tables, place), generate


@_inline
def swap_float_mode(context: Any, keep: Any, add: Any) -> Any:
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

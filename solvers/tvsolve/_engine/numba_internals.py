"""Every use of `numba.core`, which Numba does not promise to keep."""

from __future__ import annotations

import logging
import pickle
import platform
from contextlib import suppress
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import caching, cgutils, config, event, serialize
from numba.core.runtime import rtsys
from numba.extending import intrinsic

from tvsolve._engine.clock import clock
from tvsolve._engine.code_cache import CodeFiles

_inline: Any = intrinsic


class _CompileListener(event.Listener):
    def on_start(self, event: object) -> None:
        clock.stop()

    def on_end(self, event: object) -> None:
        clock.resume()


event.register("numba:compiler_lock", _CompileListener())


class _SafeCache(caching.FunctionCache):
    """A disk cache that falls back to compiling on any error, such as a full quota."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        version = f"{numba.__version__} {self._impl.locator.get_source_stamp()}"
        self._files = CodeFiles(self.cache_path, self._impl.filename_base, version)

    def load_overload(self, signature: object, context: Any) -> Any:
        # Numba would first import all that it needs to compile, SciPy too: a quarter of a second.
        with suppress(Exception):
            rtsys.initialize(context)
            if code := self._files.read(repr(self._index_key(signature, context.codegen()))):
                return self._impl.rebuild(context, pickle.loads(code))
        logging.getLogger("tvsolve.compiling").info("Compiling %s", self._py_func.__name__)
        return None

    def _save_overload(self, signature: object, compiled: Any) -> None:
        with suppress(Exception):
            if self._impl.check_cachable(compiled):
                self._impl.locator.ensure_cache_path()
                variant = repr(self._index_key(signature, compiled.codegen))
                self._files.write(variant, serialize.dumps(self._impl.reduce(compiled)))


def cache_on_disk(function: Any) -> None:
    """Enable the disk cache of a jitted function, if its folder is writable."""
    with suppress(Exception):
        function._cache = _SafeCache(function.py_func)


def assumed_processor() -> tuple[str | None, str | None]:
    """The name and features that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES ask for."""
    settings: Any = config
    return settings.CPU_NAME, settings.CPU_FEATURES


@_inline
def run_row(context: object, address: types.Integer, tables: Any, place: types.BaseTuple) -> Any:
    """Call the row function at `address` with the data of three arrays, and some integers."""

    def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: Any) -> None:
        arrays = zip(tables, cgutils.unpack_tuple(builder, arguments[1]), strict=True)
        values = [context.make_array(kind)(context, builder, x).data for kind, x in arrays]
        values += cgutils.unpack_tuple(builder, arguments[2])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.void(address, tables, place), generate


@_inline
def swap_float_mode(context: object, keep: types.Integer, add: types.Integer) -> Any:
    """Set the control register to `old & keep | add`, and return `old`. Only x86 needs it."""

    def generate(context: object, builder: ir.IRBuilder, signature: object, arguments: Any) -> Any:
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

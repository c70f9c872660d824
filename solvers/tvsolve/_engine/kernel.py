"""The Numba kernel: it walks the rows once and takes them through several steps."""

from __future__ import annotations

import functools
import hashlib
import platform
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tvsolve._engine import emit, lanes
from tvsolve._engine.trace import Program

_FLUSH_DENORMALS = 0x8040  # bits of the x86 control register

_programs: dict[str, Program] = {}
_kernels: dict[str, Callable[..., None]] = {}
_lock = threading.Lock()


@functools.cache
def _register_bytes() -> int:
    return 64 if "+avx512f" in binding.get_host_cpu_features().flatten() else 32


@functools.cache
def _emitter_source() -> bytes:
    """Part of each kernel's name, as Numba's cache does not notice changes in other files."""
    return b"".join(Path(str(module.__file__)).read_bytes() for module in (emit, lanes))


@intrinsic(prefer_literal=True)
def _run_row(
    context: Any, name: Any, stage: Any, planes: Any, scalars: Any, results: Any, place: Any
) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        program = _programs[name.literal_value]
        tables = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[2:5], arguments[2:5], strict=True)
        )
        at = emit.Row(*tables, *cgutils.unpack_tuple(builder, arguments[5]))
        vectors, first_result = lanes.Lanes(builder, program.dtype, _register_bytes()), 0
        for index, each in enumerate(program.passes):
            with builder.if_then(builder.icmp_signed("==", arguments[1], lanes.I64(index))):
                emit.RowLoop(vectors, program, each, at).emit(first_result)
            first_result += len(each.reductions)

    return types.void(name, stage, planes, scalars, results, place), generate


@intrinsic
def _swap_float_mode(context: Any, keep: Any, add: Any) -> Any:
    """Set the control register to `old & keep | add`, and return `old`. Only x86 needs it."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return lanes.I32(0)
        call = lanes.Lanes(builder, "float32", 16).call
        slot = cgutils.alloca_once(builder, lanes.I32)
        address = builder.bitcast(slot, cgutils.voidptr_t)
        call("llvm.x86.sse.stmxcsr", ir.VoidType(), address)
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, arguments[0]), arguments[1]), slot)
        call("llvm.x86.sse.ldmxcsr", ir.VoidType(), address)
        return old

    return types.int32(types.int32, types.int32), generate


def _build(name: str, stages: int, lags: int) -> Callable[..., None]:
    def kernel(planes: Any, scalars: Any, results: Any, size: Any, band: Any) -> None:
        """Each step trails the one before by a row or so, while that row is still in cache.

        The k-th stage to run covers the rows from `top + k·top_slope` up to
        `bottom + k·bottom_slope`.
        """
        height, width = size
        top, top_slope, bottom, bottom_slope = band
        steps = len(scalars)
        mode = _swap_float_mode(-1, _FLUSH_DENORMALS)
        for front in range(top + min(top_slope, 0) * steps * stages, bottom + 2 * steps * stages):
            row, depth = front, 0
            for step in range(steps):
                for stage in range(stages):
                    row -= (lags >> stage) & 1
                    if top + depth * top_slope <= row < bottom + depth * bottom_slope:
                        place = (row, height, width)
                        _run_row(name, stage, planes, scalars[step], results[step], place)
                    depth += 1
        _swap_float_mode(0, mode)

    # A cache file for each kernel: processes that share one index can mix up its entries.
    kernel.__qualname__ = f"kernel_{name}"
    return jit(kernel)


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile for threads, with a disk cache where a folder for it can be written."""
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def compile_program(program: Program) -> Callable[..., None]:
    name = hashlib.sha256(program.digest().encode() + _emitter_source()).hexdigest()[:24]
    with _lock:
        if name not in _kernels:
            _programs[name] = program
            _kernels[name] = _build(name, len(program.passes), program.lags())
        return _kernels[name]

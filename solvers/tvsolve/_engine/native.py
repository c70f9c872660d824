"""Turns a traced program into machine code, with the LLVM that Numba runs on.

Numba's own front end would take ten times as long, and has nothing to add to straight-line code.
"""

from __future__ import annotations

import functools
import threading

import numpy as np
from llvmlite import binding, ir

from tvsolve._engine.emit import RowArguments, RowLoop
from tvsolve._engine.lanes import I64, POINTER, Lanes
from tvsolve._engine.numba_internals import assumed_processor
from tvsolve._engine.trace import Program

_ROW_FUNCTION = ir.FunctionType(ir.VoidType(), [*[POINTER] * 3, *[I64] * 5])

_compiled: dict[str, np.ndarray] = {}
_lock = threading.Lock()


@functools.cache
def _processor() -> tuple[str, str]:
    """The processor's name and features, or those that Numba is told to assume."""
    name, assumed = assumed_processor()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return name or binding.get_host_cpu_name(), features if assumed is None else assumed


def _register_bytes() -> int:
    """The vector width in bytes. LLVM splits a vector over narrower registers."""
    return 64 if "+avx512f" in _processor()[1] else 32


def describe_processor() -> str:
    name, features = _processor()
    bits = 8 * _register_bytes() if "+avx" in features else 128
    return f"{name}, with vector registers of {bits} bits"


@functools.cache
def _engine() -> binding.ExecutionEngine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(name, features, opt=2, jit=True)
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


def _compile(program: Program, prefix: str) -> list[int]:
    module, first_result = ir.Module(prefix), 0
    module.triple = binding.get_process_triple()
    names = [f"{prefix}_{k}" for k in range(len(program.passes))]
    for name, stage in zip(names, program.passes, strict=True):
        function = ir.Function(module, _ROW_FUNCTION, name)
        builder = ir.IRBuilder(function.append_basic_block())
        lanes = Lanes(builder, program.dtype, _register_bytes())
        RowLoop(lanes, program, stage, RowArguments(*function.args)).emit(first_result)
        builder.ret_void()
        first_result += len(stage.reductions)
    engine, parsed = _engine(), binding.parse_assembly(str(module))
    parsed.verify()
    engine.add_module(parsed)
    engine.finalize_object()
    return [engine.get_function_address(name) for name in names]


def row_functions(program: Program) -> np.ndarray:
    """Compile a program, and return each stage's function address and lags in slices and rows."""
    digest = program.digest()
    with _lock:
        if digest not in _compiled:
            addresses = _compile(program, f"tvsolve_{digest[:16]}")
            columns = [addresses, program.lags("slice"), program.lags("row")]
            _compiled[digest] = np.array(columns, np.int64).T.copy()
        return _compiled[digest]

"""Runs per-pixel formulas, either on any array library or as compiled machine code.

A *stage* is a plain function of a `State`, written with `ops`. Called on arrays, it is the
array-API reference. Called on `trace.Traced` values, it records itself; `emit` turns the record
into a vectorised row loop in LLVM, and the Numba kernel in `kernel` drives that over the image.
For CuPy's arrays, `cuda_source` turns the same record into CUDA C, and `cuda_launch` launches it.
"""

"""Runs one formula two ways: on any array library, or fused into a Numba kernel.

A *stage* is a plain function of a `Workspace`, written with `ops`. Called on arrays, it is the
array-API reference. Called on `trace.Traced` values, it records itself, and `emit` turns the
record into a vectorised row loop, which the Numba kernel in `kernel` drives over the image.
"""

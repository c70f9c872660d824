"""Sweeps set against the first of them: their settings, and paired differences in their results."""

from tvsweep._compare.frame import compare

__all__ = ["compare"]

"""Moved to `tvsweep._results.entries`."""

from tvsweep._results.entries import describe, pick

__all__ = ["describe", "pick"]

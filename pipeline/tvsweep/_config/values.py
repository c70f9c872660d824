"""The former place of `tvsweep._values`."""

from tvsweep._values import shown

__all__ = ["shown"]

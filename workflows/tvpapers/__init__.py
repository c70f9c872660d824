"""The five source papers: their experiments as sweeps, their figures, and tests of their claims.

Each paper is a module whose `PAPER` is an entry point in the group ``tvsweep.papers``, which is
how ``tvsweep reproduce`` finds it.
"""

__all__: list[str] = []

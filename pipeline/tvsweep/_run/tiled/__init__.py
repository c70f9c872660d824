"""Chains that are solved in tiles: the driver leads the rounds, and workers do the tiles."""

from tvsweep._run.tiled.executor import TileExecutor
from tvsweep._run.tiled.solver import TiledChainSolver

__all__ = ["TileExecutor", "TiledChainSolver"]

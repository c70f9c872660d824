"""Chains that are solved in tiles: the driver leads the rounds, and workers do the tiles."""

from tvsweep._run.tiled.crew import Crew
from tvsweep._run.tiled.solver import TiledChainSolver

__all__ = ["Crew", "TiledChainSolver"]

"""Everything that `tvsweep` may use of `tvsolve` beyond the public names.

The two packages are released together, so none of this is promised to other programs.
"""

from collections.abc import Mapping
from typing import Any

from tvsolve._frame import Frame
from tvsolve._jobs.psf import background, kernel_from
from tvsolve._loop import Check, history_of
from tvsolve._metrics import MetricSums, metrics_from_sums
from tvsolve._models.registry import build, load_plugins
from tvsolve._selection import risk
from tvsolve._selection.rule import noise_of
from tvsolve._ssim import REACH
from tvsolve._tiles import work
from tvsolve._tiles.problem import TiledProblem
from tvsolve._tiles.rounds import RoundScheduler, RoundState
from tvsolve._tiles.scope import why_not_in_tiles
from tvsolve._tiles.survey import Measures, TileStats
from tvsolve._tiles.tiling import Box, overlap, shape_of, within
from tvsolve._tiles.work import TileState
from tvsolve._units import sample_step

__all__ = [
    "REACH",
    "Box",
    "Check",
    "Frame",
    "Measures",
    "MetricSums",
    "RoundScheduler",
    "RoundState",
    "TileState",
    "TileStats",
    "TiledProblem",
    "background",
    "describe_processor",
    "history_of",
    "kernel_from",
    "metrics_from_sums",
    "noise_of",
    "overlap",
    "risk",
    "sample_step",
    "shape_of",
    "stored_pictures",
    "why_not_in_tiles",
    "within",
    "work",
]


def stored_pictures(model_name: str, params: Mapping[str, Any]) -> list[str]:
    """The pictures of a model's `Result` that cannot be worked out from `f` and the others."""
    load_plugins()  # one may have taken the name
    model = build(model_name, dict(params))
    kept = {"u": True, "v": model.keeps_v(), "w": model.returns_w}
    return [name for name, is_kept in kept.items() if is_kept]


def describe_processor() -> str:
    """The processor that kernels are compiled for."""
    from tvsolve._engine import native  # LLVM is slow to import

    return native.describe_processor()

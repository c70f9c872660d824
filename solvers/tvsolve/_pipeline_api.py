"""Everything that `tvsweep` may use of `tvsolve` beyond the public names.

The two packages are released together, so none of this is promised to other programs.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tvsolve._acquisition.instrument import Instrument
from tvsolve._acquisition.registry import operators
from tvsolve._code_digest import CodeDigest, Declared, code_digest, file_digest
from tvsolve._frame import Frame
from tvsolve._info import model_code
from tvsolve._jobs import psf
from tvsolve._jobs.base import measure_series, measured_times
from tvsolve._jobs.psf import background
from tvsolve._labels import letters_of
from tvsolve._lengths import converted, symbol_of
from tvsolve._metrics import MetricSums, metrics_from_sums
from tvsolve._models.registry import added_method, build, load_plugins
from tvsolve._operators.centring import centring_warning
from tvsolve._operators.kernels import is_optical, nominal_kernel
from tvsolve._selection.search import search_lams
from tvsolve._tiles.problem import RegionReader
from tvsolve._tiles.scope import why_not_in_tiles
from tvsolve._tiles.solver import TiledSolver
from tvsolve._units import sample_step

__all__ = [
    "CodeDigest",
    "Declared",
    "Instrument",
    "TiledSolver",
    "added_method",
    "background",
    "centring_warning",
    "code_digest",
    "converted",
    "describe_processor",
    "file_digest",
    "forget_kernels",
    "is_optical",
    "letters_of",
    "measure_series",
    "measured_times",
    "model_code",
    "nominal_kernel",
    "operators",
    "picture_metrics",
    "psf_kernel",
    "quality_by_region",
    "sample_step",
    "search_lams",
    "stored_pictures",
    "symbol_of",
    "why_not_in_tiles",
]


def psf_kernel(values: np.ndarray, zooms: Sequence[float] = ()) -> tuple[np.ndarray, str]:
    """The kernel that `deblur` makes of a measured point spread function, and a note on how.

    `zooms` has the PSF's pixel size over the image's along each of the image's axes.
    """
    ndim = len(zooms) or values.ndim
    kernel = psf.kernel_from(values, Frame.of((1,) * ndim, axes="zyx"[-ndim:]), zooms)
    return kernel.taps, kernel.note


def quality_by_region(
    u: RegionReader, clean: RegionReader, regions: Iterable[tuple[slice, ...]], axes: str
) -> dict[str, float]:
    """As `tvsolve.quality`, reading little more than one of the regions at a time."""
    frame = Frame.of(u.shape, axes=axes)
    cores = (region[: len(frame.spatial)] for region in regions)
    metrics = metrics_from_sums([MetricSums.of(frame, core, u, u, clean=clean) for core in cores])
    return {name: metrics[name] for name in ("psnr", "ssim", "rmse")}


def picture_metrics(f: np.ndarray, u: np.ndarray, **layout: Any) -> dict[str, float]:
    """The `corr`, `tv` and norms of v of the split of f into u and f - u."""
    frame = Frame.of(u.shape, **layout)
    core = tuple(slice(0, side) for side in frame.planar_shape[1:])
    return MetricSums.of(frame, core, f, u).moments.statistics()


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


def forget_kernels() -> None:
    """Drop the compiled kernels, which hold the values that a plug-in had when it was traced."""
    from tvsolve._engine import binding

    binding._variants.clear()

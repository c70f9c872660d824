"""The structured configs: each key's type, range and default.

A degradation's defaults are in its file in `conf/`, and a model's in its class.
"""

from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NewType, get_type_hints

from tvsolve import Rule
from tvsweep._core.settings import ClusterConfig, TrackingConfig, TuneConfig
from tvsweep._core.values import Bounds, Count, Fraction, Must, NonNegative, Positive, Whole
from tvsweep._io.prepare import Options
from tvsweep._io.raw import LEAST_TILE, MAX_PIXELS

Matrix = NewType("Matrix", object)  # a kernel's name, a nested list or a file


@dataclass
class LamConfig:
    """The `lam` section. A key that is not given comes from the model's own grid."""

    values: NonNegative  # each of them
    start: NonNegative
    stop: NonNegative
    num: Count
    spacing: Annotated[str, ("log", "linear")] = "log"


@dataclass
class SolverConfig:
    method: str = "auto"
    tol: Annotated[float, Must(lambda x: 0 < x < 1, "between 0 and 1")] = 1e-4
    max_iter: Count | None = None
    step: Positive | None = None
    tile: Annotated[int, Must(lambda n: n >= LEAST_TILE, f"{LEAST_TILE} or more")] | None = None
    trace: bool = False


@dataclass
class StoreConfig:
    arrays: Annotated[str, ("all", "selected", "none")] = "all"
    packed: bool = False


@dataclass
class DegradeConfig:
    """The keys of the `degrade` group. Each degradation takes those that its file lists."""

    sigma: NonNegative
    amplitude: NonNegative
    clip: bool
    amount: Fraction
    per_channel: bool
    levels: Annotated[int, Must(lambda n: 2 <= n <= 2**24, "from 2 to 2^24")]
    peak: Positive
    kernel: Matrix


@dataclass
class SelectConfig:
    """The keys of the `select` group. Each rule takes those that its file lists."""

    prominence: NonNegative = Rule.prominence
    sigma: Positive | None = None  # estimated from the image
    norm: Positive | None = None
    metric: str = "psnr"
    better: Annotated[str, ("lower", "higher")] | None = None  # as the metric says
    stop_early: bool = False
    refine: Annotated[int, Must(lambda n: 0 <= n <= 50, "from 0 to 50")] = 0


@dataclass(frozen=True)
class Limits:
    """Guards against typing errors and hostile files. They apply before `conf/` is read."""

    pixels: Count = MAX_PIXELS
    solves: Count = 10_000_000
    values: Count = 100_000
    config_bytes: Count = 16_000_000
    config_nodes: Count = 1_000_000
    check_memory: bool = True
    check_disk: bool = True


_COMPOSED: dict[str, Any] = {"lam": LamConfig, "solver": SolverConfig, "store": StoreConfig}
_COMPOSED |= {"cluster": ClusterConfig, "tracking": TrackingConfig}
_SECTIONS = _COMPOSED | {"image": Options, "limits": Limits, "tune": TuneConfig}
_SECTIONS |= {"degrade": DegradeConfig, "select": SelectConfig}


def structured_config() -> dict[str, Any]:
    """The base of `conf/config.yaml`. OmegaConf cannot hold the unions among image's types."""
    return _COMPOSED | {"image": asdict(Options()), "seed": 0}


@cache
def key_types() -> dict[str, Any]:
    """The annotation of each dotted key. Models' parameters come from the registry instead."""
    return {"seed": Whole, "bounds": Bounds | None, "tv_weight": Path | None} | {
        f"{section}.{name}": hint
        for section, schema in _SECTIONS.items()
        for name, hint in get_type_hints(schema, include_extras=True).items()
    }

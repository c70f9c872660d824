"""The type and range of every key. Their default values are in `conf/`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, NewType, get_type_hints

from tvsweep._images.prepare import Options
from tvsweep._images.raw import MAX_PIXELS
from tvsweep._values import (
    Axes,
    Count,
    Crop,
    Fraction,
    Must,
    NonNegative,
    Positive,
    Shrink,
    Spacing,
    Whole,
    coerce,
    plain,
)

Matrix = NewType("Matrix", object)  # a kernel's name, a nested list or a file


@dataclass
class ImageConfig:
    scale: Positive | Literal["auto", "max", "range"] | None
    grey: bool
    crop: Crop | None
    shrink: Shrink
    max_size: Count | None
    channel_axis: int | None
    page_axis: int | None
    volume: bool | None
    axes: Axes | None
    spacing: Spacing | None
    variable: str | None


@dataclass
class LamConfig:
    values: NonNegative  # each of them
    start: NonNegative
    stop: NonNegative
    num: Count
    spacing: Literal["log", "linear"]


@dataclass
class SolverConfig:
    method: str
    tol: Annotated[float, Must(lambda x: 0 < x < 1, "between 0 and 1")]
    max_iter: Count | None
    step: Positive | None


@dataclass
class StoreConfig:
    arrays: Literal["all", "selected", "none"]


@dataclass
class DegradeConfig:
    """Each degradation takes the keys that its file lists."""

    sigma: NonNegative
    amplitude: NonNegative
    clip: bool
    amount: Fraction
    per_channel: bool
    levels: Annotated[int, Must(lambda n: 2 <= n <= 2**24, "from 2 to 2^24")]
    kernel: Matrix


@dataclass
class SelectConfig:
    """Each rule takes the keys that its file lists."""

    prominence: NonNegative
    sigma: Positive | None
    norm: Positive | None
    stop_early: bool
    refine: Annotated[int, Must(lambda n: 0 <= n <= 50, "from 0 to 50")]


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


@cache
def key_types() -> dict[str, Any]:
    """The annotation of each dotted key. Models' parameters come from the registry instead."""
    from tvsweep._cluster.schema import ClusterConfig
    from tvsweep._track.schema import TrackingConfig

    sections = {
        "image": ImageConfig,
        "lam": LamConfig,
        "solver": SolverConfig,
        "store": StoreConfig,
        "limits": Limits,
        "degrade": DegradeConfig,
        "select": SelectConfig,
        "cluster": ClusterConfig,
        "tracking": TrackingConfig,
    }
    return {"seed": Whole} | {
        f"{section}.{name}": hint
        for section, schema in sections.items()
        for name, hint in get_type_hints(schema, include_extras=True).items()
    }


def image_options(values: Mapping[str, Any]) -> Options:
    """Checked image options, from keyword arguments."""
    hints = get_type_hints(ImageConfig, include_extras=True)
    return Options(**{key: coerce(key, plain(values[key]), hints[key]) for key in values})

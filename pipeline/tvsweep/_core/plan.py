"""The plan of a sweep: plain, validated values. Hydra stops before this point."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import tvsolve

if TYPE_CHECKING:
    from tvsweep._core.regions import Sliceable


@dataclass(frozen=True)
class Scene:
    """An image's pixels, with what is known of the truth behind them, in the same shape.

    In a plan with tiles they may be `Lazy`, and are then cheap to read only from start to end.
    """

    pixels: Sliceable  # float32, in the order of `Image.axes`; NaN where missing
    cartoon: Sliceable | None = None  # the true cartoon of a generated sample
    reference: Sliceable | None = None  # the clean image that the user paired with it


@dataclass(frozen=True)
class Image:
    """One input. Pixels are loaded on demand, so that a plan stays small."""

    name: str  # unique within a plan, and shown to the user
    digest: str  # of the pixels as solved: after scaling, cropping and the like
    shape: tuple[int, ...]
    load: Callable[[], Scene] = field(compare=False, repr=False)
    provenance: Mapping[str, Any] = field(default_factory=dict, compare=False)  # JSON values
    axes: str = ""  # "yx", "yxc", "zyx" or "zyxc"; by default a picture's, from its shape
    spacing: tuple[float, ...] | None = None  # of the spatial axes, where it is known
    position: Mapping[str, int] = field(default_factory=dict, compare=False)  # a page's z, c, t
    missing: int = 0  # how many pixels are NaN
    units: tvsolve.Units = field(default_factory=tvsolve.Units)  # which the default grids follow
    reference: str | None = None  # the digest of `Scene.reference`

    def __post_init__(self) -> None:
        if not self.axes:
            object.__setattr__(self, "axes", "yxc"[: len(self.shape)])

    @property
    def source_name(self) -> str:
        """Its name without the number of its page."""
        return self.name.removesuffix(f"[{self.provenance.get('page')}]")


@dataclass(frozen=True)
class Degradation:
    """What is done to a clean image before it is decomposed."""

    name: str
    params: Mapping[str, Any]  # JSON values; a blur kernel is a nested list


@dataclass(frozen=True)
class Chain:
    """One (image, degradation, model, parameters, method), walked along λ."""

    # A hash of the pixels, degradation, seed, model, parameters, method and step, and of
    # `bounds`, `tv_weight` and `revision` where they are set. It is unique within a plan:
    # whatever else tells two of the plan's chains apart is hashed too.
    identity: str
    image: Image
    degradation: Degradation
    seed: int
    model: str
    params: Mapping[str, Any]  # JSON values, defaults filled in; keywords of tvsolve.path
    method: str
    step: float | None
    tol: float
    max_iter: int | None
    lams: tuple[float, ...]  # ascending and distinct
    rule: tvsolve.Rule
    stop_early: bool  # end the chain once its rule has decided
    refine: int  # rounds of extra solves between the grid points around the selected λ
    labels: Mapping[str, Any]  # scalar values by dotted key, for table columns and names
    # Labels to show as text: "15/255" as typed, or "auto" for a default that follows the units.
    typed: Mapping[str, str] = field(default_factory=dict)
    bounds: tuple[float | None, float | None] | None = None  # on u; None is no bound
    tv_weight: Image | None = None  # the weight of TV at each pixel, in the image's spatial shape
    revision: str | None = None  # a digest of the source of a user's filter
    tile: int | None = None  # the side of the tiles that it is solved in; no part of its identity


@dataclass(frozen=True)
class Skipped:
    """A combination that does not apply, such as a colour model on a grey image."""

    image: str
    model: str
    reason: str


@dataclass(frozen=True)
class Plan:
    """Everything that a run needs."""

    chains: tuple[Chain, ...]
    skipped: tuple[Skipped, ...]
    swept: tuple[str, ...]  # the keys of Chain.labels that take several values
    arrays: Literal["all", "selected", "none"]
    cluster: Mapping[str, Any]  # the resolved `cluster` group
    tracking: Mapping[str, Any]  # the resolved `tracking` group
    config_yaml: str  # resolved; `--config` runs it again
    warnings: tuple[str, ...]
    packed: bool = False  # whether new chains are stored in format 2
    limits: Mapping[str, Any] = field(default_factory=dict)  # the resolved `limits` section
    metrics: tuple[Any, ...] = ()  # the user's own metrics
    plugins: tuple[Any, ...] = ()  # the files given with --plugin

"""The plan of a sweep: plain, validated values. Hydra stops before this point."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import tvsolve
from tvsweep._core.image import Geometry, Image, Provenance
from tvsweep._core.metadata import Label
from tvsweep._core.settings import TuneConfig
from tvsweep._core.text import slug
from tvsweep._core.values import Interval

Arrays = Literal["all", "selected", "none"]  # the pictures that are kept
_IDENTITY_DIGITS = 12


@dataclass(frozen=True)
class PlannedImage:
    """A plan's record of one image. The image is loaded on demand, so that a plan stays small."""

    name: str  # unique within a plan, and shown to the user
    digest: str  # of the pixels as solved: after scaling, cropping and the like
    geometry: Geometry
    load: Callable[[], Image] = field(compare=False, repr=False)
    provenance: Provenance = field(default_factory=Provenance, compare=False)
    position: Mapping[str, int] = field(default_factory=dict, compare=False)  # a page's z, c, t
    missing: int = 0  # how many pixels are NaN
    units: tvsolve.Units = field(default_factory=tvsolve.Units)  # which the default grids follow
    reference: str | None = None  # the digest of `Image.clean`

    @property
    def source_name(self) -> str:
        """The name without the number of the page."""
        return self.name.removesuffix(f"[{self.provenance.get('page')}]")


@dataclass(frozen=True)
class Degradation:
    """The noise, blur or loss that is applied to a clean image before it is decomposed."""

    name: str
    params: Mapping[str, object]  # JSON values; a blur kernel is a nested list
    plain: str = ""  # of a measurement: the name of its plain reconstruction


@dataclass(frozen=True)
class Chain:
    """One (image, degradation, model, parameters, method), walked along λ."""

    # A hash of the pixels, degradation, seed, model, parameters, method and step, and of
    # `bounds`, `tv_weight` and `code` where they are set. It is unique within a plan:
    # whatever else tells two of the plan's chains apart is hashed too.
    identity: str
    image: PlannedImage
    degradation: Degradation
    seed: int
    model: str
    params: Mapping[str, object]  # JSON values, defaults filled in; keywords of tvsolve.path
    method: str
    step: float | None
    tol: float
    max_iter: int | None
    lams: tuple[float, ...]  # ascending and distinct
    rule: tvsolve.Rule
    stop_early: bool  # end the chain once its rule has decided
    refine: int  # rounds of extra solves between the grid points around the selected λ
    labels: Mapping[str, Label]  # scalar values by dotted key, for table columns and names
    # Labels to show as text: "15/255" as typed, or "auto" for a default that follows the units.
    typed: Mapping[str, str] = field(default_factory=dict)
    method_params: Mapping[str, object] = field(default_factory=dict)  # as `params` are
    bounds: tuple[float | None, float | None] | None = None  # on u; None is no bound
    tv_weight: PlannedImage | None = (
        None  # the weight of TV at each pixel, in the image's spatial shape
    )
    revision: str | None = None  # only a filter has one: the digest that released stores hold
    code: str | None = None  # a digest of the user's code in its model and method
    released_identity: str | None = None  # in a store from before `code` was part of it
    files: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # path and digest, by key
    tile: int | None = None  # the side of the tiles that it is solved in; no part of its identity
    trace: bool = False  # whether histories are dense enough to draw; no part of its identity


@dataclass(frozen=True)
class Skipped:
    """A combination that does not apply, such as a colour model on a grey image."""

    image: str
    model: str
    reason: str


Point = Mapping[str, Label]  # a value for each searched key


@dataclass(frozen=True)
class Search:
    """A search for the parameters of one model and method, under one degradation."""

    space: Mapping[str, Interval | tuple[Label, ...]]  # by dotted key
    start: Point  # of the first trial: the defaults, as far as they lie in the space
    trials: int
    chains: Callable[[Point], tuple[Chain, ...]]  # of a trial, on all the images
    first: tuple[Chain, ...]  # those of `start`
    metric: str  # that it optimises


@dataclass(frozen=True)
class Plan:
    """Everything that a run needs."""

    chains: tuple[Chain, ...]  # but for those of `searches`
    skipped: tuple[Skipped, ...]
    swept: tuple[str, ...]  # the keys of Chain.labels that take several values
    arrays: Arrays
    cluster: Mapping[str, object]  # the resolved `cluster` group
    tracking: Mapping[str, Any]  # the resolved `tracking` group
    config_yaml: str  # resolved; `--config` runs it again
    warnings: tuple[str, ...]
    command: str = "run"  # as the history calls it
    packed: bool = False  # whether new chains are stored in format 2
    limits: Mapping[str, Any] = field(default_factory=dict)  # the resolved `limits` section
    metrics: tuple[Any, ...] = ()  # the user's own metrics
    plugins: tuple[Any, ...] = ()  # the files given with --plugin
    metric_digests: Mapping[str, str] = field(default_factory=dict)  # of their code, by name
    depends: Mapping[str, str] = field(default_factory=dict)  # the digest of each declared file
    own_modules: frozenset[str] = frozenset()  # the user's, which the models and metrics reach
    searches: tuple[Search, ...] = ()
    tune: TuneConfig = field(default_factory=TuneConfig)

    @property
    def known_chains(self) -> tuple[Chain, ...]:
        """Its own chains, and those of the first trial of each search."""
        return self.chains + tuple(chain for search in self.searches for chain in search.first)


def chain_name(chain: Chain, swept: Iterable[str] = ()) -> str:
    """A chain's group name: what it solves, the values of `swept`, and its identity."""
    parts = [slug(chain.image.name)]
    if chain.degradation.name != "none":
        parts.append(chain.degradation.name)
    parts.append(slug(chain.model))
    if chain.method != "auto":
        parts.append(slug(chain.method))
    for key in swept:
        if (value := chain.labels.get(key)) is not None:
            shown = chain.typed.get(key, f"{value:g}" if isinstance(value, float) else value)
            parts.append(slug(f"{key.rpartition('.')[2]}_{shown}", 24))
    return f"{slug('-'.join(parts), 120)}-{chain.identity[:_IDENTITY_DIGITS]}"

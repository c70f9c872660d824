"""The plan of a sweep: plain, validated values. Hydra stops before this point."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import numpy as np

    import tvsolve


@dataclass(frozen=True)
class Scene:
    """Pixels as float32, (H, W) or (H, W, C), with the true cartoon where it is known."""

    pixels: np.ndarray
    cartoon: np.ndarray | None = None


@dataclass(frozen=True)
class Image:
    """One input. Pixels are loaded on demand, so that a plan stays small."""

    name: str  # unique within a plan, and shown to the user
    digest: str  # of the pixels as solved: after scaling, cropping and the like
    shape: tuple[int, ...]
    load: Callable[[], Scene] = field(compare=False, repr=False)
    provenance: Mapping[str, Any] = field(default_factory=dict, compare=False)  # JSON values


@dataclass(frozen=True)
class Degradation:
    """What is done to a clean image before it is decomposed."""

    name: str
    params: Mapping[str, Any]  # JSON values; a blur kernel is a nested list


@dataclass(frozen=True)
class Chain:
    """One (image, degradation, model, parameters, method), walked along λ."""

    # A hash of the pixels, degradation, seed, model, parameters, method and step. It is unique
    # within a plan: whatever else tells two of the plan's chains apart is hashed too.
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
    limits: Mapping[str, Any] = field(default_factory=dict)  # the resolved `limits` section

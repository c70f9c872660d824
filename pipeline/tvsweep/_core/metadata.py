"""The attributes and the columns that a store holds. docs/results.md lists them.

No other module knows how an attribute is spelt in a store, or which ones may be absent.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import PurePosixPath
from typing import ClassVar, Literal, Self, TypedDict

from tvsweep._core.errors import PluginKind
from tvsweep._core.image import Geometry, Provenance
from tvsweep._core.values import Keywords

# Spelt out, not taken from tvsolve: the format must not change when that package does.
METRIC_COLUMNS = (
    *("energy", "lower_bound", "gap", "converged", "iterations", "seconds", "corr", "psnr"),
    *("ssim", "rmse", "cartoon_rmse", "tv", "v_l1", "v_l2", "v_linf", "v_std", "v_gnorm"),
    *("residual_linf", "psnr_w", "sure"),
)
QUALITY = ("psnr", "ssim", "rmse", "psnr_w")  # the metrics that need a clean image
HISTORY = ("iteration", "seconds", "energy", "lower_bound", "gap", "change")
CHECKS = 64  # the length of a solve's convergence history
# A user's metric names a variable of a chain, a column of the table and a key in MLflow.
METRIC_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")
_OWN_NAMES = (
    *("lam", *METRIC_COLUMNS, *(f"history_{name}" for name in HISTORY), "tol", "max_iter"),
    *("device", "stored_bytes", "kept", "selected", "done", "scored"),
    *("f", "u", "v", "w", "x", "y", "z", "c", "t", "channel", "check"),
    *("image", "degrade", "model", "method", "seed", "select", "rule", "chain", "image_digest"),
    *("at_end", "solves", "unconverged", "total_seconds", "noise_sigma"),
    *("best_.*", "selected_.*", "convergence_.*"),
)
TAKEN_NAMES = re.compile("|".join(_OWN_NAMES), re.IGNORECASE)
CONSTRAINTS = ("bounds", "tv_weight")  # settings that a chain has only where they are set
MANUAL = "manual"  # the rule of a λ that the user has chosen
REVISION = "revision"  # among the parameters of a plug-in's measurement: the digest of its code
SHOWN_DIGITS = 8  # of a digest
Label = str | int | float | bool | None  # a setting, as a cell of a table


def code_key(model: str, method: str) -> str:
    return f"{model}/{method}"


def operator_key(degradation: str) -> str:
    """The key of a plug-in's measurement among the digests of code."""
    return f"degrade={degradation}"


def image_key(name: str, digest: str) -> str:
    return f"{name}@{digest[:SHOWN_DIGITS]}"


class StoredSelection(TypedDict):
    """The λ that a rule selected, or None, and why."""

    rule: str
    lam: float | None
    reason: str


class StoredMetric(TypedDict):
    """A user's metric, without its code."""

    better: str  # "lower" or "higher"
    revision: str


class StoredTrial(TypedDict):
    """The parameters that a search has proposed."""

    point: dict[str, Label]
    fold: int | None  # whose scores it was proposed from; None if from no scores


class StoredSearch(TypedDict):
    """A search for parameters, with all that is needed to go on with it."""

    settings: dict[str, Label]  # the columns of the table in which all its chains agree
    metric: str
    folds: list[list[str]]  # the digests of the images that each sampler is told the scores of
    wanted: int  # trials
    trials: list[StoredTrial]


def is_test_image(globs: Sequence[str], name: str, provenance: Provenance | None) -> bool:
    """Whether a glob matches an image's name, or the end of its file's path."""
    path = (provenance or {}).get("source", "").replace("\\", "/")
    return any(
        name == glob or fnmatchcase(name, glob) or PurePosixPath(path).match(glob)
        for glob in filter(None, globs)
    )


@dataclass(frozen=True, slots=True, kw_only=True)
class _Attributes:
    """A dataclass with a field for each attribute of a Zarr group.

    A field at its default is not stored, unless it is in `_ALWAYS`. So an old store reads as one
    with the defaults, and what another release wrote is kept in `other`.
    """

    _ALWAYS: ClassVar[tuple[str, ...]] = ()
    other: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    @cache
    def _defaults(cls) -> dict[str, object]:
        """The default of each field, or MISSING."""
        stored = (each for each in fields(cls) if each.name != "other")
        return {
            f.name: f.default if f.default_factory is MISSING else f.default_factory()
            for f in stored
        }

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, object]) -> Self:
        names = cls._defaults()
        other = {key: value for key, value in attrs.items() if key not in names or value is None}
        return cls(other=other, **{key: value for key, value in attrs.items() if key in names})

    def to_attrs(self) -> dict[str, object]:
        defaults = self._defaults()
        attrs = {k: v for k, v in self.other.items() if k not in defaults or v is None}
        for name, default in defaults.items():
            if (value := getattr(self, name)) != default or name in self._ALWAYS:
                attrs[name] = value
        return attrs


@dataclass(frozen=True, slots=True, kw_only=True)
class ArrayMetadata(_Attributes):
    """The attributes that say how the pictures of a group are laid out."""

    shape: Sequence[int]
    axes: str = ""  # only a volume names them
    chunks: Sequence[int] = ()  # only if it is solved in tiles

    @staticmethod
    def fields_for(geometry: Geometry) -> Keywords:
        return {"shape": list(geometry.shape), "axes": geometry.axes if geometry.is_volume else ""}

    @property
    def geometry(self) -> Geometry:
        return Geometry(tuple(self.shape), self.axes)


@dataclass(frozen=True, slots=True, kw_only=True)
class InputMetadata(ArrayMetadata):
    """The attributes of a group under /inputs."""

    variables: Sequence[str]
    name: str | None = None
    digest: str | None = None
    provenance: Provenance | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ChainMetadata(ArrayMetadata):
    """The attributes of a chain. To store something new of every chain, add a field here."""

    _ALWAYS = ("step", "dtype", "state", "error", "traceback", "selection", "request", "solves")
    # Those that the chain of a plain picture does without. They are part of a request's digest.
    _OPTIONAL: ClassVar[tuple[str, ...]] = (
        *("spacing", "position", "missing", "units", "typed", "bounds", "tv_weight", "revision"),
        *("reference", "reference_digest", "metrics"),
    )

    # What is solved
    identity: str
    image: str
    image_digest: str
    degrade: str
    degrade_params: Mapping[str, object]
    plain: str = ""  # under a measurement: the name of the plain reconstruction, which is its f
    is_inverse: bool = False  # whether it solves from those measurements, and not from f
    seed: int
    model: str
    params: Keywords
    method: str
    step: float | None = None
    method_params: Keywords = field(default_factory=dict)
    bounds: Sequence[float | None] = ()
    revision: str | None = None  # only a filter has one: the digest that released stores hold
    code: str | None = None  # a digest of the user's code in its model and method
    # The path and the digest of each file that holds a kernel or a weight, by its key.
    files: Mapping[str, Sequence[str]] = field(default_factory=dict)
    labels: Mapping[str, Label]  # by dotted key
    typed: Mapping[str, str] = field(default_factory=dict)  # labels as text, such as "15/255"

    # The image
    spacing: Sequence[float] = ()
    position: Mapping[str, int] = field(default_factory=dict)  # a page's z, c and t
    missing: int = 0  # pixels, before degradation
    units: Sequence[float] = ()  # as `tvsolve.Units`
    provenance: Provenance | None = None  # also in `source`, which files of equal pixels share

    # The names of its groups under /inputs
    source: str  # the image as it was given
    input: str  # after degradation
    tv_weight: str | None = None
    reference: str | None = None

    # What it is scored by
    reference_digest: str | None = None
    metrics: Mapping[str, StoredMetric] = field(default_factory=dict)

    # How it is stored
    format_version: int = 1
    dtype: str = "float32"
    pictures: Sequence[str]
    tile: int | None = None
    slots: int = 0  # the values of λ that it has room for

    # What work on it has found
    state: Literal["unfinished", "finished", "failed"] = "unfinished"
    error: str | None = None
    traceback: str | None = None
    request: str | None = None  # a digest of all that was asked, once that is met
    solves: int = 0  # at that time
    selection: StoredSelection | None = None
    rule_asked: Keywords = field(default_factory=dict)  # as `tvsolve.Rule.settings`
    rule: Keywords = field(default_factory=dict)  # the same, once prepared for the image
    sure_settings: Sequence[object] = ()
    sure_noise: Keywords | None = None
    fitted: Keywords | None = None  # the parameters that the model took from the image
    plain_scores: Keywords = field(default_factory=dict)  # of a `plain` f, and their `reference`
    recipes: Mapping[str, str] = field(default_factory=dict)  # of a job, by λ
    has_traces: bool = False  # whether any run has asked for `solver.trace`

    @property
    def geometry(self) -> Geometry:
        unit = (self.provenance or {}).get("unit")
        return Geometry(tuple(self.shape), self.axes, tuple(self.spacing) or None, unit)

    @property
    def code_key(self) -> str:
        return code_key(self.model, self.method)

    @property
    def image_key(self) -> str:
        return image_key(self.image, self.image_digest)

    @property
    def is_packed(self) -> bool:
        return self.format_version > 1

    @property
    def input_groups(self) -> set[str]:
        return {name for name in (self.source, self.input, self.reference, self.tv_weight) if name}

    @property
    def user_metrics(self) -> dict[str, str]:
        """The user's metrics by name, each with whether "lower" or "higher" is better."""
        return {
            name: m["better"] for name, m in self.metrics.items() if METRIC_NAME.fullmatch(name)
        }

    @property
    def is_iterative(self) -> bool:
        """Whether its solves have a history of steps, which those of filters and jobs lack."""
        return self.revision is None and not self.recipes

    @property
    def rule_name(self) -> str | None:
        """The rule that chose its λ, or tried to."""
        return self.selection["rule"] if self.selection else None

    @property
    def manual_lam(self) -> float | None:
        """The λ that the user has chosen, if any."""
        return self.selection["lam"] if self.selection and self.rule_name == MANUAL else None

    @property
    def v_is_f_less_u(self) -> bool:
        return "v" not in self.pictures and self.params.get("blur") is None

    @property
    def noise(self) -> Keywords | None:
        """The noise model that was fitted to f, as `tvsolve.Rule.noise`."""
        return self.rule.get("noise") or self.sure_noise

    def plain_score(self, metric: str) -> float:
        """The plain reconstruction's score by the present reference, or NaN."""
        is_current = self.plain_scores.get("reference") == self.reference_digest
        return float(self.plain_scores.get(metric, math.nan)) if is_current else math.nan

    def recipe(self, lam: float) -> str:
        """A job's account of what it did at this λ. Empty for any other model."""
        return self.recipes.get(f"{lam:.6g}", "")

    def recipes_with(self, lam: float, recipe: str) -> dict[str, str]:
        return {**self.recipes, f"{lam:.6g}": recipe}

    def keywords(self) -> Keywords:
        """The keywords that describe its problem to `tvsolve`, but for the array `tv_weight`."""
        bounds = {"bounds": tuple(self.bounds)} if self.bounds else {}
        return self.geometry.keywords() | bounds | self.params

    def optional_attrs(self) -> dict[str, object]:
        return {name: value for name in self._OPTIONAL if (value := getattr(self, name))}

    def updated_by(self, planned: ChainMetadata) -> ChainMetadata:
        """The metadata of this stored chain when a run that plans the same chain takes it up.

        The layout of its files stays, and so do pictures and scores that the run does not ask for,
        and a choice by eye.
        """
        return replace(
            ChainMetadata.from_attrs(self.to_attrs() | planned.to_attrs()),
            dtype=self.dtype,
            chunks=self.chunks,
            format_version=self.format_version,
            pictures=self.pictures or planned.pictures,
            metrics={**self.metrics, **planned.metrics},
            files=planned.files,
            selection=None if self.manual_lam is None else self.selection,
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class SweepMetadata(_Attributes):
    """The attributes of a store's root."""

    _ALWAYS = ("software", "images", "swept", "skipped", "planned")

    software: str = "tvsweep"
    format_version: int  # the latest that any chain has
    sweep_id: str
    images: Mapping[str, str] = field(default_factory=dict)  # the present digest, by name
    swept: Sequence[str] = ()  # the keys that any run has swept
    plugins: Mapping[str, Mapping[str, Sequence[str]]] = field(default_factory=dict)
    created: str = ""
    # What results must have come from to be current. Each entry is from the last run that had it.
    code: Mapping[str, str] = field(default_factory=dict)  # digests, by `code_key`
    files: Mapping[str, str] = field(default_factory=dict)  # of kernels and weights, by path
    references: Mapping[str, Sequence[str]] = field(default_factory=dict)  # group and digest
    metrics: Mapping[str, StoredMetric] = field(default_factory=dict)
    # The code that results without a digest are taken to be of. Only a store begun by a release
    # that kept no digests has entries: by `code_key` or a metric's name, and the released revision.
    assumed_code: Mapping[str, str] = field(default_factory=dict)
    has_all_digests: bool = False
    replay_of: str | None = None  # the id of the sweep that this one was made again from
    test_images: Sequence[str] = ()  # globs, from the last run that gave `tune.test`
    searches: Mapping[str, StoredSearch] = field(default_factory=dict)  # by a digest of each
    # Of the latest run
    updated: str = ""
    versions: Mapping[str, str] = field(default_factory=dict)
    config: str | None = None
    commit: str | None = None  # of the working folder's repository
    seed: Sequence[int] = ()
    skipped: Sequence[Mapping[str, str]] = ()  # each with an image, a model and a reason
    planned: Mapping[str, int] = field(default_factory=dict)  # solves, by the chain's name
    tracking: Keywords = field(default_factory=dict)

    def code_of(self, chain: ChainMetadata) -> str | None:
        return chain.code or self.assumed_code.get(f"{chain.code_key}@{chain.revision}")

    def supersedes(self, chain: ChainMetadata) -> bool:
        """Whether a chain's code, operator, kernel or weight has changed since it was solved."""
        revision = chain.degrade_params.get(REVISION)
        if revision and self.code.get(operator_key(chain.degrade), revision) != revision:
            return True
        if self.code.get(chain.code_key) not in (None, self.code_of(chain)):
            return True
        return any(self.files.get(path, digest) != digest for path, digest in chain.files.values())

    def current(self, chain: ChainMetadata) -> ChainMetadata:
        """A chain's metadata as it is shown: with the current reference, metrics and labels."""
        changes: Keywords = {}
        group, digest = self.references.get(chain.image_key, (None, None))
        if digest not in (None, chain.reference_digest):
            changes |= {"reference": group, "reference_digest": digest}
        if (
            metrics := {k: self.metrics.get(k, m) for k, m in chain.metrics.items()}
        ) != chain.metrics:
            changes["metrics"] = metrics
        labels = {key: self._file_label(*file) for key, file in chain.files.items()}
        if code := self.code_of(chain):
            labels["model.revision"] = code[:SHOWN_DIGITS]
        if any(chain.labels.get(key) != label for key, label in labels.items()):
            changes["labels"] = {**chain.labels, **labels}
        return replace(chain, **changes) if changes else chain

    def _file_label(self, path: str, digest: str) -> str:
        """A file's name, with as many of its folders as tell it from files of other contents."""
        parts = re.split(r"[/\\]", path)
        others = [
            p for p, d in self.files.items() if d != digest and p != path and p.endswith(parts[-1])
        ]
        rivals = [re.split(r"[/\\]", other) for other in others]
        depths = range(1, len(parts) + 1)
        depth = next((n for n in depths if all(r[-n:] != parts[-n:] for r in rivals)), len(parts))
        return "/".join(parts[-depth:])

    def plugin_of(self, kind: PluginKind, name: str) -> str | None:
        """The name of the plug-in file that a model, metric or operator came from."""
        return next(
            (file for file, held in self.plugins.items() if name in held.get(kind, ())), None
        )


@dataclass(frozen=True)
class ScoreRecord:
    """The reference and the users' metrics by which one solve has been scored."""

    reference: str | None = None  # the digest of the user's clean image
    revisions: Mapping[str, str] = field(default_factory=dict)  # of the metrics, by name
    errors: Mapping[str, str] = field(default_factory=dict)  # of those that raised

    def valid_for(self, chain: ChainMetadata) -> ScoreRecord:
        """The part of it that still holds under the chain's present reference and metrics."""
        if self.reference != chain.reference_digest:
            return ScoreRecord()
        current = {name: metric["revision"] for name, metric in chain.metrics.items()}
        revisions = {name: r for name, r in self.revisions.items() if current.get(name) == r}
        errors = {name: error for name, error in self.errors.items() if name in revisions}
        return ScoreRecord(self.reference, revisions, errors)

    def outdated_columns(self, chain: ChainMetadata) -> set[str]:
        """The columns whose values are not by the chain's present reference and metrics."""
        valid = self.valid_for(chain)
        outdated = {*chain.user_metrics} - {*valid.revisions}
        return outdated if valid.reference == chain.reference_digest else outdated | {*QUALITY}


@dataclass(frozen=True)
class Faults:
    """What a verification found wrong in a store."""

    inputs: Sequence[str] = ()
    # By chain, each bad solve's λ and seconds. One that is solved again no longer matches them.
    solves: Mapping[str, Sequence[Sequence[float]]] = field(default_factory=dict)

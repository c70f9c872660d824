"""Chains and metrics under the names that a reader knows them by, in the expected order."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tvsweep._core.digests import fingerprint
from tvsweep._core.errors import InputError, one_line, suggestion
from tvsweep._core.metadata import CONSTRAINTS, ChainMetadata, Label
from tvsweep._store import ChainReader

CLEAN = "none"
_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)")
_LONGEST_NAME = 160
_NEAR_RATIO = 1.25  # about one step of a default grid
# What the planner adds to the name of an image that is read in several ways, before any page.
_READING = re.compile(r" \(((\w+)=.*)\)(?=(?:\[\d+\])?$)")
_NOISE_RULES = ("sure", "discrepancy", "corr_jump")

Typed = Mapping[tuple[str, str], str]  # how a value was typed, by its key and its repr
_AUTO = "auto"  # the text of a default that followed the image's units


@dataclass(frozen=True)
class Entry:
    """A chain, with the names by which tables and pages tell it from the others."""

    chain: ChainReader
    image: str
    degradation: str  # with its parameters
    seed: str  # empty unless this degradation was run with several
    variant: str  # the model, and whatever tells it from other chains of that model
    settings: Mapping[str, object]  # what it does to its f, other than its model and method

    @property
    def metadata(self) -> ChainMetadata:
        return self.chain.metadata

    @property
    def case(self) -> tuple[str, str]:
        """A key that is equal for chains which decompose the same f."""
        return self.chain.image, self.metadata.input

    @cached_property
    def reading(self) -> str:
        """The `image.*` settings that tell it from other copies of its image, as in "shrink=2"."""
        found = _READING.search(self.metadata.image)
        return found[1] if found and found[2] in (self.metadata.provenance or {}) else ""

    @property
    def condition(self) -> str:
        """How its f was made from the file. Only chains in one condition are averaged or ranked."""
        if self.reading and self.degradation == CLEAN:
            return self.reading
        return ", ".join(filter(None, [self.degradation, self.reading]))

    @property
    def rule(self) -> str:
        """The rule that chose its λ, or tried to."""
        return self.metadata.rule_name or ""

    @property
    def treatment(self) -> str:
        return ", ".join(filter(None, [self.degradation, self.seed]))

    @property
    def plain(self) -> str:
        """Under a measurement: the name of the plain reconstruction that f is, and its PSNR."""
        psnr = self.metadata.plain_score("psnr")
        return self.metadata.plain + ("" if math.isnan(psnr) else f", {psnr:.2f} dB")

    @property
    def case_name(self) -> str:
        return self.image if self.treatment == CLEAN else f"{self.image}, {self.treatment}"

    @cached_property
    def selected(self) -> int | None:
        return self.chain.selected

    @cached_property
    def best(self) -> int | None:
        """The index of the best PSNR."""
        psnr = self.chain.curves["psnr"]
        return None if np.isnan(psnr).all() else int(np.nanargmax(psnr))

    @property
    def shown(self) -> int:
        """The index to look at first."""
        return next(i for i in (self.selected, self.best, len(self.chain) // 2) if i is not None)

    @cached_property
    def unconverged(self) -> int:
        return int(np.count_nonzero(~self.chain.curves["converged"]))

    @property
    def v_is_noise(self) -> bool:
        """Whether v is noise to be removed, and not texture. Shrinking a picture hides noise."""
        rule = self.metadata.rule.get("name")
        return self.metadata.degrade != CLEAN or rule in _NOISE_RULES or self.has("psnr")

    def has(self, metric: str) -> bool:
        return metric in self.chain.curves and not np.isnan(self.chain.curves[metric]).all()

    def score(self, metric: str) -> float:
        """A metric at the selected λ; but `seconds` is the whole path's, which finding it took."""
        if metric == "seconds":
            return float(self.chain.curves[metric].sum())
        index, curve = (self.best, "psnr") if metric == "best_psnr" else (self.selected, metric)
        if index is None or curve not in self.chain.curves:
            return math.nan
        return float(self.chain.curves[curve][index])


def describe(chains: Iterable[ChainReader]) -> list[Entry]:
    """The entries of these chains, sorted by image, degradation, seed and model."""
    chains = list(chains)
    typed = as_typed(chains)
    described = list(zip(chains, _degradations(chains, typed), settings(chains), strict=True))
    seeds: dict[str, set[int]] = defaultdict(set)
    values: dict[tuple[str, ...], set[str]] = defaultdict(set)

    def family(chain: ChainReader, degradation: str, key: str) -> tuple[str, ...]:
        """The chains among which a setting must vary to be named. Each method has its own code."""
        method = chain.metadata.method if key == "model.revision" else ""
        return degradation, chain.metadata.model, method, key

    on_one_f = defaultdict(list)
    for chain, degradation, own in described:
        seeds[degradation].add(chain.metadata.seed)
        on_one_f[chain.image, chain.metadata.input, chain.metadata.code_key].append(
            (chain, degradation, own)
        )
        for key in own.keys() - {"tv_weight"}:  # each image may well have a weight of its own
            values[family(chain, degradation, key)].add(repr(own[key]))
    # On one f, a setting that one chain has and another lacks varies too.
    for alike in (chains for chains in on_one_f.values() if chains[1:]):
        for key in {key for *_, own in alike for key in own if not key.startswith("select.")}:
            if len(seen := {repr(own.get(key)) for *_, own in alike}) > 1:
                for chain, degradation, _ in alike:
                    values[family(chain, degradation, key)] |= seen

    def entry(chain: ChainReader, degradation: str, own: dict[str, object]) -> Entry:
        varying = {k: v for k, v in own.items() if len(values[family(chain, degradation, k)]) > 1}
        seed = f"seed {chain.metadata.seed}" if len(seeds[degradation]) > 1 else ""
        variant = variant_name(chain, varying, typed)
        return Entry(chain, shorten(chain.image), degradation, seed, variant, own)

    entries = [entry(*description) for description in described]
    namesakes = Counter((e.case, e.variant) for e in entries)
    entries = [
        replace(e, variant=f"{e.variant} #{e.metadata.identity[:6]}")
        if namesakes[e.case, e.variant] > 1
        else e
        for e in entries
    ]
    return sorted(entries, key=_order)


def variant_name(chain: ChainReader, differing: Mapping[str, object], typed: Typed) -> str:
    method = [] if chain.metadata.method == "auto" else [chain.metadata.method]
    parts = [assignment(key, value, typed) for key, value in differing.items() if value is not None]
    return shorten(" ".join([chain.metadata.model, *method, *parts]))


def by_case(entries: Iterable[Entry]) -> dict[tuple[str, str], list[Entry]]:
    cases = defaultdict(list)
    for entry in entries:
        cases[entry.case].append(entry)
    return cases


def pick(entries: Sequence[Entry], wanted: Mapping[str, object]) -> list[Entry]:
    """The entries whose table columns have these values. A value may be a glob, or a list."""
    chosen = list(entries)
    for key, value in wanted.items():
        found = [table_columns(entry.chain) for entry in chosen]
        if not (seen := [columns[key] for columns in found if key in columns]):
            known = {name for columns in found for name in columns}
            raise InputError(f"No chain has a setting {key!r}. {suggestion(key, known)}")
        options = value if isinstance(value, list | tuple | set) else [value]
        chosen = [
            entry
            for entry, columns in zip(chosen, found, strict=True)
            if key in columns and any(_matches(columns[key], option) for option in options)
        ]
        if not chosen:
            there = one_line(", ".join(dict.fromkeys(map(show, seen))))
            raise InputError(f"No chain has {key}={value}. Choose from: {there}")
    return chosen


def check_lam(chains: Iterable[ChainReader], lam: float) -> None:
    """Refuse a λ that lies well outside a chain's solves, since the nearest is then not near."""
    if not 0 <= lam < math.inf:
        raise InputError(f"λ cannot be {lam:g}. Give one of the sweep's values.")
    for chain in filter(len, chains):
        low, high = chain.curves["lam"][[0, -1]]
        if not low / _NEAR_RATIO <= lam <= high * _NEAR_RATIO:
            raise InputError(
                f"{chain.metadata.model} on {chain.image} has λ only from {low:.4g} to {high:.4g}."
                f"\nLeave it out with --only, or run the sweep again with lam.values=[{lam:g}]."
            )


def shorten(name: str) -> str:
    """Shorten a long name in its middle, since names in a series differ at either end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}"


def table_columns(chain: ChainReader) -> dict[str, Label]:
    """The columns of `tvsweep.table` that describe a chain as a whole."""
    metadata = chain.metadata
    own = {key: getattr(metadata, key) for key in ("degrade", "model", "method", "seed")}
    return {
        **metadata.labels,
        **metadata.position,
        "image": chain.image,
        **own,
        "chain": chain.name,
    }


def _matches(value: object, wanted: object) -> bool:
    if value == wanted or not isinstance(wanted, str):
        return bool(value == wanted)
    if "," in wanted:  # and it is not part of a name
        return any(_matches(value, part) for part in wanted.split(","))
    if isinstance(value, int | float):
        with suppress(ValueError, ZeroDivisionError):
            numerator, _, denominator = wanted.partition("/")
            return math.isclose(value, float(numerator) / float(denominator or 1), rel_tol=1e-12)
    return fnmatchcase(show(value), wanted)


def _degradations(chains: Sequence[ChainReader], typed: Typed) -> list[str]:
    """Name each chain's degradation. Kernels from files of one name are told apart by a digest."""
    named, kernels = [], defaultdict(set)
    for chain in chains:
        label, kernel = chain.metadata.labels.get("degrade.kernel"), ""
        if (
            isinstance(label, str) and "." in label and ":" not in label
        ):  # a file's, not gaussian:1.5
            kernel = f" #{fingerprint(chain.metadata.degrade_params['kernel'])[:6]}"
        named.append((name := _degradation(chain, typed), kernel))
        kernels[name].add(kernel)
    return [name + kernel if len(kernels[name]) > 1 else name for name, kernel in named]


def _degradation(chain: ChainReader, typed: Typed) -> str:
    parts = [
        assignment(key, value, typed)
        for key, value in chain.metadata.labels.items()
        if key.startswith("degrade.") and value is not None and value is not False
    ]
    return shorten(" ".join([chain.metadata.degrade, *parts]))


def _order(entry: Entry) -> tuple[object, ...]:
    return (
        _natural(entry.chain.image),
        entry.degradation != CLEAN,
        _natural(entry.treatment),
        entry.case,
        _natural(entry.variant),
    )


@lru_cache(4096)
def _natural(text: str) -> tuple[object, ...]:
    """A key by which frame2 comes before frame10."""
    return tuple(float(p) if i % 2 else p.casefold() for i, p in enumerate(_NUMBER.split(text)))


def settings(chains: Sequence[ChainReader]) -> list[dict[str, object]]:
    """The settings of each chain's solves, other than its model and method.

    A default that follows the units is one setting, "auto", though each image has its own value.
    """
    following = {
        (c.metadata.model, key)
        for c in chains
        for key, text in c.metadata.typed.items()
        if text == _AUTO
    }
    defaults = {(model, key): _default(model, key) for model, key in following}

    def of(chain: ChainReader) -> dict[str, object]:
        own = {
            k: v
            for k, v in chain.metadata.labels.items()
            if k.startswith(("model.", "solver.", "select", *CONSTRAINTS))
        }
        for (model, key), default in defaults.items():
            if model == chain.metadata.model and (
                chain.metadata.typed.get(key) == _AUTO or own.get(key) == default
            ):
                own[key] = _AUTO
        # `tvsweep select` changes the rule, and leaves the labels.
        asked = chain.metadata.rule_asked or {}
        return own | ({"select": asked["name"]} if "name" in asked else {})

    return list(map(of, chains))


def changed_settings(chain: ChainReader) -> list[str]:
    """The keys of a chain's degradation, and of the other settings that are not at a default."""
    about = chain.metadata
    keys = [k for k in about.labels if k.startswith(("degrade.", "model.revision", *CONSTRAINTS))]
    for key, value in about.labels.items():
        is_own = key.startswith("model.") and about.typed.get(key) != _AUTO
        keys += [key] if is_own and _default(about.model, key) not in (value, _AUTO) else []
    return [key for key in keys if about.labels[key] is not False] + (
        ["seed"] if about.seed else []
    )


def as_typed(chains: Iterable[ChainReader]) -> Typed:
    """The text of each value, so that 1/4 has one name though another run typed it as 0.25."""
    return {
        (k, repr(c.metadata.labels.get(k))): text
        for c in chains
        for k, text in c.metadata.typed.items()
    }


def assignment(key: str, value: object, typed: Typed) -> str:
    return f"{key.rpartition('.')[2]}={typed.get((key, repr(value))) or show(value)}"


def show(value: object) -> str:
    """A setting as it would be typed."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:g}" if isinstance(value, float) else str(value)


@lru_cache(1024)
def _default(model: str, key: str) -> object:
    """The value for an image of ordinary contrast."""
    import tvsolve

    try:
        return tvsolve.model_info(model).params[key.removeprefix("model.")]
    except (ValueError, KeyError):  # the model's plug-in is gone
        return _AUTO


def varying_keys(described: Iterable[Mapping[str, Label]]) -> list[str]:
    """The keys whose values differ between chains of the same model and degradation."""
    values: dict[tuple[str, Label, Label], set[str]] = defaultdict(set)
    for own in described:
        for key, value in {**dict.fromkeys(CONSTRAINTS), **own}.items():
            values[key, own["model"], own["degrade"]].add(repr(value))
    return sorted({key for (key, _, _), seen in values.items() if len(seen) > 1})


def varying_labels(chains: Iterable[ChainReader]) -> list[str]:
    """The settings that tell chains of the same model and degradation apart."""
    every = (chain.metadata for chain in chains)
    return varying_keys({**m.labels, "model": m.model, "degrade": m.degrade} for m in every)


class MetricFormat(NamedTuple):
    title: str
    style: str  # the pages' script knows the f, e and g formats
    log: bool = False
    better: int = 0  # 1 where higher is better, -1 where lower is

    def show(self, value: float, sign: str = "") -> str:
        if math.isnan(value):
            return ""
        return format(value, sign + self.style).replace("inf", "∞")


METRICS = {
    "lam": MetricFormat("λ", ".4g", log=True),
    "corr": MetricFormat("corr(u, v)", ".4f"),
    "psnr": MetricFormat("PSNR (dB)", ".2f", better=1),
    "cartoon_rmse": MetricFormat("Cartoon RMSE", ".4f", better=-1),
    "v_l2": MetricFormat("‖v‖₂", ".4g"),
    "ssim": MetricFormat("SSIM", ".4f", better=1),
    "rmse": MetricFormat("RMSE", ".4g", better=-1),
    "psnr_w": MetricFormat("PSNR of w (dB)", ".2f", better=1),
    "sure": MetricFormat("SURE", ".4g", better=-1),
    "tv": MetricFormat("TV(u)", ".5g"),
    "gap": MetricFormat("Gap", ".1e", log=True),
    "iterations": MetricFormat("Iterations", ".0f"),
    "seconds": MetricFormat("Time (s)", ".3g", better=-1),
    "best_psnr": MetricFormat("Best PSNR (dB)", ".2f", better=1),
}


def users_metrics(chains: Iterable[ChainReader]) -> dict[str, MetricFormat]:
    """The store records their names and senses, so the code that computed them is not needed."""
    return {
        name: MetricFormat(name, ".4g", better=1 if better == "higher" else -1)
        for chain in chains
        for name, better in chain.metadata.user_metrics.items()
    }


def all_metrics(chains: Iterable[ChainReader]) -> dict[str, MetricFormat]:
    return METRICS | users_metrics(chains)

"""The parameters, metrics and totals that are logged to MLflow, and how much detail they get."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tvsweep._core.metadata import SweepMetadata
from tvsweep._core.settings import TrackingConfig
from tvsweep._core.text import mlflow_key
from tvsweep._results.compare import used_settings
from tvsweep._results.convergence import logged_convergence
from tvsweep._results.entries import changed_settings, describe, table_columns
from tvsweep._results.summary_frame import logged_summary, logged_tuning
from tvsweep._store import ChainReader, Store

_MOST_CHAINS_IN_FULL = 100  # MLflow's charts overlay no more runs than this by default
_MOST_CHAINS_WITH_PICTURES = 1000  # each is six more files and folders
_SPARSE_POINTS_A_SWEEP, _FEWEST_POINTS = 2000, 5  # of each curve

_QUALITY = ("corr", "psnr", "ssim", "cartoon_rmse", "sure", "psnr_w")
_CURVES = ("lam", *_QUALITY, "energy", "gap", "iterations")
_AT_SELECTED = (*_CURVES, "rmse", "tv", "v_l2", "seconds")
# A curve's step is its λ in millionths, so that runs on different grids overlay truly.
_STEPS_PER_LAM = 10**6
_LONGEST_VALUE = 500
# MLflow's table cuts the heading of a column off after about ten letters.
SHORT_NAMES = {f"psnr_{way}": f"summary.psnr.{way}" for way in ("selected", "best")}
_key = lru_cache(1024)(mlflow_key)  # every chain has the same few


@dataclass(frozen=True)
class Detail:
    pictures: bool
    points: int | None  # the most on a sparse curve; None for curves in full


def detail_for(config: TrackingConfig, chains: int) -> Detail:
    pictures = chains <= _MOST_CHAINS_WITH_PICTURES if config.pictures is None else config.pictures
    sparse = chains > _MOST_CHAINS_IN_FULL if config.sparse is None else config.sparse
    points = max(_FEWEST_POINTS, _SPARSE_POINTS_A_SWEEP // max(chains, 1))
    return Detail(pictures, points if sparse else None)


def acceptable_details(config: TrackingConfig, chains: int) -> Iterator[Detail]:
    """The present one, and those of smaller sizes: a sweep that grows keeps what it has logged."""
    yield detail_for(config, chains)
    for size in (_MOST_CHAINS_WITH_PICTURES, _MOST_CHAINS_IN_FULL):
        if size < chains:
            yield detail_for(config, size)


def run_name(sweep: str, chain: ChainReader, swept: Sequence[str]) -> str:
    """A chain's name in MLflow's legends, where it must differ from those of other sweeps too."""
    parts = [f"{sweep}:", chain.image, chain.metadata.model]
    parts += [] if chain.metadata.method == "auto" else [chain.metadata.method]
    parts += [] if chain.metadata.degrade == "none" else [chain.metadata.degrade]
    shown = {**chain.metadata.labels, **chain.metadata.typed}
    # A sweep that grew by several commands varies settings that none of them swept.
    telling = {*swept, *changed_settings(chain)}
    keys = [key for key in shown if key in telling and shown[key] is not None]
    parts += [f"{key.rpartition('.')[2]}={shown[key]}" for key in keys]
    return " ".join(parts)[:_LONGEST_VALUE]


def params(chain: ChainReader) -> dict[str, str]:
    rule = chain.metadata.rule_name
    values = table_columns(chain) | {"select": rule, "at_end": chain.at_end, "chain": None}
    return {_key(k): str(v)[:_LONGEST_VALUE] for k, v in values.items() if v is not None}


def note(chain: ChainReader) -> str:
    """The note on a chain's run: its error, or else the reason for its λ and its noise model."""
    parts = [chain.metadata.selection["reason"]] if chain.metadata.selection else []
    if chain.at_end:
        parts.append(f"The selected λ is at the end of the grid: it is the {chain.at_end}.")
    if chain.metadata.noise:
        parts.append(chain.metadata.noise["summary"])
    return (chain.metadata.error or "\n\n".join(parts))[:_LONGEST_VALUE]


def fingerprint(chain: ChainReader, detail: Detail) -> str:
    """A digest of a chain that changes whenever its run would have to."""
    facts: list[object] = [
        params(chain),
        chain.metadata.state,
        chain.metadata.selection,
        chain.metadata.error,
    ]
    facts += [detail.pictures] if detail.points is None else [detail.pictures, "sparse"]
    names = ["lam", "seconds", "sure"]
    if (
        chain.metadata.reference_digest or chain.metadata.user_metrics or chain.metadata.noise
    ):  # without these, it stays as it was logged
        facts += [chain.metadata.user_metrics, chain.metadata.noise]
        names += ["psnr", *chain.metadata.user_metrics]
    curves = b"".join(chain.curves[name].tobytes() for name in names)
    return hashlib.sha256(json.dumps(facts).encode() + curves).hexdigest()[:16]


def metrics(chain: ChainReader, detail: Detail) -> Iterator[tuple[str, float, int]]:
    """The points to log, as (key, value, step) in Python's own types, without NaN."""
    if detail.points is None:
        points = [*_curves(chain, _CURVES, range(len(chain))), *_convergence(chain)]
    else:
        points = [*_curves(chain, _QUALITY, _sparse_indices(chain, detail.points))]
    for key, value, step in (*points, *_single_values(chain)):
        if math.isfinite(value):
            yield key, float(value), int(step)


def _sparse_indices(chain: ChainReader, most: int) -> Sequence[int]:
    """Evenly spread indices, of which the nearest inner one gives way to the selected λ."""
    if len(chain) <= most:
        return range(len(chain))
    indices = [round(k * (len(chain) - 1) / (most - 1)) for k in range(most)]
    if (selected := chain.selected) is not None and selected not in indices:
        indices[min(range(1, most - 1), key=lambda k: abs(indices[k] - selected))] = selected
    return sorted(indices)


def _curves(
    chain: ChainReader, names: Sequence[str], indices: Sequence[int]
) -> Iterator[tuple[str, float, int]]:
    curves, step = chain.curves, -1
    for index in indices:
        step = max(step + 1, round(min(curves["lam"][index], 1e9) * _STEPS_PER_LAM))
        yield from (
            (name, curves[name][index], step) for name in (*names, *chain.metadata.user_metrics)
        )


def _single_values(chain: ChainReader) -> Iterator[tuple[str, float, int]]:
    curves = chain.curves
    # MLflow sorts runs by a metric's last value, so what one sorts by needs a name of its own.
    yield "solves", len(chain), 0
    yield "unconverged", (~curves["converged"]).sum(), 0
    yield "total_seconds", curves["seconds"].sum(), 0
    for name, better in {"psnr": "higher", **chain.metadata.user_metrics}.items():
        if not np.isnan(curves[name]).all():
            best = int(np.nanargmax(curves[name] if better == "higher" else -curves[name]))
            yield f"best_{name}", curves[name][best], 0
            yield f"best_{name}_lam", curves["lam"][best], 0
    if chain.selected is not None:
        for name in (*_AT_SELECTED, *chain.metadata.user_metrics):
            yield f"selected_{name}", curves[name][chain.selected], 0
        yield "selected_at_end", chain.at_end is not None, 0
    if chain.metadata.noise:
        yield "noise_sigma", chain.metadata.noise["sigma"], 0


def _convergence(chain: ChainReader) -> Iterator[tuple[str, float, int]]:
    if len(chain):
        history = chain.history(_shown(chain))
        traced = ("lower_bound", "seconds") if chain.metadata.has_traces else ()
        for name in ("gap", "energy", "change", *traced):
            for iteration, value in zip(history["iteration"], history[name], strict=True):
                yield f"convergence_{name}", value, iteration


def _shown(chain: ChainReader) -> int:
    return len(chain) // 2 if chain.selected is None else chain.selected


@dataclass(frozen=True)
class ParentRunContent:
    names: list[str]  # of the chains
    digest: str  # of all their fingerprints
    state: str  # the worst of the planned chains'


@dataclass(frozen=True)
class Totals:
    metrics: dict[str, float]
    tables: dict[str, str]  # text, by the file's name
    settings: dict[str, str]  # the values that each key takes


def overview_of(
    store: Store, chains: Sequence[ChainReader], config: TrackingConfig
) -> ParentRunContent:
    planned = store.metadata.planned
    detail = detail_for(config, len(planned))
    lines = sorted(f"{chain.name} {fingerprint(chain, detail)}" for chain in chains)
    lines += store.metadata.test_images  # the tuned table follows them
    states = {chain.name: chain.metadata.state for chain in chains}
    met = {states.get(name, "unfinished") for name in planned}
    return ParentRunContent(
        names=list(states),
        digest=hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16],
        state=next((state for state in ("unfinished", "failed") if state in met), "finished"),
    )


def totals_of(chains: Sequence[ChainReader], sweep: SweepMetadata) -> Totals:
    entries = describe(chains)
    (means, tables), (tuned, tuned_tables) = logged_summary(entries), logged_tuning(entries, sweep)
    counts = {
        "images": len({chain.metadata.image for chain in chains}),
        "chains": len(chains),
        "unselected_chains": sum(chain.selected is None for chain in chains),
        "failed_chains": sum(chain.metadata.state == "failed" for chain in chains),
        "solves": sum(map(len, chains)),
        "chains_at_end": sum(chain.at_end is not None for chain in chains),
    }
    means |= {short: means[key] for short, key in SHORT_NAMES.items() if key in means}
    used = used_settings(entries)
    settings = {_key(key): ", ".join(values)[:_LONGEST_VALUE] for key, values in used.items()}
    files = tables | tuned_tables | logged_convergence(entries)
    return Totals({**counts, **means, **tuned}, files, settings)

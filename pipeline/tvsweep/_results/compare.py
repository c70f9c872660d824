"""Compares sweeps with the first of them: their results, and their settings."""

from __future__ import annotations

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import yaml

from tvsweep._core.metadata import MANUAL
from tvsweep._core.text import plural
from tvsweep._results.entries import CLEAN, METRICS, Entry, MetricFormat, show, users_metrics
from tvsweep._results.pairing import (
    ComparedSweep,
    Difference,
    VariantPair,
    difference,
    open_sweeps,
    variant_pairs,
)

if TYPE_CHECKING:
    import pandas as pd


_SCORES = ("psnr", "ssim", "best_psnr", "cartoon_rmse")

_COLUMNS = ("sweep", "degrade", "baseline_model", "model", "metric", *Difference._fields)

ABSENT = "–"
_MOST_VALUES = 8
_READ_WITH = ("crop", "shrink", "max_size", "grey", "volume")
_RULE_SETTINGS = ("sigma", "norm", "metric", "prominence")
# The sections of a config that leave no trace in a chain.
_OF_THE_LATEST_RUN = ("store", "cluster", "tracking", "limits")


class Comparison(NamedTuple):
    sweeps: list[ComparedSweep]  # the baseline first
    results: list[tuple[VariantPair, dict[str, Difference]]]  # by metric
    caveats: list[str]
    metrics: dict[str, MetricFormat]  # those that are compared


def make_comparison(outs: Sequence[str | os.PathLike[str]]) -> Comparison:
    baseline, *others = sweeps = open_sweeps(outs)
    own = users_metrics(entry.chain for sweep in sweeps for entry in sweep.entries)
    metrics = {name: (METRICS | own)[name] for name in (*_SCORES, *own, "seconds")}
    results = []
    caveats: list[str] = []
    for sweep in others:
        found = variant_pairs(baseline, sweep)
        results += [(variant_pair, _differences(variant_pair, metrics)) for variant_pair in found]
        caveats += _caveats(baseline, sweep, found)
    if results and all(differences.keys() <= {"seconds"} for _, differences in results):
        caveats.append(
            "No pair has scores on both sides, so there is no winner but by time. Scores need a "
            "clean image: run both sweeps with --reference, or with a degradation."
        )
    return Comparison(sweeps, results, list(dict.fromkeys(caveats)), metrics)


def _differences(variant_pair: VariantPair, metrics: Iterable[str]) -> dict[str, Difference]:
    return {m: found for m in metrics if (found := difference(variant_pair.pairs, m)) is not None}


def _caveats(
    baseline: ComparedSweep, sweep: ComparedSweep, found: Sequence[VariantPair]
) -> Iterator[str]:
    if not found:
        yield (
            f"{sweep.name} and {baseline.name} have no finished chains on the same image under "
            "the same degradation, so nothing is paired. Images are matched by their pixels."
        )
    paired = {id(entry) for variant_pair in found for entry in variant_pair.compared()}
    for own, rival in ((baseline, sweep), (sweep, baseline)):
        finished = [entry for entry in own.entries if entry.metadata.state == "finished"]
        compared = [entry for entry in finished if id(entry) in paired]
        unpaired = len(finished) - len(compared) if found else 0
        unselected = sum(entry.selected is None for entry in compared)
        counts = {
            "failed or unfinished, and left out": len(own.entries) - len(finished),
            f"without a counterpart in {rival.name}, and left out": unpaired,
            "without a selected λ, and left out of the metrics that need one": unselected,
            "with unconverged solves, and compared all the same": sum(
                entry.unconverged > 0 for entry in compared
            ),
        }
        yield from (f"{own.name}: {plural(n, 'chain')} {why}." for why, n in counts.items() if n)
    pairs = [(variant_pair, pair) for variant_pair in found for pair in variant_pair.pairs]
    if any(
        not pair.shares_seeds and variant_pair.degradation != CLEAN for variant_pair, pair in pairs
    ):
        yield f"{sweep.name}: where no seed is shared, means over the seeds are compared."
    truths = [
        [{entry.metadata.reference_digest for entry in side.values()} for side in p]
        for _, p in pairs
    ]
    if any(ours != theirs for ours, theirs in truths):
        yield f"{sweep.name}: its references and {baseline.name}'s differ, which affects scores."
    solves = [[{len(entry.chain) for entry in side.values()} for side in pair] for _, pair in pairs]
    if any(ours != theirs for ours, theirs in solves):
        yield f"{sweep.name}: its paths and {baseline.name}'s differ in length, which affects time."


def compare(baseline: str | os.PathLike[str], *others: str | os.PathLike[str]) -> pd.DataFrame:
    """Give the paired differences between sweeps, as ``tvsweep compare`` does.

    Results are matched by the image's pixels, the degradation and the seed. Each model of another
    sweep meets the same model of the baseline, with the nearest settings; one that the baseline
    lacks meets all of its models.

    Parameters
    ----------
    baseline, *others : str or path
        The sweeps' folders or URLs.

    Returns
    -------
    pandas.DataFrame
        One row for each ``sweep``, ``degrade``, ``baseline_model``, ``model`` and ``metric``:
        ``psnr``, ``ssim`` and ``cartoon_rmse`` at the selected λ, ``best_psnr`` over all λ, and
        the whole path's ``seconds``. ``difference`` is ``mean - baseline_mean``, over so many
        ``images`` and ``pairs``. ``low`` and ``high`` bound its 95% confidence interval, across
        the images, or across the seeds of a single image; they are NaN for a single pair.

    Warns
    -----
    UserWarning
        When chains were left out, or are not wholly comparable.

    Examples
    --------
    >>> tvsweep.compare("rof", "osv").query("metric == 'psnr'")  # doctest: +SKIP
    """
    import pandas as pd

    comparison = make_comparison([baseline, *others])
    if comparison.caveats:
        warnings.warn(" ".join(comparison.caveats), stacklevel=2)
    rows = [
        (
            variant_pair.sweep,
            variant_pair.degradation,
            variant_pair.base_variant,
            variant_pair.variant,
            metric,
            *found,
        )
        for variant_pair, differences in comparison.results
        for metric, found in differences.items()
    ]
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def differing_settings(sweeps: Sequence[ComparedSweep]) -> dict[str, list[str]]:
    """The values of each sweep, by the dotted keys that differ. Their order is no difference."""
    configs = [_values_by_key(sweep) for sweep in sweeps]
    differing = {}
    for key in dict.fromkeys(key for config in configs for key in config):
        values = [config.get(key, []) for config in configs]
        common = set(values[0]).intersection(*values)
        if any(set(own) - common - {"null"} for own in values):
            differing[key] = [_listing(own, common) for own in values]
    return differing


def _values_by_key(sweep: ComparedSweep) -> dict[str, list[str]]:
    metadata = sweep.store.metadata
    config = yaml.safe_load(metadata.config or "") or {}
    latest = {key: config[key] for key in _OF_THE_LATEST_RUN if key in config}
    leaves = _leaves("", latest | {"version": metadata.versions})
    # An image is its pixels, wherever its file lay and whichever run added it.
    images = [f"{name} ({digest[:6]})" for name, digest in metadata.images.items()]
    return used_settings(sweep.entries) | {k: [value] for k, value in leaves} | {"images": images}


def _leaves(key: str, value: object) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(
                key if key == "cluster" and name == "name" else f"{key}.{name}".lstrip("."), item
            )
    else:
        yield key, show(value)


def used_settings(entries: Sequence[Entry]) -> dict[str, list[str]]:
    """The values of each setting that the stored chains have, whichever commands made them."""
    found: dict[str, dict[str, dict[str, None]]] = defaultdict(lambda: defaultdict(dict))
    for entry in entries:
        about, origin = entry.metadata, dict(entry.metadata.provenance or {})
        own: dict[str, object] = {key: getattr(about, key) for key in ("model", "degrade", "seed")}
        own |= {k: v for k, v in {**about.labels, **entry.settings}.items() if "select" not in k}
        own |= {f"image.{key}": origin[key] for key in _READ_WITH if key in origin}
        own |= {"solver.method": about.method, "reference": about.reference_digest and "given"}
        own["select"] = entry.rule or entry.settings.get("select")
        if entry.rule != MANUAL:
            own |= {k: about.labels.get(k) for k in ("select.refine", "select.stop_early")}
            own |= {f"select.{k}": about.rule_asked.get(k) for k in _RULE_SETTINGS}
        if len(grid := entry.chain.grid) and not own.get("select.refine"):
            own |= {"lam.start": grid[0], "lam.stop": grid[-1], "lam.num": len(grid)}
        is_solved = about.is_iterative and len(entry.chain)
        own.pop("solver.tol", None)
        tols = [("solver.tol", tol) for tol in {*entry.chain.curves["tol"].tolist()} if is_solved]
        for key, value in (*own.items(), *tols):
            found[key][about.model][show(value)] = None
    used = {}
    for key, by_model in found.items():
        values = [*dict.fromkeys(value for own in by_model.values() for value in own)]
        if key.startswith("solver.") and any(len(own) < len(values) for own in by_model.values()):
            values = [f"{v} for {m}" for m, own in by_model.items() for v in own if v != "null"]
        if values != ["null"]:
            used[key] = values
    return used


def _listing(values: list[str], common: set[str]) -> str:
    """List values. Of many, only those that not all the sweeps have are named."""
    if len(values) <= _MOST_VALUES:
        return ", ".join(values) or ABSENT
    own = [value for value in values if value not in common]
    more = [f"{len(own) - _MOST_VALUES:,} more"] if len(own) > _MOST_VALUES else []
    shared = [f"{len(common):,} in common"] if common else []
    return ", ".join([*own[:_MOST_VALUES], *more, *shared])

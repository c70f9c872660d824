"""A whole comparison, from which the text, the page and the data frame are all made."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tvsweep._compare.pairing import VariantPair, variant_pairs
from tvsweep._compare.statistics import Difference, difference
from tvsweep._compare.sweeps import ComparedSweep, open_sweeps
from tvsweep._results.entries import CLEAN
from tvsweep._results.metrics import METRICS, MetricFormat, users_metrics
from tvsweep._words import plural

_SCORES = ("psnr", "ssim", "best_psnr", "cartoon_rmse")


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
        finished = [entry for entry in own.entries if entry.chain.state == "finished"]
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
    truths = [[{entry.chain.reference for entry in side.values()} for side in p] for _, p in pairs]
    if any(ours != theirs for ours, theirs in truths):
        yield f"{sweep.name}: its references and {baseline.name}'s differ, which affects scores."
    solves = [[{len(entry.chain) for entry in side.values()} for side in pair] for _, pair in pairs]
    if any(ours != theirs for ours, theirs in solves):
        yield f"{sweep.name}: its paths and {baseline.name}'s differ in length, which affects time."

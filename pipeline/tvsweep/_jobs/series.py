"""Gives the time points of a file one λ, by measuring the job once for all of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from tvsolve._pipeline_api import measure_series, measured_times
from tvsweep._core.digests import fingerprint
from tvsweep._core.plan import Chain, Plan


def series_of(chains: Sequence[Chain]) -> list[list[Chain]]:
    """The chains in groups that differ only in time: one for each channel and slice of a file."""
    groups: dict[object, list[Chain]] = defaultdict(list)
    for chain in chains:
        image = chain.image
        place = tuple((axis, k) for axis, k in image.position.items() if axis != "t")
        key = (image.source_name, image.geometry, place)
        groups[key if "t" in image.position else chain.identity].append(chain)
    return list(groups.values())


def _measured(series: Sequence[Chain]) -> Sequence[Chain]:
    first = series[0]
    chosen = [series[k].image for k in measured_times(len(series), first.image.geometry.size)]
    frames = [image.load().pixels for image in chosen]
    try:
        measures = measure_series(
            first.model, frames, {**first.image.geometry.keywords(), **first.params}
        )
    except (ValueError, ArithmeticError):  # that frame's own solve will say why
        return series
    digests = [image.digest for image in chosen]
    return [
        replace(
            chain,
            params={**chain.params, "series": measures},
            identity=fingerprint([chain.identity, digests]),
        )
        for chain in series
    ]


def with_shared_measures(plan: Plan) -> Plan:
    """A job's plan in which each time point has the measures of its whole series."""
    changed = {
        old.identity: new
        for series in series_of(plan.chains)
        if len(series) > 1
        for old, new in zip(series, _measured(series), strict=True)
    }
    return replace(plan, chains=tuple(changed.get(chain.identity, chain) for chain in plan.chains))

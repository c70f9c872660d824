"""A comparison as lines for the terminal, and as a page."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from tvsweep._core.errors import one_line
from tvsweep._core.text import aligned, plural
from tvsweep._report import page
from tvsweep._report.records import pack_curves
from tvsweep._results.compare import Comparison, differing_settings
from tvsweep._results.entries import METRICS, MetricFormat
from tvsweep._results.pairing import (
    ComparedSweep,
    Difference,
    VariantPair,
    degradation_key,
    difference,
)

_VARIANT_PAIRS_PRINTED, _VARIANT_PAIRS_SHOWN = 12, 200
_IMAGE_ROWS = 2000
_CURVES_BYTES = 6 * page.MEGABYTE
_OVERLAID = ("lam", "converged", "corr", "psnr", "ssim", "cartoon_rmse", "v_l2", "seconds")
_LONGEST_SETTING = 400
_METHOD = "95% intervals, across the images (seeds averaged), or across the seeds of one image."


class DifferenceRow(NamedTuple):
    """A difference in words. `bar` is its interval's start, mean and end, in percent of a cell."""

    title: str
    baseline: str
    other: str
    change: str
    interval: str
    sample: str
    verdict: str
    level: str
    bar: tuple[float, ...]


def as_text(comparison: Comparison) -> str:
    names = [sweep.name for sweep in comparison.sweeps]
    rows = [
        [key, *(one_line(value, 60) for value in values)]
        for key, values in differing_settings(comparison.sweeps).items()
    ]
    lines = aligned([["setting", *names], *rows]) if rows else ["The settings are the same."]
    for variant_pair, differences in comparison.results[:_VARIANT_PAIRS_PRINTED]:
        header = ["", names[0], variant_pair.sweep, "difference", "95% interval", "over", ""]
        cells = [line[:7] for line in _lines(differences, comparison.metrics)]
        lines += [
            "",
            _title(variant_pair, names[0]),
            *(f"  {row}" for row in aligned([header, *cells])),
        ]
    if more := len(comparison.results[_VARIANT_PAIRS_PRINTED:]):
        lines += ["", f"... and {more:,} more, in the page or from tvsweep.compare()."]
    if comparison.caveats:
        lines += ["", *comparison.caveats]
    return "\n".join(lines)


def as_page(comparison: Comparison) -> bytes:
    sweeps, results = comparison.sweeps, comparison.results[:_VARIANT_PAIRS_SHOWN]
    cases, charted = _overlays(sweeps)
    most_images = _IMAGE_ROWS // max(len(results), 1)
    omissions = []
    if charted < (solved := sum(len(e.chain) > 0 for sweep in sweeps for e in sweep.entries)):
        omissions.append(f"Curves are here for {charted:,} of {solved:,} chains.")
    if len(results) < len(comparison.results):
        omissions.append(
            f"{len(results)} of {len(comparison.results):,} comparisons are here. "
            "tvsweep.compare() gives them all."
        )
    return page.render_page(
        "compare.html",
        ["overlay.js"],
        {"sweeps": [sweep.name for sweep in sweeps], "cases": cases},
        METRICS | comparison.metrics,
        charted=["corr", *(name for name in comparison.metrics if name != "best_psnr")],
        title=f"{', '.join(sweep.name for sweep in sweeps[1:])} against {sweeps[0].name}",
        facts=[f"{sweep.name}: {plural(len(sweep.entries), 'chain')}" for sweep in sweeps],
        names=[sweep.name for sweep in sweeps],
        settings={
            key: [one_line(value, _LONGEST_SETTING) for value in values]
            for key, values in differing_settings(sweeps).items()
        },
        variant_pairs=[
            {
                "title": _title(variant_pair, sweeps[0].name),
                "sweep": variant_pair.sweep,
                "lines": _lines(differences, comparison.metrics),
                "metrics": _worth_showing(differences, comparison.metrics),
                "images": list(
                    _by_image(
                        variant_pair, _worth_showing(differences, comparison.metrics), most_images
                    )
                ),
                "image_count": len(variant_pair.pairs),
            }
            for variant_pair, differences in results
        ],
        method=_METHOD,
        caveats=comparison.caveats,
        omissions=omissions,
        has_curves=bool(cases),
    )


def _title(variant_pair: VariantPair, baseline: str) -> str:
    return (
        f"{variant_pair.variant} ({variant_pair.sweep}) against "
        f"{variant_pair.base_variant} ({baseline}); degradation: {variant_pair.degradation}"
    )


def _lines(
    differences: Mapping[str, Difference], metrics: Mapping[str, MetricFormat]
) -> list[DifferenceRow]:
    shown = _worth_showing(differences, metrics)
    return [_line(name, metric, differences[name]) for name, metric in shown.items()]


def _worth_showing(
    differences: Mapping[str, Difference], metrics: Mapping[str, MetricFormat]
) -> dict[str, MetricFormat]:
    """The metrics to show. The best PSNR is left out where it repeats the selected one."""
    return {
        name: metrics[name]
        for name, found in differences.items()
        if name != "best_psnr" or found[:3] != differences.get("psnr", ())[:3]
    }


def _line(name: str, metric: MetricFormat, found: Difference) -> DifferenceRow:
    has_interval = not math.isnan(found.low)
    ends = (found.low, found.high) if has_interval else (found.difference, found.difference)
    if not has_interval:
        verdict, level = "one pair only", "note"
    elif found.low <= 0 <= found.high:
        verdict, level = "the same" if found.low == found.high else "no clear difference", "note"
    else:
        words = ("faster", "slower") if name == "seconds" else ("better", "worse")
        is_better = found.difference * metric.better > 0
        verdict, level = (words[0], "good") if is_better else (words[1], "bad")
    reach = max(map(abs, ends)) or 1.0
    seeds = f", {found.pairs:,} pairs" if found.pairs > found.images else ""
    return DifferenceRow(
        metric.title,
        metric.show(found.baseline_mean),
        metric.show(found.mean),
        metric.show(found.difference, "+"),
        " to ".join(metric.show(end, "+") for end in ends) if has_interval else "–",
        plural(found.images, "image") + seeds,
        verdict,
        level,
        tuple(round(50 + 46 * x / reach, 1) for x in (ends[0], found.difference, ends[1])),
    )


def _by_image(
    variant_pair: VariantPair, metrics: Mapping[str, MetricFormat], most: int
) -> Iterator[tuple[str, list[DifferenceRow | None]]]:
    for pair in variant_pair.pairs[:most]:
        found = [(name, difference([pair], name)) for name in metrics]
        yield pair.image, [None if d is None else _line(n, metrics[n], d) for n, d in found]


def _overlays(sweeps: Sequence[ComparedSweep]) -> tuple[list[dict[str, Any]], int]:
    """Curves by image and degradation, those that most sweeps have first; and their number."""
    shared: dict[tuple[str, str], set[str]] = defaultdict(set)
    for sweep in sweeps:
        for entry in sweep.entries:
            shared[entry.metadata.image_digest, degradation_key(entry)].add(sweep.name)
    groups = defaultdict(list)
    for number, sweep in enumerate(sweeps):
        for entry in filter(lambda entry: len(entry.chain), sweep.entries):
            digest, degradation = entry.metadata.image_digest, degradation_key(entry)
            # Degradations that only one sweep has are laid over one another.
            is_shared = len(shared[digest, degradation]) > 1
            groups[digest, degradation if is_shared else ""].append((number, entry))
    cases, room, charted = [], _CURVES_BYTES, 0
    for (_, degradation), members in sorted(groups.items(), key=lambda group: not group[0][1]):
        first = members[0][1]
        chains = [
            {
                "sweep": number,
                "variant": entry.variant
                if degradation
                else f"{entry.variant}, {entry.degradation}",
                "seed": entry.seed,
                "selected": entry.selected,
                "curves": pack_curves(entry, _OVERLAID),
            }
            for number, entry in members
        ]
        name = f"{first.image}, {first.degradation if degradation else 'not paired'}"
        if (size := len(page.as_json([name, chains]))) <= room:
            cases.append({"name": name, "chains": chains})
            room, charted = room - size, charted + len(chains)
    return cases, charted

"""Putting the report together. Its room goes first to tables, then to curves, then to pictures."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tvsweep._core.text import plural
from tvsweep._report import gallery, page
from tvsweep._report.convergence import problem_records
from tvsweep._report.overview import entries_to_list, overview
from tvsweep._report.records import chain_record, pack_histories
from tvsweep._results.convergence import traced_problems
from tvsweep._results.entries import Entry, all_metrics, by_case, describe, pick
from tvsweep._store import ChainReader, Store

MEGABYTES, FEWEST_MEGABYTES = 15.0, 4.0
_BYTES_A_ROW = 7500  # of the whole file, so 2,000 rows by default
_CURVES_SHARE, _HISTORIES_SHARE, _TRACES_SHARE = 0.25, 0.1, 0.1
_BYTES_A_CASE = 120
_LONGEST_CONFIG = 50_000
_MOST_INPUTS_BEFORE_MEANS = 3  # a mean over so few says less than their pictures
# The pictures may take this share of the time that the solves took, within these seconds.
_TIME_SHARE, _FEWEST_SECONDS, _MOST_SECONDS = 0.05, 1.0, 10.0


def build_report(
    store: Store,
    chains: Iterable[ChainReader] | None = None,
    *,
    only: Mapping[str, Any] | None = None,
    megabytes: float = MEGABYTES,
    seconds: float | None = None,
) -> bytes:
    """The page, of at most `megabytes`. `seconds` is about how long its pictures may take."""
    everything = describe(store.chains() if chains is None else chains)
    entries = pick(everything, only or {})
    size = int(megabytes * page.MEGABYTE)
    listed = entries_to_list(entries, size // _BYTES_A_ROW)
    top = overview(store, everything, entries, listed)
    parts = {"overview": top.html, "record": how_it_was_run(store)}
    written = [*parts.values(), page.as_json([top.means, top.tuning])]
    room = size - page.fixed_bytes() - sum(len(text.encode(errors="replace")) for text in written)

    names = {entry.chain.name for entry in entries}
    traced = [
        p for p in traced_problems(everything) if any(e.chain.name in names for e in p.entries)
    ]
    problems = problem_records(traced, room * _TRACES_SHARE)
    room -= len(page.as_json(problems))

    records = _records([entry for entry in listed if len(entry.chain)], room)
    charted = [entry for entry in listed if entry.chain.name in records]
    room -= len(page.as_json(_cases(charted, records, gallery.Gallery())))
    if seconds is None:
        solving = sum(entry.score("seconds") for entry in entries)
        seconds = min(max(_TIME_SHARE * solving, _FEWEST_SECONDS), _MOST_SECONDS)
    pictures = gallery.collect(charted, room, seconds, is_local=store.is_local)

    omissions = list(_omissions(entries, listed, records, pictures))
    if len(problems) < len(traced):
        omissions.append(f"E − E* is here for {len(problems):,} of {len(traced):,} problems.")
    if only:
        wanted = " ".join(f"{k}={','.join(map(str, np.atleast_1d(v)))}" for k, v in only.items())
        omissions.insert(0, f"Of {len(everything):,} chains, only those with {wanted} are here.")
    title = page.folder_name(store.location)
    return page.render_page(
        "report.html",
        (*page.EXPLORER_SCRIPTS, "convergence.js", "frames.js"),
        {"cases": _cases(charted, records, pictures), "sweep": title}
        | {"means": top.means, "tuning": top.tuning, "problems": problems},
        all_metrics(entry.chain for entry in entries),
        title=title,
        facts=_facts(store, entries),
        omissions=omissions,
        has_traces=bool(problems),
        has_explorer=bool(charted),
        pictures_first=len(by_case(entries)) <= _MOST_INPUTS_BEFORE_MEANS,
        **parts,
    )


def how_it_was_run(store: Store) -> str:
    config = store.metadata.config or ""
    return page.render(
        "record.html",
        config=config[:_LONGEST_CONFIG],
        is_cut=len(config) > _LONGEST_CONFIG,
        versions=store.metadata.versions,
    )


def _facts(store: Store, entries: Sequence[Entry]) -> list[str]:
    counts = {
        "image": len({entry.chain.image for entry in entries}),
        "model": len({entry.metadata.model for entry in entries}),
        "chain": len(entries),
        "solve": sum(len(entry.chain) for entry in entries),
    }
    facts = [plural(count, noun) for noun, count in counts.items()]
    is_iterated = any(len(entry.chain) and entry.metadata.is_iterative for entry in entries)
    if is_iterated and not any(entry.unconverged for entry in entries):
        facts[-1] += ", all converged"
    if updated := store.metadata.updated:
        facts.append(f"last run {updated[:16].replace('T', ' ')} UTC")
    return facts


def _records(entries: Sequence[Entry], room: int) -> dict[str, dict[str, object]]:
    """The records of the chains for the page's script, as many as there is room for."""
    records = {}
    for_curves, for_histories = room * _CURVES_SHARE, room * _HISTORIES_SHARE
    for entry in entries:
        record = chain_record(entry)
        for_curves -= len(page.as_json([record, entry.case_name])) + _BYTES_A_CASE
        if for_curves < 0:
            break
        if for_histories > 0 and (histories := pack_histories(entry)):
            for_histories -= len(page.as_json(histories))
            record["histories"] = histories if for_histories >= 0 else None
        records[entry.chain.name] = record
    return records


def _cases(
    entries: Sequence[Entry], records: Mapping[str, dict[str, object]], pictures: gallery.Gallery
) -> list[dict[str, object]]:
    return [
        {
            "name": rivals[0].case_name,
            "picture": pictures.inputs.get(case),
            "chains": [
                records[e.chain.name] | {"frames": pictures.frames.get(e.chain.name, {})}
                for e in rivals
            ],
        }
        for case, rivals in by_case(entries).items()
    ]


def _omissions(
    entries: Sequence[Entry],
    listed: Sequence[Entry],
    records: Mapping[str, dict[str, object]],
    pictures: gallery.Gallery,
) -> Iterator[str]:
    solved = sum(len(entry.chain) > 0 for entry in entries)
    stored = [int(entry.chain.has_pictures.sum()) for entry in entries]
    with_histories = sum(bool(record.get("histories")) for record in records.values())
    held = sum(map(len, pictures.frames.values()))
    if len(listed) < len(entries):
        yield (
            f"The table lists {len(listed):,} of {len(entries):,} chains. "
            "The warnings and the means take in all of them."
        )
    if len(records) < solved:
        yield f"Curves are here for {len(records):,} of {solved:,} chains."
    iterated = sum(len(entry.chain) > 0 and entry.metadata.is_iterative for entry in entries)
    if with_histories < iterated:
        yield f"Convergence histories are here for {with_histories:,} of {iterated:,} chains."
    if held < sum(stored):
        yield (
            f"Pictures are here for {held:,} of the {sum(stored):,} solves that have them, "
            f"in {len(pictures.frames):,} of {plural(sum(map(bool, stored)), 'chain')}. "
            "They are densest around the selected λ."
        )
    if pictures.reduced:
        yield (
            f"Images are reduced ({pictures.reduced:,} of {len(pictures.inputs):,}), "
            "each with a window of real pixels where it has most texture."
        )
    if any(entry.metadata.geometry.is_volume for entry in entries):
        yield "Of each volume, only the three slices through its middle are here."
    if pictures.unreadable:
        yield f"{plural(pictures.unreadable, 'picture')} could not be read from the store."

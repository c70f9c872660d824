"""A job from start to end: find the files, solve them, and write the results and their page."""

from __future__ import annotations

import os
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from tvsweep._config.sources import Source, label_of
from tvsweep._core.errors import InputError, is_disk_full, one_line
from tvsweep._core.image import Image
from tvsweep._core.text import plural
from tvsweep._io.parts import output_folder
from tvsweep._io.pictures import write_png
from tvsweep._io.raw import ALPHA_NOTE
from tvsweep._io.write import rewrite, without_missing, write_like
from tvsweep._jobs.files import File, find_files, page_name, sweep_name, targets
from tvsweep._jobs.page import MOST_PICTURED, FileOutcome, views_of, write_page
from tvsweep._jobs.plans import (
    JobRequest,
    Plans,
    Solved,
    at_chosen_lam,
    is_small,
    plan_job,
    solve_as_sweep,
    solve_here,
)
from tvsweep._jobs.series import series_of, with_shared_measures

_MOST_PRINTED = 12  # files whose recipes are printed; the page has them all
_MANY_FILES = 100  # take long enough to read, or to write, that it is announced
_WRITERS = 4  # threads: encoding a picture takes a fraction of the time of its solve
# The readers' notes speak of a sweep. A job puts these parts of a file back.
_KEPT_BY_A_JOB = {
    ALPHA_NOTE: "the alpha channel is not solved",
    "dropped as alpha": "taken for alpha, and is not solved",
    "will be filled in": "will stay missing",
}
_UNCHANGED = "The image was left as it is"


def _note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _solve(request: JobRequest, plans: Plans, out: Path) -> Iterator[Solved]:
    folder = out / sweep_name(request.job)
    if whole := plans.whole:
        whole = with_shared_measures(whole)
        is_direct = is_small(whole) and not plans.wants_cluster
        for page in solve_here(whole) if is_direct else solve_as_sweep(whole, folder):
            yield replace(page, recipe=f"{page.recipe} {plans.psf_note}".strip())
    if tiled := plans.tiled:
        chosen = (at_chosen_lam(each, request.strength) for each in series_of(tiled.chains))
        by_identity = {chain.identity: (chain, text) for chains, text in chosen for chain in chains}
        chains, recipes = zip(*(by_identity[each.identity] for each in tiled.chains), strict=True)
        pages = solve_as_sweep(replace(tiled, chains=chains), folder)
        yield from (replace(page, recipe=text) for page, text in zip(pages, recipes, strict=True))


def _result(page: Solved) -> Image:
    image, u = page.chain.image, page.picture("u")
    u = without_missing(u, page.picture("f")) if image.missing else u
    return Image(u, image.geometry, image.provenance)


def _write_sample(result: Image, target: Path) -> Path:
    if result.geometry.is_volume:
        return write_like(target.with_suffix(""), replace(result, provenance={}), signed=False)
    write_png(target, result.pixels[()])
    return target


def _finish(
    file: File, pages: Sequence[Solved], paths: tuple[Path, Path], pictured: bool
) -> FileOutcome:
    """Write one file's result."""
    if failure := next((page.error for page in pages if page.error), None):
        return FileOutcome(file.label, problem=f"{file.label}: {failure}")
    try:
        if isinstance(origin := file.source.origin, Path):
            new = [replace(page.chain.image, load=partial(_result, page)) for page in pages]
            written = rewrite(origin, new, *paths)
        else:
            written = _write_sample(_result(pages[0]), paths[0])
        shown, views = pages[len(pages) // 2], []
        if pictured:
            image = _result(shown)
            is_photograph = (
                image.provenance.get("stored_dtype") == "uint8" and image.geometry.has_channels
            )
            white = (255.0 if is_photograph else None) if isinstance(origin, Path) else 1.0
            views = views_of(replace(image, pixels=shown.picture("f")), image.pixels, white)
    except Exception as error:  # one file's fault, from whichever library, must not cost the others
        if is_disk_full(error):
            raise
        return FileOutcome(
            file.label, problem=f"{file.label}: cannot be written ({one_line(error)})."
        )
    return FileOutcome(file.label, written, [page.recipe for page in pages], _warning(pages), views)


def _warning(pages: Sequence[Solved]) -> str | None:
    for page in pages:
        if page.chain.model == "deblur" and _UNCHANGED in page.recipe and "PSF" in page.recipe:
            return f"{page.recipe} Give a narrower PSF, or check its pixel size and the hot pixels."
    if not all(page.converged for page in pages):
        return "Its solve stopped short of the usual accuracy; the recipe has the gap."
    return None


def _report(entries: Sequence[FileOutcome], page: Path, sweep: Path) -> None:
    def shown(path: Path | None) -> str:
        return label_of(Source(path), "")

    written = [entry for entry in entries if entry.result]
    for entry in written[:_MOST_PRINTED]:
        pages = f" (the first of {len(entry.recipes)} pages)" if entry.recipes[1:] else ""
        print(f"{entry.label} -> {shown(entry.result)}\n  {entry.recipes[0]}{pages}")
    failed = f", {len(entries) - len(written):,} FAILED" if len(written) < len(entries) else ""
    print(f"{plural(len(written), 'file')} written{failed}. Before and after: {shown(page)}")
    if sweep.exists():
        print(f"{shown(sweep)} keeps the solves, so that none is repeated. It may be deleted.")
    for entry in entries:
        if entry.problem:
            _note(
                f"warning: {entry.label}: {entry.problem}"
                if entry.result
                else f"error: {entry.problem}"
            )


def run_job(request: JobRequest, paths: Sequence[str], out_text: str) -> int:
    """Do a job on files and folders, and return the number of those that failed."""
    notes, faults = list[str](), list[str]()
    files = find_files(paths, notes, faults)
    out = Path(os.path.expanduser(out_text)).absolute()  # noqa: PTH111
    places = targets(files, out, [Path(request.psf)] if request.psf else [])
    if len(files) >= _MANY_FILES:
        _note(f"Reading {plural(len(files), 'file')} …")
    plans = plan_job(request, files)
    faults += plans.faults.values()
    if not (plans.whole or plans.tiled):
        raise InputError("\nerror: ".join(faults) or "No images were found.")
    output_folder(out_text)
    for plan in filter(None, (plans.whole, plans.tiled)):
        notes += plan.warnings
    for note in dict.fromkeys(notes):
        for dropped, kept in _KEPT_BY_A_JOB.items():
            note = note.replace(dropped, kept)
        _note(f"warning: {note}")
    by_name: dict[str, list[Solved]] = defaultdict(list)
    for solved in _solve(request, plans, out):
        by_name[solved.chain.image.source_name].append(solved)
    work = [
        (file, by_name[file.name], at)
        for file, at in zip(files, places, strict=True)
        if file.name in by_name
    ]
    if len(work) >= _MANY_FILES:
        _note(f"Writing {plural(len(work), 'file')} …")
    pool = ThreadPoolExecutor(_WRITERS)
    try:
        entries = list(pool.map(lambda k: _finish(*work[k], k < MOST_PICTURED), range(len(work))))
    finally:
        pool.shutdown(cancel_futures=True)
    entries += [FileOutcome(fault.partition(": ")[0], problem=fault) for fault in faults]
    write_page(out / page_name(request.job), request.job, entries)
    _report(entries, out / page_name(request.job), out / sweep_name(request.job))
    return sum(entry.result is None for entry in entries)

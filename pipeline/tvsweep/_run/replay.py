"""Makes every row of a sweep again in another folder, and measures how far each differs.

The plan comes from the stored chains themselves, so it does not matter which commands built them.
"""

from __future__ import annotations

import math
import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import tvsolve
from tvsolve._pipeline_api import file_digest, model_code, operators
from tvsweep._core.digests import fingerprint, verified
from tvsweep._core.errors import DamagedError, InputError
from tvsweep._core.image import Geometry, Image, Provenance
from tvsweep._core.measurement import is_registered
from tvsweep._core.metadata import MANUAL, REVISION, ChainMetadata
from tvsweep._core.plan import Arrays, Chain, Degradation, Plan, PlannedImage
from tvsweep._core.regions import Lazy, bands
from tvsweep._core.settings import TrackingConfig
from tvsweep._core.text import aligned, plural, printable
from tvsweep._core.values import Keywords, checked
from tvsweep._io.prepare import Options
from tvsweep._io.samples import PREFIX
from tvsweep._io.scale import Scale
from tvsweep._io.source import Pages
from tvsweep._planning.planner import plan_from_store
from tvsweep._results.table import csv_text
from tvsweep._run.completion_cache import try_writing_report
from tvsweep._run.driver import execute
from tvsweep._run.history import read_history, recorded_files
from tvsweep._run.progress import Progress
from tvsweep._store import ChainReader, Store
from tvsweep._track.tracker import track_store

TABLE = "replay.csv"
# A row with no certificate agrees if u has moved by less than this share of ‖v‖₂.
_AGREEMENT = 0.02
_ENERGY_ROUNDING = 1e-5
_TILE_CHUNKS = 4  # the side of a tile, where a store does not record it
_KEPT = ("config", "images", "seed", "skipped", "test_images", "searches")
_COMPARED = ("energy", "psnr", "corr", "v_l2")


def replay(
    sweep: str, out: str, folders: Sequence[str], overrides: Sequence[str], plugins: Sequence[str]
) -> pd.DataFrame:
    """Solve a sweep's current chains again into `out`, and compare them row by row."""
    old, new, progress = Store.open(sweep), Store.for_run(out), Progress(quiet=False)
    is_resumed = new.metadata.replay_of == old.metadata.sweep_id
    if new.location == old.location or (new.names() and not is_resumed):
        raise InputError(f"{out} holds a sweep already. Give --out a new or empty folder.")
    base = plan_from_store(old.metadata, ["tracking"], overrides, plugins)
    if not (stored := [chain for chain in old.chains() if len(chain)]):
        raise InputError(f"{sweep} holds no finished solve. Run the sweep first.")
    history = read_history(old)
    finder = _InputFinder(old, folders, recorded_files(history))
    code = _checked_code(old, stored, base, history, progress)
    chains = [_chain(each, code[each.metadata.code_key], old, finder) for each in stored]
    if finder.lost:
        progress.note(
            f"warning: {printable(finder.lost[0])}"
            + (f" and {len(finder.lost) - 1:,} more have" if finder.lost[1:] else " has")
            + " moved or changed, so the store's own copy is used. --inputs searches a folder."
        )
    with new.locked():
        _copy_history(old, new)
        kept = {key: getattr(old.metadata, key) for key in ("assumed_code", "has_all_digests")}
        new.update(replay_of=old.metadata.sweep_id, **kept)
    passes: dict[tuple[int, Arrays, bool], list[Chain]] = defaultdict(list)
    for each, chain in zip(stored, chains, strict=True):
        arrays: Arrays = (
            "all" if each.has_pictures.all() else "selected" if each.metadata.pictures else "none"
        )
        for number, step in enumerate(_steps(each, chain)):
            # A picture that the last rule selects must not be solved again, without its sure.
            is_early = arrays == "selected" and step.rule != chain.rule
            passes[number, "all" if is_early else arrays, each.metadata.is_packed].append(step)
    base = replace(base, command="replay", swept=tuple(old.metadata.swept))
    for (_, arrays, is_packed), steps in sorted(passes.items(), key=lambda item: item[0]):
        plan = replace(
            base, chains=tuple(steps), arrays=arrays, packed=is_packed, tracking={"enabled": False}
        )
        execute(plan, out, progress, report=False, closing=False)
    with new.locked():
        _finish(
            old, new, dict(zip((chain.identity for chain in chains), stored, strict=True)), base
        )
        made = {chain.metadata.identity: chain for chain in new.chains()}
        rows = [
            row
            for a, b in zip(stored, chains, strict=True)
            for row in _compare(a, made.get(b.identity))
        ]
        new.write_file(TABLE, csv_text(table := pd.DataFrame(rows)).encode())
        try_writing_report(new, list(made.values()))
    if base.tracking["enabled"]:
        progress.note(track_store(new, TrackingConfig(**base.tracking)).describe())
    return table


def _checked_code(
    store: Store,
    chains: Sequence[ChainReader],
    plan: Plan,
    history: Sequence[Keywords],
    progress: Progress,
) -> dict[str, str | None]:
    """The present digest of each model and method. One that is not installed is refused."""
    sweep, code = store.metadata, dict[str, str | None]()
    copies = {
        Path(p["path"]).name: p["copy"] for record in history for p in record.get("plugins", ())
    }

    def remedy(file: str | None) -> str:
        copy = (
            f" The store has a copy: {store.location}/{copies[file]}/{file}"
            if file in copies
            else ""
        )
        return f"Add --plugin {printable(file or 'FILE')}.{copy}"

    for metadata in {chain.metadata.code_key: chain.metadata for chain in chains}.values():
        model, method = metadata.model, metadata.method
        if model not in tvsolve.models() or method not in tvsolve.model_info(model).methods:
            file = sweep.plugin_of("models", model) or [None, *sweep.plugins][-1]
            name = metadata.code_key.removesuffix("/auto")
            raise InputError(
                f"{name} came from a plug-in, and a store never loads code.\n{remedy(file)}"
            )
        code[metadata.code_key] = digest = (
            found.digest if (found := model_code(model, method)) else None
        )
        if sweep.code_of(metadata) not in (None, digest):
            progress.note(f"warning: The code of {model} is not that which made the sweep.")
    for name, params in {c.metadata.degrade: c.metadata.degrade_params for c in chains}.items():
        if REVISION in params and not is_registered(name, params):
            problem = (
                "is not the code that made the sweep, and would measure something else"
                if name in operators()
                else "came from a plug-in, and a store never loads code"
            )
            raise InputError(
                f"degrade={name} {problem}.\n{remedy(sweep.plugin_of('operators', name))}"
            )
    for name in sorted(
        {name for chain in chains for name in chain.metadata.metrics} - {*plan.metric_digests}
    ):
        progress.note(
            f"warning: The metric {name} is left out. {remedy(sweep.plugin_of('metrics', name))}"
        )
    return code


class _InputFinder:
    """Reads a chain's image from its file, from one of the same content, or else from the store."""

    def __init__(
        self, store: Store, folders: Sequence[str], recorded: Mapping[str, Keywords]
    ) -> None:
        self._store, self._recorded = store, recorded
        self.lost: list[str] = []
        self._files: dict[object, list[Path]] = defaultdict(list)  # by name, and by size
        for folder in map(Path.expanduser, map(Path, folders)):
            if not folder.is_dir():
                raise InputError(
                    f"--inputs {folder} is not a folder. Give one that holds the images."
                )
            for path in sorted(folder.absolute().rglob("*")):
                self._files[path.name].append(path)
                if path.is_file():
                    self._files[path.stat().st_size].append(path)
                    self._files[path.suffix.lower()].append(path)
        self._found: dict[tuple[str, str | None], PlannedImage] = {}

    def image(self, chain: ChainReader) -> PlannedImage:
        metadata = chain.metadata
        if (key := (metadata.image_key, metadata.reference)) not in self._found:
            provenance = chain.f(chain.lazy_picture("f")).provenance
            source, load = provenance.get("source", "array"), None
            for origin in self._candidates(source):
                if load := _loader(origin, metadata, provenance):
                    provenance = provenance | (
                        {"source": str(origin)} if isinstance(origin, Path) else {}
                    )
                    break
            if load is None and source != "array" and source not in self.lost:
                self.lost.append(source)
            load = load or partial(
                self.stored, metadata.source, metadata.geometry, metadata.image_digest
            )
            self._found[key] = PlannedImage(
                metadata.image,
                metadata.image_digest,
                metadata.geometry,
                partial(self._with_reference, load, metadata),
                provenance,
                metadata.position,
                metadata.missing,
                tvsolve.Units(*metadata.units),
                metadata.reference_digest,
            )
        return self._found[key]

    def stored(self, group: str, geometry: Geometry, digest: str) -> Image:
        arrays = self._store.read_input(group)
        pixels = verified(arrays["f"], geometry, digest, f"The stored input {group}")
        return Image(pixels, geometry, cartoon=arrays.get("cartoon"))

    def _with_reference(self, load: Callable[[], Image], metadata: ChainMetadata) -> Image:
        if not (metadata.reference and metadata.reference_digest):
            return load()
        clean = self.stored(metadata.reference, metadata.geometry, metadata.reference_digest)
        return replace(load(), clean=clean.pixels)

    def _candidates(self, source: str) -> Iterator[Path | str]:
        if source.startswith(PREFIX):
            yield source.removeprefix(PREFIX)
        elif source != "array":
            path, known = Path(source), self._recorded.get(source)
            yield from (each for each in (path, *self._files[path.name]) if os.path.exists(each))  # noqa: PTH110
            if known:
                yield from (
                    p for p in self._files[known["size"]] if file_digest(p) == known["sha256"]
                )
            else:
                yield from self._files[path.suffix.lower()] if path.suffix else ()


def _loader(
    origin: Path | str, metadata: ChainMetadata, provenance: Provenance
) -> Callable[[], Image] | None:
    """A function that reads a chain's image from `origin`, if that has the very same pixels."""
    given = {
        key: value for key, value in provenance.items() if key in vars(Options()) and key != "scale"
    }
    with suppress(InputError):
        pages = Pages(
            origin, str(origin), checked(Options, given), sys.maxsize, bool(metadata.chunks)
        )
        if isinstance(origin, Path):
            pages.scale = Scale(provenance["offset"], provenance["scale"])
        elif provenance["scale"] != 1 or provenance["offset"]:
            return None
        page = provenance.get("page", 0)
        if (
            found := pages.planned(metadata.image, page, pages.read(page))
        ).digest == metadata.image_digest:
            return found.load
    return None


def _chain(stored: ChainReader, code: str | None, store: Store, finder: _InputFinder) -> Chain:
    """The plan of a stored chain, with all its values of λ."""
    metadata, weight = stored.metadata, None
    if metadata.tv_weight and (about := store.input_metadata(metadata.tv_weight)):
        load = partial(finder.stored, metadata.tv_weight, about.geometry, str(about.digest))
        weight = PlannedImage(
            str(about.name), str(about.digest), about.geometry, load, about.provenance or {}
        )
    elif metadata.tv_weight:
        raise InputError(
            f"The input {metadata.tv_weight} is damaged. Run the sweep again to mend it."
        )
    is_same_code = store.metadata.code_of(metadata) in (None, code)
    sides = metadata.chunks[: metadata.geometry.spatial_ndim]
    low, high = metadata.bounds or (None, None)
    return Chain(
        identity=metadata.identity if is_same_code else fingerprint([metadata.identity, code]),
        image=finder.image(stored),
        degradation=Degradation(metadata.degrade, metadata.degrade_params, metadata.plain),
        seed=metadata.seed,
        model=metadata.model,
        params=metadata.params,
        method=metadata.method,
        step=metadata.step,
        method_params=metadata.method_params,
        tol=float(stored.curves["tol"][0]),
        max_iter=None,
        lams=tuple(stored.curves["lam"].tolist()),
        rule=tvsolve.Rule(**metadata.rule_asked) if metadata.selection else tvsolve.Rule("none"),
        stop_early=False,
        refine=0,
        labels={key: value for key, value in metadata.labels.items() if key != "model.revision"},
        typed=metadata.typed,
        bounds=(low, high) if metadata.bounds else None,
        tv_weight=weight,
        revision=tvsolve.model_info(metadata.model).revision,
        code=code,
        files={key: (path, digest) for key, (path, digest) in metadata.files.items()},
        tile=metadata.tile or (_TILE_CHUNKS * max(sides) if sides else None),
    )


def _steps(stored: ChainReader, chain: Chain) -> list[Chain]:
    """The runs that make a chain: one for each tolerance and limit, and perhaps one to select."""
    groups: dict[tuple[float, int | None], list[float]] = defaultdict(list)
    for lam, tol, limit in zip(chain.lams, stored.curves["tol"], stored.max_iters, strict=True):
        groups[float(tol), None if np.isnan(limit) else int(limit)].append(lam)
    rule, metadata = chain.rule, stored.metadata
    if metadata.sure_settings and metadata.rule.get("name") != "sure":  # it was selected again
        given: Keywords = dict(zip(("sigma", "seed"), metadata.sure_settings, strict=False))
        rule = tvsolve.Rule(
            "sure", sigma=None if metadata.sure_noise else given["sigma"], seed=given["seed"]
        )
    steps = [
        replace(chain, lams=tuple(lams), tol=t, max_iter=n, rule=rule)
        for (t, n), lams in groups.items()
    ]
    return steps if rule == chain.rule else [*steps, replace(steps[-1], rule=chain.rule)]


def _copy_history(old: Store, new: Store) -> None:
    if not new.file_names(Store.HISTORY):
        names = [
            f"{Store.HISTORY}/{name}"
            for name in old.file_names(Store.HISTORY)
            if name.endswith(".json")
        ]
        plugins = [plugin for record in read_history(old) for plugin in record.get("plugins", ())]
        for name in {*names, *(f"{p['copy']}/{file}" for p in plugins for file in p["files"])}:
            if name.startswith(f"{Store.HISTORY}/") and ".." not in re.split(r"[/\\]", name):
                new.write_file(name, old.read_file(name) or b"")


def _finish(old: Store, new: Store, originals: Mapping[str, ChainReader], plan: Plan) -> None:
    """Give the new sweep what the old one had besides its solves."""
    chains = new.chains()
    for chain in chains:
        original = originals.get(chain.metadata.identity)
        if original and len(original.grid) > len(chain.grid):  # the λ that a rule left unsolved
            with new.write_chain(chain.name) as writer:
                writer.add_lams(original.grid)
        if original and (choice := original.metadata.selection) and choice["rule"] == MANUAL:
            with new.write_chain(chain.name) as writer:
                writer.select(choice)
                writer.save()
    kept = {key: getattr(old.metadata, key) for key in _KEPT}
    tracking = {key: value for key, value in plan.tracking.items() if value is not None}
    new.update(planned={chain.name: len(chain) for chain in chains}, tracking=tracking, **kept)
    new.write_file(Store.CONFIG, (old.metadata.config or "").encode())


def _compare(old: ChainReader, new: ChainReader | None) -> Iterator[dict[str, object]]:
    """A row for each of the old chain's solves, with the new one's differences from it."""
    lams = old.curves["lam"].tolist()
    for k, n in enumerate(new.indices(lams).tolist() if new is not None else [-1] * len(lams)):
        row: Keywords = {
            "chain": old.name,
            "image": old.image,
            "model": old.metadata.model,
            "lam": lams[k],
        }
        if new is None or n < 0:
            yield row | {"verdict": "not made"}
            continue
        for name in (*_COMPARED, *(old.metadata.user_metrics.keys() & new.curves.keys())):
            before, after = float(old.curves[name][k]), float(new.curves[name][n])
            row[f"{name}_difference"] = 0.0 if before == after else after - before
        row["u_difference"] = _distance(old.lazy_picture("u", k), new.lazy_picture("u", n))
        row["same_selection"] = (old.selected == k) == (new.selected == n)
        energies, bounds = ([old.curves[c][k], new.curves[c][n]] for c in ("energy", "lower_bound"))
        if np.isfinite(bounds).all():  # each energy must lie above the other's bound
            agrees = max(bounds) <= min(energies) + _ENERGY_ROUNDING * abs(min(energies))
        else:
            moved = np.nanmax([row["u_difference"], abs(row["v_l2_difference"])])
            agrees = moved <= _AGREEMENT * old.curves["v_l2"][k]
        yield row | {"verdict": "agrees" if agrees else "differs"}


def _distance(a: Lazy | None, b: Lazy | None) -> float:
    """‖a - b‖₂, or NaN unless both pictures can be read."""
    with suppress(DamagedError):
        if a and b:
            return math.sqrt(
                sum(np.square(band - b[at], dtype=float).sum() for at, band in bands(a))
            )
    return math.nan


def describe_replay(table: pd.DataFrame, most: int = 24) -> str:
    """The largest differences of each chain, those that do not agree first, and the verdict."""
    columns = {"energy": "Δ energy", "psnr": "Δ PSNR", "u": "‖Δu‖₂"}
    rows = []
    for name, own in table.groupby("chain", sort=False):
        largest = (
            own.get(f"{key}_difference", pd.Series([math.nan])).abs().max() for key in columns
        )
        cells = ["-" if math.isnan(value) else f"{value:.2g}" for value in largest]
        verdict = "; ".join(
            f"{n} {verdict}" for verdict, n in own["verdict"].value_counts().items()
        )
        is_reselected = "same_selection" in own and own["same_selection"].eq(False).any()
        rows.append(
            [str(name), *cells, verdict + (", another λ is selected" if is_reselected else "")]
        )
    rows.sort(key=lambda row: row[-1].endswith("agrees") and ";" not in row[-1])
    lines = aligned([["chain", *columns.values(), "rows"], *rows[:most]])
    lines += [f"... and {len(rows) - most:,} more chains."] if rows[most:] else []
    agreeing = int((table["verdict"] == "agrees").sum())
    return "\n".join([*lines, "", f"{agreeing:,} of {plural(len(table), 'row')} agree."])

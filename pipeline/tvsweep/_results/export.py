"""A sweep's table and selected images, as ordinary files."""

from __future__ import annotations

import re
import shutil
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from tvsweep._core.errors import DamagedError, InputError, is_disk_full
from tvsweep._core.image import Image
from tvsweep._core.plan import PlannedImage
from tvsweep._core.text import plural, slug
from tvsweep._io import formats
from tvsweep._io.formats.identify import is_zarr
from tvsweep._io.parts import PartWriter
from tvsweep._io.prepare import Options
from tvsweep._io.write import absent_pages, by_result_file, write_pages_like
from tvsweep._results.entries import check_lam, describe, pick
from tvsweep._results.table import chains_table, csv_text
from tvsweep._store import ChainReader, Store

_FORMATS = ("csv", "parquet")
_LAMS_NAMED = 8
_PARTS = ("f", "u", "v", "w")
_PICTURE = re.compile(
    r"(.*)_[fuvw]\.(png|(ome\.)?(tif|zarr)|npy|mat|(nii|hdr|img)(\.gz)?"
    r"|mrcs?|map|ccp4|rec|st|ali|fits|h5|nc|nrrd)"
)


@dataclass
class Exported:
    lines: list[str] = field(default_factory=list)  # what was written, and what was not
    damaged: list[str] = field(default_factory=list)


def export(
    sweep: str,
    out: str | None,
    form: str | None,
    *,
    images: bool,
    like_input: bool = False,
    only: Mapping[str, object],
    lam: float | None = None,
) -> Exported:
    """Write a sweep's tables, and its images at the selected λ or the one nearest to `lam`."""
    store = Store.open(sweep)
    target = _target(store, out)
    suffix = target.suffix.lower().lstrip(".")
    if suffix in _FORMATS and form not in (None, suffix):
        raise InputError(f"--out {out} is not a {form} file. Leave out --format.")
    if suffix in _FORMATS and like_input:
        raise InputError(f"--like-input writes images, and --out {out} is a table. Give a folder.")
    stored = store.chains()
    chains = [entry.chain for entry in pick(describe(stored), only)]
    rows = chains_table(chains, store.metadata.swept)
    if lam is not None:
        if suffix in _FORMATS or not images:
            raise InputError("--lam chooses the images, and none are to be written. Leave it out.")
        check_lam(chains, lam)
    if suffix in _FORMATS:
        tables = {target: rows}
    else:
        parts = {"table": rows, "selected": rows[rows["selected"]]}
        tables = {target / f"{name}.{form or 'csv'}": part for name, part in parts.items()}
    done = Exported()
    try:
        for path, table in tables.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_table(table, path)
            done.lines.append(f"{path}: {plural(len(table), 'row')}")
        if images and suffix not in _FORMATS:
            files = _result_files(stored) if like_input else []
            _write_images(chains, files, target / "images", done, lam)
    except OSError as error:
        if is_disk_full(error) or error.errno is None:
            raise
        where = error.filename or target
        raise InputError(f"Cannot write {where}: {error.strerror}. Choose another --out.") from None
    return done


def write_table(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        # A Parquet column has one type, and a setting may be "auto" here and 0.25 there.
        mixed = [name for name, column in table.items() if _holds_text(column)]
        texts = {name: table[name].map(str, na_action="ignore") for name in mixed}
        table.assign(**texts).to_parquet(path, index=False)
        return
    text = csv_text(table)
    # Without the mark Excel garbles accents; with it, some other readers garble the first column.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _holds_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and any(isinstance(value, str) for value in column.unique())


def _target(store: Store, out: str | None) -> Path:
    if out is None:
        return Path(store.location if store.is_local else ".", "export").absolute()
    if "://" in out or not out:
        raise InputError("export writes to a local folder or file. Give one with --out.")
    target = Path(out).expanduser().absolute()
    if Store.RESULTS in target.parts:
        raise InputError(f"--out {out} is inside {Store.RESULTS}. Choose a place outside it.")
    if target.suffix.lower() in (".xlsx", ".xls", ".ods", ".json", ".tsv"):
        raise InputError(f"export does not write {target.suffix} files. Use .csv or .parquet.")
    return target


@dataclass(frozen=True)
class _ResultFile:
    """The chains whose floats go into one file for each part: the pages of a stack, or one."""

    name: str
    chains: Sequence[ChainReader]

    def only(self, names: set[str]) -> _ResultFile:
        """The file of the chains of these names. One page out of a stack is named as a page."""
        kept = [chain for chain in self.chains if chain.name in names]
        if len(kept) != 1 or not self.chains[1:]:
            return replace(self, chains=kept)
        is_short = self.name != self.chains[0].name
        return _ResultFile(_short_name(kept[0], kept[0].image) if is_short else kept[0].name, kept)


def _write_images(
    chains: Sequence[ChainReader],
    like_files: Sequence[_ResultFile],
    folder: Path,
    done: Exported,
    lam: float | None,
) -> None:
    """Write the chains' images: like their inputs if there are `like_files`, else each apart."""
    outcomes: Counter[str] = Counter()
    names, lams = {chain.name for chain in chains}, set[str]()
    files = [part for file in like_files if (part := file.only(names)).chains]
    earlier = {_short_name(chain, chain.image) for f in files if f.chains[1:] for chain in f.chains}
    _remove_earlier(folder, names | earlier | {file.name for file in files})
    for file in files or [_ResultFile(chain.name, [chain]) for chain in chains]:
        chosen = []
        for chain in file.chains:
            is_alone = len(chain) == 1 and chain.metadata.state == "finished"  # nothing to select
            index = 0 if is_alone else chain.selected
            if lam is not None and len(chain):
                index = chain.nearest(lam)
            if index is None:
                outcomes[_why_unselected(chain)] += 1
            elif not chain.has_pictures[index]:
                which = "selected" if lam is None else "nearest"
                outcomes[f"the {which} λ's pictures were not stored (store.arrays)"] += 1
            else:
                chosen.append((chain, index))
                lams.add(f"{chain.curves['lam'][index]:.4g}")
        try:
            if file.chains[1:] and chosen:
                done.lines += _write_stack(chosen, folder / file.name)
            elif chosen:
                _write_chain(*chosen[0], folder, file.name if like_files else None)
            outcomes["written"] += len(chosen)
        except DamagedError as error:
            done.damaged.append(str(error))
    if written := outcomes.pop("written", 0):
        at = "" if lam is None else f", at λ = {', '.join(sorted(lams, key=float)[:_LAMS_NAMED])}"
        done.lines.append(f"{folder}: the images of {plural(written, 'chain')}{at}")
    done.lines += [f"No images for {plural(n, 'chain')}: {why}." for why, n in outcomes.items()]
    origins = (file.chains[0].metadata.provenance or {} for file in files)
    done.lines += [
        f"{source} cannot be read now, so any names, colours and display ranges of its channels, "
        "and any frame interval, are left out."
        for source, origin in {each.get("source"): each for each in origins}.items()
        if formats.display_of(origin) is None
    ]


def _why_unselected(chain: ChainReader) -> str:
    if (selection := chain.metadata.selection) is None:
        return "no λ is selected until the sweep has run to its end"
    return (
        f"no λ is selected by the rule {selection['rule']}. {selection['reason']} "
        "Find one with `tvsweep view`, and add it here as --lam X"
    )


def _write_chain(chain: ChainReader, index: int, folder: Path, like_name: str | None) -> None:
    f = chain.f()  # all are read first, so that damage shows before any is written
    parts = [f.pixels, *(chain.find_picture(part, index) for part in _PARTS[1:])]
    writer = PartWriter(f, like_input=bool(like_name))
    folder.mkdir(exist_ok=True)
    for part, values in zip(_PARTS, parts, strict=True):
        if values is not None:
            writer.picture(folder / f"{chain.name}_{part}", values, signed=part == "v")
            writer.floats(folder / f"{like_name or chain.name}_{part}", values, signed=part in "vw")


def _write_stack(chosen: Sequence[tuple[ChainReader, int]], stem: Path) -> list[str]:
    """Write each part of all the pages into one file, and of the middle page into a PNG."""
    middle, at = chosen[len(chosen) // 2]
    writer = PartWriter(middle.f(), like_input=True)
    stem.parent.mkdir(exist_ok=True)
    try:
        for part in _PARTS:
            if (shown := middle.find_picture(part, at)) is not None:
                pages = [_page(chain, part, index) for chain, index in chosen]
                write_pages_like(Path(f"{stem}_{part}"), pages, signed=part in "vw")
                writer.picture(Path(f"{stem}_{part}"), shown, signed=part == "v")
    except DamagedError:
        _remove_earlier(stem.parent, {stem.name})
        raise
    if absent := absent_pages(pages):
        return [f"{stem.name} has NaN for {plural(absent, 'page')} without a result."]
    return []


def _page(chain: ChainReader, part: str = "f", index: int = 0) -> PlannedImage:
    about = chain.metadata

    def load() -> Image:
        return chain.f(chain.picture(part, index))

    return PlannedImage(chain.name, "", about.geometry, load, about.provenance or {})


def _result_files(chains: Sequence[ChainReader]) -> list[_ResultFile]:
    """The files of `--like-input`, each named NAME_MODEL, or after a chain where two would be."""
    # A default that followed a page's own units is the same setting on every page.
    followed = {key for c in chains for key, text in c.metadata.typed.items() if text == "auto"}
    stacks: dict[object, list[ChainReader]] = defaultdict(list)
    for chain in sorted(chains, key=lambda c: (c.metadata.provenance or {}).get("page", 0)):
        stacks[_stack_key(chain, followed)].append(chain)
    files = []
    for pages in stacks.values():
        if not pages[1:]:
            files.append(_ResultFile(_short_name(pages[0], pages[0].image), pages))
            continue
        by_name = {chain.name: chain for chain in pages}
        groups = by_result_file([_page(chain) for chain in pages])
        for group in ([by_name[page.name] for page in group] for group in groups):
            name = group[0].image if groups[1:] else _file_name(group[0])
            files.append(_ResultFile(_short_name(group[0], name), group))
    taken = Counter(file.name.casefold() for file in files)
    return [
        file if taken[file.name.casefold()] == 1 else replace(file, name=file.chains[0].name)
        for file in files
    ]


def _stack_key(chain: ChainReader, followed: set[str]) -> object:
    """A key that is equal for the pages of one file that were treated alike."""
    about, origin = chain.metadata, chain.metadata.provenance or {}
    if "page" not in origin or "file" not in origin or chain.image != about.image:
        return chain.name
    labels = {key: value for key, value in about.labels.items() if key not in followed}
    reading = {key: value for key, value in origin.items() if key in vars(Options())}
    reading.pop("scale", None)  # the number that was found, which may be the page's own
    return repr((_file_name(chain), about.model, about.degrade, sorted(labels.items()), reading))


def _file_name(chain: ChainReader) -> str:
    return chain.image.removesuffix(f"[{(chain.metadata.provenance or {}).get('page')}]")


def _short_name(chain: ChainReader, image: str) -> str:
    return f"{slug(image, 200)}_{slug(chain.metadata.model)}"


def _remove_earlier(folder: Path, names: set[str]) -> None:
    """Delete an earlier export's pictures, which would pass for those of today's selection."""
    for path in folder.iterdir() if folder.is_dir() else ():
        if (match := _PICTURE.fullmatch(path.name)) and match[1] in names:
            shutil.rmtree(path) if is_zarr(path) and not path.is_symlink() else path.unlink()

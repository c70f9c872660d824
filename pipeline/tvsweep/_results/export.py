"""A sweep's table and selected images, as ordinary files."""

from __future__ import annotations

import re
import shutil
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from tvsweep._core.errors import DamagedError, InputError, is_disk_full
from tvsweep._core.text import plural, slug
from tvsweep._io.formats.identify import is_zarr
from tvsweep._io.parts import PartWriter
from tvsweep._results.entries import describe, pick
from tvsweep._results.table import chains_table, csv_text
from tvsweep._store import ChainReader, Store

_FORMATS = ("csv", "parquet")
_PARTS = ("f", "u", "v", "w")
_PICTURE = re.compile(
    r"(.*)_[fuvw]\.(png|(ome\.)?(tif|zarr)|npy|mat|nii(\.gz)?|mrcs?|map|ccp4|rec|st|ali|fits|h5|nc)"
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
) -> Exported:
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
            _write_images(
                chains, _short_names(stored) if like_input else {}, target / "images", done
            )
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


def _write_images(
    chains: Sequence[ChainReader], like_names: Mapping[str, str], folder: Path, done: Exported
) -> None:
    outcomes: Counter[str] = Counter()
    _remove_earlier(
        folder, {name for c in chains for name in (c.name, like_names.get(c.name, c.name))}
    )
    for chain in chains:
        is_alone = (
            len(chain) == 1 and chain.metadata.state == "finished"
        )  # there was nothing to select
        if (index := 0 if is_alone else chain.selected) is None:
            outcomes["no λ is selected (see `tvsweep status`, and `tvsweep select`)"] += 1
        elif not chain.has_pictures[index]:
            outcomes["the selected λ's pictures were not stored (store.arrays)"] += 1
        else:
            try:
                _write_chain(chain, index, folder, like_names.get(chain.name))
                outcomes["written"] += 1
            except DamagedError as error:
                done.damaged.append(str(error))
    if written := outcomes.pop("written", 0):
        done.lines.append(f"{folder}: the images of {plural(written, 'chain')}")
    done.lines += [f"No images for {plural(n, 'chain')}: {why}." for why, n in outcomes.items()]


def _write_chain(chain: ChainReader, index: int, folder: Path, like_name: str | None) -> None:
    f = chain.f()  # all are read first, so that damage shows before any is written
    parts = [f.pixels, *(chain.find_picture(part, index) for part in _PARTS[1:])]
    writer = PartWriter(f, like_input=bool(like_name))
    folder.mkdir(exist_ok=True)
    for part, values in zip(_PARTS, parts, strict=True):
        if values is not None:
            writer.picture(folder / f"{chain.name}_{part}", values, signed=part == "v")
            writer.floats(folder / f"{like_name or chain.name}_{part}", values, signed=part in "vw")


def _short_names(chains: Iterable[ChainReader]) -> dict[str, str]:
    """NAME_MODEL for each chain; or its own name, where another chain would have the same."""
    short = {
        chain.name: f"{slug(chain.image, 200)}_{slug(chain.metadata.model)}" for chain in chains
    }
    taken = Counter(name.casefold() for name in short.values())
    return {chain: name if taken[name.casefold()] == 1 else chain for chain, name in short.items()}


def _remove_earlier(folder: Path, names: set[str]) -> None:
    """Delete an earlier export's pictures, which would pass for those of today's selection."""
    for path in folder.iterdir() if folder.is_dir() else ():
        if (match := _PICTURE.fullmatch(path.name)) and match[1] in names:
            shutil.rmtree(path) if is_zarr(path) and not path.is_symlink() else path.unlink()

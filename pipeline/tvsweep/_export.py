"""A sweep's table and selected images, as ordinary files."""

from __future__ import annotations

import csv
import errno
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from tvsweep._errors import InputError
from tvsweep._images import write_png, write_tiff
from tvsweep._results.entries import describe, pick
from tvsweep._store import Store, StoredChain, open_store
from tvsweep._store.chunks import DamagedError
from tvsweep._store.inputs import input_attributes
from tvsweep._store.layout import ZARR
from tvsweep._store.table import chains_table
from tvsweep._words import plural

_FORMATS = ("csv", "parquet")
_PARTS = ("f", "u", "v", "w")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")


@dataclass
class Exported:
    lines: list[str] = field(default_factory=list)  # what was written, and what was not
    damaged: list[str] = field(default_factory=list)


def export(
    sweep: str, out: str | None, form: str | None, *, images: bool, only: Mapping[str, Any]
) -> Exported:
    store = open_store(sweep)
    target = _target(store, out)
    suffix = target.suffix.lower().lstrip(".")
    if suffix in _FORMATS and form not in (None, suffix):
        raise InputError(f"--out {out} is not a {form} file. Leave out --format.")
    chains = [entry.chain for entry in pick(describe(store.chains()), only)]
    rows = chains_table(chains, store.attrs["swept"])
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
            _write_images(store, chains, target / "images", done)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, None):
            raise
        where = error.filename or target
        raise InputError(f"Cannot write {where}: {error.strerror}. Choose another --out.") from None
    return done


def write_table(table: pd.DataFrame, path: Path) -> None:
    texts = {
        name: column.map(str, na_action="ignore")
        for name, column in table.items()
        if _holds_text(column)
    }
    if path.suffix.lower() == ".parquet":
        # A Parquet column has one type, and a setting may be "auto" here and 0.25 there.
        table.assign(**texts).to_parquet(path, index=False)
        return
    inert = {name: column.map(_inert, na_action="ignore") for name, column in texts.items()}
    # All text is quoted, so that a spreadsheet that splits at semicolons finds no formula either.
    text = table.assign(**inert).to_csv(
        index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    # Without the mark Excel garbles accents; with it, some other readers garble the first column.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _holds_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and any(isinstance(value, str) for value in column.unique())


def _inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _target(store: Store, out: str | None) -> Path:
    if out is None:
        return Path(store.folder.location if store.folder.is_local else ".", "export").absolute()
    if "://" in out or not out:
        raise InputError("export writes to a local folder or file. Give one with --out.")
    target = Path(out).expanduser().absolute()
    if ZARR in target.parts:
        raise InputError(f"--out {out} is inside {ZARR}. Choose a place outside it.")
    if target.suffix.lower() in (".xlsx", ".xls", ".ods", ".json", ".tsv"):
        raise InputError(f"export does not write {target.suffix} files. Use .csv or .parquet.")
    return target


def _write_images(
    store: Store, chains: Sequence[StoredChain], folder: Path, done: Exported
) -> None:
    outcomes: Counter[str] = Counter()
    for chain in chains:
        # An earlier export's pictures would pass for those of today's selection.
        for part in _PARTS:
            for suffix in ("png", "tif"):
                (folder / f"{chain.name}_{part}.{suffix}").unlink(missing_ok=True)
        if (index := chain.selected) is None:
            outcomes["no λ is selected (see `tvsweep status`)"] += 1
        elif not chain.has_pictures[index]:
            outcomes["the selected λ's pictures were not stored (store.arrays)"] += 1
        else:
            try:
                _write_chain(store, chain, index, folder)
                outcomes["written"] += 1
            except DamagedError as error:
                done.damaged.append(str(error))
    if written := outcomes.pop("written", 0):
        done.lines.append(f"{folder}: the images of {plural(written, 'chain')}")
    done.lines += [f"No images for {plural(n, 'chain')}: {why}." for why, n in outcomes.items()]


def _write_chain(store: Store, chain: StoredChain, index: int, folder: Path) -> None:
    source = input_attributes(store.folder, chain.attrs["source"]) or {}
    bits = source.get("provenance", {}).get("bits", 8)
    pictures = (chain.f(), chain.u(index), chain.v(index), chain.w(index))
    folder.mkdir(exist_ok=True)
    for part, values in zip(_PARTS, pictures, strict=True):
        if values is not None:
            write_png(folder / f"{chain.name}_{part}.png", values, signed=part == "v", bits=bits)
            write_tiff(folder / f"{chain.name}_{part}.tif", values)

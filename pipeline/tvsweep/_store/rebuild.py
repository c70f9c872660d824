"""Rebuilding a chain's lost attributes, from the plan and from the files that are left."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from tvsweep._store import chunks, inputs
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_state import Group, chain_files, read_attributes
from tvsweep._store.layout import (
    CHAINS,
    INPUTS,
    PACKED,
    SCALARS,
    SCORED,
    UNPACKED,
    Column,
    all_columns,
)
from tvsweep._store.packed import RECORDS

_PICTURES = ("u", "v", "w")


def version_of(folder: StorageBackend, name: str) -> int:
    """A chain's format, told from its arrays alone."""
    arrays = folder.names(f"{CHAINS}/{name}")
    return PACKED if RECORDS in arrays and "lam" not in arrays else UNPACKED


def rebuild_attributes(folder: StorageBackend, name: str, planned: Mapping[str, Any]) -> bool:
    """Whether they were lost, and are now stored again. The caller holds the lock.

    A chain's name holds its identity, so the `planned` attributes say rightly what it solves. How
    it is stored is found from its files, and what it has selected is left for a worker to redo.
    """
    if read_attributes(folder, name) is not None:
        return False
    arrays = folder.names(f"{CHAINS}/{name}")
    attrs = {key: value for key, value in planned.items() if key != "format_version"}
    if version_of(folder, name) == PACKED:
        attrs["format_version"] = PACKED
    attrs["pictures"] = [picture for picture in _PICTURES if picture in arrays]
    files = chain_files(folder, name, attrs)
    attrs["slots"] = files.count_slots()
    wanted = SCALARS | {SCORED: Column(chunks.STRING)}
    if not attrs["slots"] or (columns := files.read_columns(wanted)) is None:
        return False
    group = Group(files, columns)
    _find_chunks(group)
    _find_dtype(group)
    if "reference" not in attrs:
        _find_reference(group)
    # The scores by a metric that the plan lacks: it is no longer known which way is better.
    for array in {*arrays} - {*all_columns(attrs), *_PICTURES, *"zyx", RECORDS, "zarr.json"}:
        if folder.get(f"{files.path}/{array}/zarr.json") is not None:
            folder.delete_tree(f"{files.path}/{array}")
    folder.put_many({f"{files.path}/zarr.json": chunks.group_document(attrs)}, synced=True)
    return True


def _find_chunks(group: Group) -> None:
    with suppress(ValueError, LookupError, TypeError):
        document = json.loads(group.folder.get(f"{group.files.path}/u/zarr.json") or b"")
        sharding = document["codecs"][0]["configuration"]
        grid = sharding if "chunk_shape" in sharding else document["chunk_grid"]["configuration"]
        if (chunk := grid["chunk_shape"][1:]) != list(group.pixels.chunk):
            group.attrs["chunks"] = chunk


def _find_dtype(group: Group) -> None:
    planned, corner = group.attrs["dtype"], (slice(1),) * len(group.attrs["shape"])
    for slot in np.flatnonzero(group.columns["stored_bytes"]).tolist():
        for dtype in ("float32", "float64"):
            group.attrs["dtype"] = dtype
            with suppress(chunks.DamagedError):
                group.picture("u", slot, corner)
                return
    group.attrs["dtype"] = planned


def _find_reference(group: Group) -> None:
    """The one that an earlier run was given."""
    digests = {group.scored(slot).reference for slot in group.finished()} - {None}
    for name in group.folder.names(INPUTS) if digests else ():
        attrs = inputs.input_attributes(group.folder, name) if "-reference-" in name else None
        if attrs is not None and attrs.get("digest") in digests:
            group.attrs |= {"reference": name, "reference_digest": attrs["digest"]}
            return

"""Rebuilding a chain's lost attributes, from the plan and from the files that are left."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tvsweep._core.errors import DamagedError
from tvsweep._core.metadata import ChainMetadata
from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.chain_state import ChainState, chain_files, read_metadata
from tvsweep._store.inputs import input_metadata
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


def rebuild_metadata(folder: StorageBackend, name: str, planned: ChainMetadata) -> bool:
    """Store a chain's attributes again if they were lost, and return whether that was done.

    A chain's name holds its identity, so the `planned` metadata says rightly what it solves. How
    it is stored is found from its files, and what it has selected is left for a worker to redo.
    """
    if read_metadata(folder, name) is not None:
        return False
    arrays = folder.names(f"{CHAINS}/{name}")
    pictures = [picture for picture in _PICTURES if picture in arrays]
    metadata = replace(planned, format_version=version_of(folder, name), pictures=pictures)
    slots = chain_files(folder, name, metadata).count_slots()
    files = chain_files(folder, name, replace(metadata, slots=slots))
    wanted = SCALARS | {SCORED: Column(chunks.STRING)}
    if not slots or (columns := files.read_columns(wanted)) is None:
        return False
    state = ChainState(files, columns)
    _find_chunks(state)
    _find_dtype(state)
    if not planned.reference:
        _find_reference(state)
    # The scores by a metric that the plan lacks: it is no longer known which way is better.
    for array in {*arrays} - {
        *all_columns(state.metadata),
        *_PICTURES,
        *"zyx",
        RECORDS,
        "zarr.json",
    }:
        if folder.get(f"{files.path}/{array}/zarr.json") is not None:
            folder.delete_tree(f"{files.path}/{array}")
    files.put_metadata(synced=True)
    return True


def _find_chunks(state: ChainState) -> None:
    with suppress(ValueError, LookupError, TypeError):
        document = json.loads(state.folder.get(f"{state.files.path}/u/zarr.json") or b"")
        sharding = document["codecs"][0]["configuration"]
        grid = sharding if "chunk_shape" in sharding else document["chunk_grid"]["configuration"]
        if (chunk := grid["chunk_shape"][1:]) != list(state.files.grid.chunk):
            state.update(chunks=chunk)


def _find_dtype(state: ChainState) -> None:
    planned, corner = state.metadata.dtype, (slice(1),) * len(state.metadata.shape)
    for slot in np.flatnonzero(state.columns["stored_bytes"]).tolist():
        for dtype in ("float32", "float64"):
            state.update(dtype=dtype)
            with suppress(DamagedError):
                state.files.picture("u", slot, corner)
                return
    state.update(dtype=planned)


def _find_reference(state: ChainState) -> None:
    """Find the reference that an earlier run was given."""
    digests = {state.scored(slot).reference for slot in state.finished()} - {None}
    for name in state.folder.names(INPUTS) if digests else ():
        stored = input_metadata(state.folder, name) if "-reference-" in name else None
        if stored is not None and stored.digest in digests:
            state.update(reference=name, reference_digest=stored.digest)
            return

"""A whole store: finding it, refusing what is not one, and its root attributes."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal

from tvsweep._core.errors import InputError, clause
from tvsweep._store import chunks
from tvsweep._store.backend import PRIVATE, REMOTE_READERS, StorageBackend, open_folder
from tvsweep._store.chain_state import Group, chain_files, read_attributes, read_group
from tvsweep._store.layout import CHAINS, INPUTS, PACKED, UNPACKED, ZARR, blank_columns
from tvsweep._store.reader import StoredChain
from tvsweep._store.rebuild import version_of

CONFIG = "config.yaml"
REPORT = "report.html"
_ROOT = f"{ZARR}/zarr.json"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


class Store:
    """A sweep's folder. Reading takes no lock, and works while a run is writing."""

    def __init__(self, folder: StorageBackend, attrs: dict[str, Any]) -> None:
        self.folder = folder
        self.attrs = attrs

    @property
    def is_packed(self) -> bool:
        """Whether new chains are packed."""
        return bool(self.attrs["format_version"] == PACKED)

    def names(self) -> list[str]:
        return _groups(self.folder, CHAINS)

    def input_names(self) -> list[str]:
        return _groups(self.folder, INPUTS)

    def chain(self, name: str) -> StoredChain | None:
        """None when the group is missing or unreadable."""
        group = read_group(self.folder, name)
        return None if group is None else StoredChain(group.for_reading(), self.attrs["images"])

    def outline(self, name: str) -> StoredChain | None:
        """A chain with its attributes and none of its solves, for the price of one file."""
        if (attrs := read_attributes(self.folder, name)) is None:
            return None
        group = Group(chain_files(self.folder, name, attrs), blank_columns(attrs | {"slots": 0}))
        return StoredChain(group, self.attrs["images"])

    def chains(
        self, names: Iterable[str] | None = None, known: Mapping[str, Group] | None = None
    ) -> Iterator[StoredChain]:
        """The readable chains of these names; by default all, in the order of their names.

        Those that are `known` are not read again.
        """

        def read(name: str) -> StoredChain | None:
            if known and name in known:
                return StoredChain(known[name], self.attrs["images"])
            return self.chain(name)

        names = self.names() if names is None else names
        if self.folder.is_local:
            yield from (c for c in map(read, names) if c is not None)
            return
        with ThreadPoolExecutor(REMOTE_READERS) as pool:
            yield from (c for c in pool.map(read, names) if c is not None)

    def plugin_of(self, kind: Literal["models", "metrics"], name: str) -> str | None:
        """The name of the plug-in file that a model or a metric came from."""
        plugins = self.attrs.get("plugins", {})
        return next((file for file, held in plugins.items() if name in held[kind]), None)

    def update(self, **attrs: Any) -> None:
        """Change root attributes. The caller holds the lock."""
        self.attrs |= attrs
        self.folder.put_many({_ROOT: chunks.group_document(self.attrs)}, synced=True)
        for prefix in (CHAINS, INPUTS):
            self.folder.put(f"{prefix}/zarr.json", chunks.group_document({}))


def _groups(folder: StorageBackend, prefix: str) -> list[str]:
    return [name for name in folder.names(prefix) if name != "zarr.json" and name not in _LITTER]


def sweep_folder(out: str | os.PathLike[str]) -> StorageBackend:
    """The folder of a sweep, given it or its results.zarr."""
    folder = open_folder(out)
    parent, _, last = folder.location.replace(os.sep, "/").rpartition("/")
    if last == ZARR and ZARR not in _listing(folder):
        return open_folder(parent or "/")
    return folder


def open_store(out: str | os.PathLike[str]) -> Store:
    """Open a sweep's results for reading."""
    folder = sweep_folder(out)
    listing = _listing(folder)
    attrs = _root_attributes(folder)
    if attrs is not None:
        return Store(folder, attrs)
    if PRIVATE in listing and ZARR in listing:
        raise InputError(f"{folder.location}/{_ROOT} is damaged. Run the sweep again to mend it.")
    raise InputError(
        f"{folder.location} holds no sweep. Name the folder that `tvsweep run --out` wrote."
    )


def claim_store(folder: StorageBackend) -> Store:
    """The store that a run may write to, new or not. Nothing is written yet."""
    if folder.is_local and Path(folder.location).is_file():
        raise InputError(f"{folder.location} is a file. Give --out a new or empty folder.")
    listing = set(_listing(folder)) - _LITTER
    attrs = _root_attributes(folder)
    if attrs is None and listing and PRIVATE not in listing:
        raise InputError(
            f"{folder.location} holds files that are not a sweep's, such as {min(listing)}. "
            "Give --out a new or empty folder."
        )
    if attrs is not None:
        return Store(folder, attrs)
    is_packed = any(version_of(folder, name) == PACKED for name in _groups(folder, CHAINS))
    fresh = {
        "software": "tvsweep",
        "format_version": PACKED if is_packed else UNPACKED,
        "sweep_id": uuid.uuid4().hex,
        "images": {},
        "swept": [],
        "skipped": [],
        "planned": {},
    }
    return Store(folder, fresh)


def _listing(folder: StorageBackend) -> list[str]:
    try:
        return folder.names("")
    except OSError as error:
        raise InputError(
            f"Cannot read {folder.location}: {clause(error)}. Check the name and your access to it."
        ) from error


def _root_attributes(folder: StorageBackend) -> dict[str, Any] | None:
    attrs = chunks.group_attributes(folder.get(_ROOT))
    if attrs is None or attrs.get("software") != "tvsweep":
        return None
    _check_version(folder, attrs)
    return attrs


def _check_version(folder: StorageBackend, attrs: Mapping[str, Any]) -> None:
    version = attrs.get("format_version")
    if not isinstance(version, int) or version > PACKED:
        raise InputError(
            f"{folder.location} has store format version {version}, and this tvsweep reads up to "
            f"{PACKED}. Run: pip install --upgrade tvsweep"
        )

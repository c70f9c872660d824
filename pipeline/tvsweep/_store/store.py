"""A sweep's folder: its root attributes, its chains and inputs, and its lock."""

from __future__ import annotations

import hashlib
import json
import math
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from tvsweep._core.errors import AbandonedError, InputError, clause
from tvsweep._core.image import Geometry, Image
from tvsweep._core.metadata import (
    ArrayMetadata,
    ChainMetadata,
    Faults,
    InputMetadata,
    SweepMetadata,
)
from tvsweep._core.regions import Lazy
from tvsweep._core.values import Keywords
from tvsweep._store import chunks, inputs, lock
from tvsweep._store.backend import (
    PRIVATE,
    REMOTE_READERS,
    STAGING,
    ConfinedFolder,
    StorageBackend,
    open_folder,
)
from tvsweep._store.chain_state import ChainState, chain_files, read_metadata, read_state
from tvsweep._store.chunks import ChunkGrid, tile_chunk
from tvsweep._store.claims import claimed
from tvsweep._store.layout import (
    BLOCK,
    CHAINS,
    COLUMNS,
    COMPLETE,
    FAULTS,
    HISTORY_FOLDER,
    ID_LENGTH,
    INPUTS,
    JOURNALS,
    LEVELS,
    LOCKS,
    LOGS,
    LOOSE,
    PACKED,
    TILES,
    UNPACKED,
    ZARR,
    blank_columns,
)
from tvsweep._store.notes import ChainNotes, are_noted
from tvsweep._store.reader import ChainReader
from tvsweep._store.rebuild import rebuild_metadata, version_of
from tvsweep._store.writer import ChainWriter, create_chain

_ROOT = f"{ZARR}/zarr.json"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


class Store:
    """A sweep's folder. Reading takes no lock, and works while a run is writing.

    Writing takes `locked`. A pickled store carries its location and its lock to a worker.
    """

    CONFIG, REPORT, RESULTS = "config.yaml", "report.html", ZARR
    # Folders: for a queue's logs, for files that are no results, and for the commands that ran.
    LOGS, PRIVATE, HISTORY = LOGS, PRIVATE, HISTORY_FOLDER
    ID_LENGTH = ID_LENGTH  # a group's name ends in this many characters of its identity

    def __init__(self, folder: StorageBackend, run_id: str = "") -> None:
        self._folder, self.location, self.is_local = folder, folder.location, folder.is_local
        self.run_id = run_id  # the name of the lock's lease, while it is held

    def __reduce__(self) -> tuple[object, ...]:
        return Store, (self._folder, self.run_id)

    @classmethod
    def open(cls, out: str | os.PathLike[str], *, confined: bool = False) -> Store:
        """Open a sweep. If `confined`, it is read-only and follows no link out of its folder."""
        folder = _sweep_folder(out)
        if (metadata := _read_root(folder)) is not None:
            store = cls(ConfinedFolder(folder) if confined else folder)
            store.metadata = metadata
            return store
        if {PRIVATE, ZARR} <= {*_listing(folder)}:
            raise InputError(
                f"{folder.location}/{_ROOT} is damaged. Run the sweep again to mend it."
            )
        raise InputError(
            f"{folder.location} holds no sweep. Name the folder that `tvsweep run --out` wrote."
        )

    @classmethod
    def for_run(cls, out: str | os.PathLike[str]) -> Store:
        """The store that a run may write to, new or not. Nothing is written yet."""
        folder = _sweep_folder(out)
        if folder.is_local and Path(folder.location).is_file():
            raise InputError(f"{folder.location} is a file. Give --out a new or empty folder.")
        listing = set(_listing(folder)) - _LITTER
        if _read_root(folder) is None and listing and PRIVATE not in listing:
            raise InputError(
                f"{folder.location} holds files that are not a sweep's, such as {min(listing)}. "
                "Give --out a new or empty folder."
            )
        return cls(folder)

    @cached_property
    def metadata(self) -> SweepMetadata:
        """The root's attributes, or those of a new sweep where there are none."""
        if (stored := _read_root(self._folder)) is not None:
            return stored
        version = max((version_of(self._folder, name) for name in self.names()), default=UNPACKED)
        return SweepMetadata(
            format_version=version, sweep_id=uuid.uuid4().hex, has_all_digests=not self.names()
        )

    def update(self, **changes: Any) -> None:
        """Change and store fields of the metadata."""
        self.metadata = replace(self.metadata, **changes)
        self._folder.put_many({_ROOT: chunks.group_document(self.metadata.to_attrs())}, synced=True)
        for prefix in (CHAINS, INPUTS):
            self._folder.put(f"{prefix}/zarr.json", chunks.group_document({}))

    def map(self, function: Callable[[_Item], _Value], items: Iterable[_Item]) -> list[_Value]:
        """Map a function that reads the store, in threads if it is remote."""
        if self.is_local:
            return list(map(function, items))
        with ThreadPoolExecutor(REMOTE_READERS) as pool:
            return list(pool.map(function, items))

    # The lock

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the store for writing. If nothing is stored in a new folder, it is removed again."""
        is_new = self.is_local and not Path(self.location).exists()
        try:
            with lock.locked(self._folder) as self.run_id:
                vars(self).pop("metadata", None)  # another run may have changed it until now
                yield
        finally:
            if is_new and not Path(self.location, ZARR).exists():
                # Only while empty: a rival may be at work here. What marks it as ours goes last.
                with suppress(OSError):
                    for name in (LOGS, LOCKS, STAGING, PRIVATE, ""):
                        if (path := Path(self.location, name)).exists():
                            path.rmdir()

    def require_lock(self) -> None:
        """Raise AbandonedError unless this store's run still holds the lock."""
        if not lock.is_held(self._folder, self.run_id):
            raise AbandonedError

    def running_driver(self) -> str | None:
        """Describe a run that seems to hold the lock, without waiting to make sure."""
        return lock.running_driver(self._folder)

    @classmethod
    def probe(cls, location: str, run_id: str) -> None:
        """Raise unless this process sees that run's own folder, and can write to it."""
        folder, key = open_folder(location), f"{STAGING}/{uuid.uuid4().hex}.probe"
        cls(folder, run_id).require_lock()
        folder.put(key, b"")
        folder.delete(key)

    # Chains

    def names(self) -> list[str]:
        return _group_names(self._folder, CHAINS)

    def chain(self, name: str) -> ChainReader | None:
        """Read a chain. None if it is missing, unreadable or superseded."""
        state = read_state(self._folder, name)
        if state is None or self._supersedes(name, state.metadata):
            return None
        return ChainReader(state).compact(self.metadata)

    def superseded(self, names: Iterable[str]) -> list[str]:
        """Those of these chains whose code, kernel or weight has changed since they were solved."""
        names = list(names) if self.metadata.code or self.metadata.files else []
        found = zip(names, self.map(partial(read_metadata, self._folder), names), strict=True)
        return [name for name, metadata in found if metadata and self._supersedes(name, metadata)]

    def _supersedes(self, name: str, metadata: ChainMetadata) -> bool:
        return name not in self.metadata.planned and self.metadata.supersedes(metadata)

    def outline(self, name: str) -> ChainReader | None:
        """A chain with its metadata and none of its solves, for the price of one file."""
        if (metadata := read_metadata(self._folder, name)) is None or self._supersedes(
            name, metadata
        ):
            return None
        files, columns = chain_files(self._folder, name, metadata), replace(metadata, slots=0)
        return ChainReader(ChainState(files, blank_columns(columns)), self.metadata)

    def chains(self, known: Mapping[str, ChainReader] | None = None) -> list[ChainReader]:
        """The readable chains, in the order of their names. The `known` are not read again."""

        def read(name: str) -> ChainReader | None:
            return (
                known[name].compact(self.metadata) if known and name in known else self.chain(name)
            )

        return [chain for chain in self.map(read, self.names()) if chain is not None]

    def notes(self, names: Sequence[str], kind: object) -> ChainNotes:
        """The notes on these chains. Those of another `kind`, or release, are passed over."""
        root = replace(self.metadata, updated="").to_attrs()
        return ChainNotes(self._folder, names, [kind, root])

    @property
    def keeps_notes(self) -> bool:
        return are_noted(self._folder, self.names())

    def checked_chain(self, name: str, planned: ChainMetadata | None = None) -> ChainReader | None:
        """Read a chain as it is stored, and check its records. Lost attributes come from a plan."""
        state = read_state(self._folder, name, verify=True)
        if state is None and planned and rebuild_metadata(self._folder, name, planned):
            state = read_state(self._folder, name, verify=True)
        return None if state is None else ChainReader(state)

    @contextmanager
    def write_chain(
        self,
        name: str,
        planned: ChainMetadata | None = None,
        lams: Sequence[float] = (),
        *,
        segment: str | None = None,
        is_current: Callable[[], bool] = lambda: True,
    ) -> Iterator[ChainWriter]:
        """Take over a chain from any other writer. If it is `planned`, create or update it.

        Writers of differently named segments of a chain may work side by side. `is_current` says
        whether the caller's task is still its own to do.
        """
        with claimed(self._folder, name, segment, self.require_lock, is_current) as folder:
            if (state := read_state(folder, name, COLUMNS)) is not None:
                writer = ChainWriter(state, self.require_lock, segment=segment is not None)
                if planned is not None:
                    writer.take_up(planned, lams)
            elif planned is not None:
                writer = ChainWriter(create_chain(folder, name, planned, lams), self.require_lock)
            else:
                raise FileNotFoundError(f"{name} has gone from the store.")
            yield writer

    def delete_chain(self, name: str) -> None:
        """Delete a chain. Its attributes go last, so that a part that is left is still known."""
        with claimed(self._folder, name, None, self.require_lock) as folder:
            for prefix in (JOURNALS, LOOSE, LEVELS):
                folder.delete_tree(f"{prefix}/{name}")
            folder.delete_tree(f"{TILES}/{name[-ID_LENGTH:]}")
            for array in (
                () if self.is_local else {*folder.names(f"{CHAINS}/{name}")} - {"zarr.json"}
            ):
                folder.delete_tree(f"{CHAINS}/{name}/{array}")
            folder.delete_tree(f"{CHAINS}/{name}")  # on a disk, at one stroke

    def stored_bytes(self, chains: Iterable[str], inputs: Iterable[str]) -> int:
        """The size of the files of these chains and inputs."""
        paths = [
            *(f"{p}/{c}" for c in chains for p in (CHAINS, LOOSE)),
            *(f"{INPUTS}/{i}" for i in inputs),
        ]
        arrays = [f"{path}/{array}" for path in paths for array in self._folder.names(path)]
        return sum(
            self._folder.size(key)
            if "." in key.rpartition("/")[2]
            else sum(self._folder.sizes(key).values())
            for key in arrays
        )

    def layout_fields(self, geometry: Geometry, tile: int | None, *, packed: bool) -> Keywords:
        """The fields of a new chain's metadata that say how its files are laid out."""
        version = PACKED if packed else self.metadata.format_version
        chunk = tile_chunk(geometry, tile) or ()
        return ArrayMetadata.fields_for(geometry) | {
            "chunks": chunk,
            "format_version": version,
            "tile": tile,
        }

    @staticmethod
    def count_files(
        geometry: Geometry, tile: int | None, lams: int, arrays: int, kept: int, packed: bool
    ) -> int:
        """The files and folders of a chain with so many arrays, each with `kept` pictures."""
        if packed:
            return 2 + 3 * (1 + arrays)
        cells = math.prod(ChunkGrid(geometry, chunk=tile_chunk(geometry, tile)).counts)
        return 2 + len(COLUMNS) * (2 + math.ceil(lams / BLOCK)) + arrays * (2 + kept * cells)

    # Inputs

    def input_names(self) -> list[str]:
        return _group_names(self._folder, INPUTS)

    def input_metadata(self, name: str) -> InputMetadata | None:
        return inputs.input_metadata(self._folder, name)

    def read_input(self, name: str) -> dict[str, Lazy]:
        """The pictures of an input by name: "f", and "cartoon" if that is known."""
        return inputs.read_input(self._folder, name)

    def write_input(self, name: str, image: Image, about: Keywords, tile: int | None) -> None:
        inputs.write_input(self._folder, name, image, about, tile)

    def input_is_sound(self, name: str) -> bool:
        """Whether all the files of an input match their checksums."""
        return inputs.input_is_sound(self._folder, name)

    def delete_input(self, name: str) -> None:
        self._folder.delete(f"{INPUTS}/{name}/zarr.json")  # first, so that no part passes for it
        self._folder.delete_tree(f"{INPUTS}/{name}")

    # Faults that checksums cannot show

    def root_is_sound(self) -> bool:
        keys = [_ROOT, f"{CHAINS}/zarr.json", f"{INPUTS}/zarr.json"]
        root, *others = self._folder.get_many(keys).values()
        return chunks.is_sound_group(root) and set(others) == {chunks.group_document({})}

    def read_faults(self) -> Faults:
        return Faults(**json.loads(chunks.decompress_if_sound(self._folder.get(FAULTS)) or b"{}"))

    def write_faults(self, faults: Faults) -> None:
        """Keep what a verification found, for a run to mend."""
        if faults == Faults():
            self._folder.delete(FAULTS)
        else:
            self._folder.delete(COMPLETE)
            self._folder.put(FAULTS, chunks.compress_with_crc(json.dumps(vars(faults)).encode()))

    def discard_damaged_attributes(self, name: str) -> None:
        """Delete a chain's attributes if they fail their checksum, so that they are rebuilt."""
        if not chunks.is_sound_group(self._folder.get(key := f"{CHAINS}/{name}/zarr.json")):
            self._folder.delete(key)

    # Files beside the results

    def read_file(self, name: str) -> bytes | None:
        return self._folder.get(name)

    def write_file(self, name: str, data: bytes) -> None:
        self._folder.put(name, data)

    def file_names(self, folder: str) -> list[str]:
        return self._folder.names(folder)

    def file_size(self, name: str) -> int:
        """The size of a file, or 0 if it is missing."""
        return self._folder.size(name)

    def read_cache(self) -> bytes | None:
        """Read the data of the last `write_cache`, unless it is damaged."""
        return chunks.decompress_if_sound(self._folder.get(COMPLETE))

    def write_cache(self, data: bytes) -> None:
        self._folder.put(COMPLETE, chunks.compress_with_crc(data))

    def read_level(self, chain: str, picture: str) -> bytes | None:
        """Read the data of the last `write_level`, unless it is damaged."""
        return chunks.decompress_if_sound(self._folder.get(f"{LEVELS}/{chain}/{picture}"))

    def write_level(self, chain: str, picture: str, data: bytes) -> None:
        self._folder.put(f"{LEVELS}/{chain}/{picture}", chunks.compress_with_crc(data))

    def list_files(self) -> list[str]:
        """The files of all the chains and inputs of a local store."""
        root, files = len(self.location) + 1, list[str]()
        for prefix in (CHAINS, INPUTS):
            for group in _group_names(self._folder, prefix):
                for folder, _, names in os.walk(f"{self.location}/{prefix}/{group}"):
                    files += [f"{folder[root:]}/{name}" for name in names]
        return files

    def stamp(self, files: Iterable[str]) -> str:
        """A digest of the sizes and times of these local files, and of which chains there are."""
        facts: list[object] = [self._folder.names(prefix) for prefix in (CHAINS, JOURNALS)]
        for file in files:
            try:
                status = os.stat(f"{self.location}/{file}")  # noqa: PTH116
                facts += status.st_size, status.st_mtime_ns
            except OSError:
                facts.append(-1)
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _sweep_folder(out: str | os.PathLike[str]) -> StorageBackend:
    """The folder of a sweep, given it or its results.zarr."""
    folder = open_folder(out)
    parent, _, last = folder.location.replace(os.sep, "/").rpartition("/")
    return open_folder(parent or "/") if ZARR not in _listing(folder) and last == ZARR else folder


def _group_names(folder: StorageBackend, prefix: str) -> list[str]:
    return [name for name in folder.names(prefix) if name != "zarr.json" and name not in _LITTER]


def _listing(folder: StorageBackend) -> list[str]:
    try:
        return folder.names("")
    except OSError as error:
        raise InputError(
            f"Cannot read {folder.location}: {clause(error)}. Check the name and your access to it."
        ) from error


def _read_root(folder: StorageBackend) -> SweepMetadata | None:
    attrs = chunks.group_attributes(folder.get(_ROOT))
    if attrs is None or attrs.get("software") != "tvsweep":
        return None
    version = attrs.get("format_version")
    if not isinstance(version, int) or version > PACKED:
        raise InputError(
            f"{folder.location} has store format version {version}, and this tvsweep reads up to "
            f"{PACKED}. Run: pip install --upgrade tvsweep"
        )
    return SweepMetadata.from_attrs(attrs)

"""Notes on the chains of a large store on a disk, which spare a reader their files.

A note holds while the root's attributes are the same, and each file and folder of its chain has the
same size, inode and times. One of those is the time of the last change, which no program can set.
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from tvsweep._store import chunks
from tvsweep._store.backend import StorageBackend
from tvsweep._store.layout import CHAINS, JOURNALS, LOOSE, NOTES

# Fewer chains than this are read in less time than Python takes to start, so they are not noted.
_FEWEST_NOTES = 200
# The coarsest clock of a file system. A file that is younger could change again with no new time.
_SETTLING_SECONDS = 2.0


def are_noted(folder: StorageBackend, names: Sequence[str]) -> bool:
    # Windows gives the time of creation in place of that of the last change.
    return folder.is_local and len(names) >= _FEWEST_NOTES and os.name != "nt"


class ChainNotes:
    """The notes that still hold, in `valid`. Make it before reading the chains that lack one.

    `context` is all that a note depends on beside its chain's files.
    """

    def __init__(self, folder: StorageBackend, names: Sequence[str], context: object) -> None:
        self.valid: dict[str, list[Any]] = {}
        self._folder = folder
        self._stamps: dict[str, tuple[Sequence[str], int]] = {}  # with the paths that each covers
        if not are_noted(folder, names):
            return
        text = json.dumps([version("tvsweep"), context], sort_keys=True)
        self._context = hashlib.sha256(text.encode()).hexdigest()
        stored = json.loads(chunks.decompress_if_sound(folder.get(NOTES)) or b"{}")
        known = stored["chains"] if stored.get("context") == self._context else {}
        under_way = {*folder.names(JOURNALS), *folder.names(LOOSE)}
        for name in (name for name in names if name not in under_way):
            group = f"{folder.location}/{CHAINS}/{name}"
            if name in known:
                layout, stamp, note = known[name]
                if stamp == _stamp(group, paths := stored["layouts"][layout]):
                    self.valid[name], self._stamps[name] = note, (paths, stamp)
                    continue
            if (stamp := _stamp(group, paths := _paths(group))) is not None:
                self._stamps[name] = paths, stamp

    def keep(self, new: Mapping[str, Sequence[object]]) -> None:
        """Store these further notes, if they are worth it and the folder can be written."""
        if len(new := {name: new[name] for name in new.keys() & self._stamps}) < _FEWEST_NOTES:
            return
        layouts: dict[tuple[str, ...], int] = {}  # most chains have files of the same names
        chains = {}
        for name, note in {**self.valid, **new}.items():
            paths, stamp = self._stamps[name]
            chains[name] = layouts.setdefault(tuple(paths), len(layouts)), stamp, note
        record = {"context": self._context, "layouts": [*layouts], "chains": chains}
        with suppress(OSError):
            self._folder.put(NOTES, chunks.compress_with_crc(json.dumps(record).encode()))


def _paths(group: str) -> list[str]:
    """The folders and files of a group, each as what follows the group's own path."""
    return sorted(
        f"{folder[len(group) :]}/{name}"
        for folder, _, names in os.walk(group, followlinks=True)
        for name in ("", *names)
    )


def _stamp(group: str, paths: Iterable[str]) -> int | None:
    """A hash of what the file system knows of these paths, or None if one is missing or young."""
    try:
        found = [os.stat(group + path) for path in paths]  # noqa: PTH116
    except OSError:
        return None
    if not found or max(each.st_ctime for each in found) > time.time() - _SETTLING_SECONDS:
        return None
    return hash(tuple((s.st_size, s.st_ino, s.st_mtime_ns, s.st_ctime_ns) for s in found))

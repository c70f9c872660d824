"""Claims, which give a chain one writer even when a worker that was given up for dead comes back.

A check before each write would not do, since a write can be held up for any time after its check.
So a writer gets a folder of its own, its claim. It writes each file there first, and has the file
system or the object store move it into place. Whoever takes over removes that folder before it
reads the chain, and a move that arrives late then has nothing to move.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from tvsweep._core.background import begin
from tvsweep._core.errors import SupersededError
from tvsweep._store import disk
from tvsweep._store.backend import STAGING, LocalFolder, Parts, RemoteFolder, StorageBackend
from tvsweep._store.disk import retrying
from tvsweep._store.layout import CLAIMS, ID_LENGTH

_WHOLE = "whole"
_MARKER = "held"  # an object store has no folders, so this object stands for the claim


@contextmanager
def claimed(
    folder: StorageBackend,
    chain: str,
    part: str | None = None,
    require_lock: Callable[[], None] = lambda: None,
    is_current: Callable[[], bool] = lambda: True,
) -> Iterator[StorageBackend]:
    """Take over a chain, or one `part` of it, and yield the folder to write it through.

    Its writes raise SupersededError once another has taken over that part, or the whole chain.
    A task whose run has lost its lock, or that is no longer current, takes over nothing.
    """
    prefix = f"{CLAIMS}/{chain[-ID_LENGTH:]}"
    name = f"{part or _WHOLE}.{uuid.uuid4().hex}"
    claim = (LocalClaim if folder.is_local else RemoteClaim)(folder.location, f"{prefix}/{name}")
    try:
        # In this order: a successor that starts after the checks finds this claim, and is no rival.
        rivals = [other for other in folder.names(prefix) if other != name]
        require_lock()
        if not is_current():
            raise SupersededError
        for rival in rivals:
            if part in (None, rival.rpartition(".")[0]):
                _revoke(folder, f"{prefix}/{rival}")
        yield claim
    except SupersededError:
        require_lock()  # to tell a whole run that has been taken over from one task
        raise
    finally:
        with suppress(OSError):  # left behind, it is a dead writer's claim
            claim.release()


def revoke_all(folder: StorageBackend) -> None:
    """Shut out the workers of earlier runs. The caller holds the lock."""
    for chain in folder.names(CLAIMS):
        for name in folder.names(f"{CLAIMS}/{chain}"):
            _revoke(folder, f"{CLAIMS}/{chain}/{name}")
        folder.delete_tree(f"{CLAIMS}/{chain}")


@retrying
def _revoke(folder: StorageBackend, claim: str) -> None:
    if folder.is_local:
        # At one stroke, since its writer may be filling it.
        aside = Path(folder.location, STAGING, uuid.uuid4().hex)
        aside.parent.mkdir(exist_ok=True)
        with suppress(FileNotFoundError):
            Path(folder.location, claim).rename(aside)
        disk.remove(str(aside))
    else:
        folder.delete(f"{claim}/{_MARKER}")
        folder.delete_tree(claim)


class LocalClaim(LocalFolder):
    """A claim on a disk. It stages files in its own folder, and deletes by moving them there."""

    def __init__(self, location: str, claim: str) -> None:
        super().__init__(Path(location))
        self._claim = Path(location, claim)
        self._make()

    def release(self) -> None:
        disk.remove(str(self._claim))
        self._claim.parent.rmdir()

    def delete_many(self, keys: Sequence[str]) -> None:
        for key in keys:
            self.delete_tree(key)

    @retrying
    def delete_tree(self, prefix: str) -> None:
        aside = self._staging_path()
        with suppress(FileNotFoundError), self._staging([]):
            Path(self.location, prefix).rename(aside)
            disk.remove(aside)

    @retrying
    def _make(self) -> None:
        while not self._claim.is_dir():
            with suppress(FileNotFoundError):  # the chain's last writer removes the parent
                self._claim.mkdir(parents=True, exist_ok=True)

    def _staging_path(self) -> str:
        return f"{self._claim}/{uuid.uuid4().hex}"

    def _in_staging(self, create: Callable[[], None]) -> None:
        create()

    @contextmanager
    def _staging(self, paths: Iterable[str]) -> Iterator[None]:
        try:
            with super()._staging(paths):
                yield
        except OSError:
            if not self._claim.is_dir():
                raise SupersededError from None
            raise


class RemoteClaim(RemoteFolder):
    """A claim in an object store. It uploads, makes sure that it still stands, and then copies.

    So either the upload was there for a successor to delete, or no copy is asked for.
    """

    def __init__(self, location: str, claim: str) -> None:
        super().__init__(location, location.partition("://")[0])
        self._claim = claim
        super().put_many({f"{claim}/{_MARKER}": b"held"})

    def release(self) -> None:
        super().delete_many(self.keys(self._claim))

    def put_many(self, files: Mapping[str, bytes], *, synced: bool = False) -> None:
        if staged := {key: self._staging_key(key) for key in files}:
            super().put_many({staged[key]: data for key, data in files.items()})
            self._publish(staged)

    def put_parts(self, key: str, parts: Parts) -> None:
        staged = self._staging_key(key)
        super().put_parts(staged, parts)
        self._publish({key: staged})

    def delete_many(self, keys: Sequence[str]) -> None:
        if keys:
            self._check()
            super().delete_many(keys)

    def _staging_key(self, key: str) -> str:
        return f"{self._claim}/{uuid.uuid4().hex}-{'~'.join(key.split('/')[-2:])}"

    def _publish(self, staged: Mapping[str, str]) -> None:
        self._check()
        try:
            self.copy_many(staged)
        except OSError:
            self._check()
            raise
        begin(partial(super().delete_many, list(staged.values())))  # failing that, `release` does

    def _check(self) -> None:
        if self.get_range(f"{self._claim}/{_MARKER}", 0) is None:
            raise SupersededError

"""One writer to a chain, even when a worker that was given up for dead comes back.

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
from tvsweep._store import disk
from tvsweep._store.backend import STAGING, LocalFolder, Parts, RemoteFolder, StorageBackend
from tvsweep._store.disk import patient
from tvsweep._store.layout import CLAIMS, ID_LENGTH

_WHOLE = "whole"
_MARKER = "held"  # an object store has no folders, so this object stands for the claim


class SupersededError(Exception):
    """Another task has taken over this one's work, so it may write no more."""

    def __str__(self) -> str:
        return "Another task has taken over this chain."


@contextmanager
def claimed(
    folder: StorageBackend,
    chain: str,
    part: str | None = None,
    confirm: Callable[[], None] | None = None,
) -> Iterator[StorageBackend]:
    """Take over a chain, or one `part` of it. Yields the folder to write it through.

    Its writes raise SupersededError once another has taken over that part, or the whole chain.
    `confirm` should raise if this task is itself the stale one.
    """
    prefix = f"{CLAIMS}/{chain[-ID_LENGTH:]}"
    name = f"{part or _WHOLE}.{uuid.uuid4().hex}"
    claim = (LocalClaim if folder.is_local else RemoteClaim)(folder.location, f"{prefix}/{name}")
    try:
        # In this order: a successor that starts after `confirm` finds this claim, and is no rival.
        rivals = [other for other in folder.names(prefix) if other != name]
        if confirm is not None:
            confirm()
        for rival in rivals:
            if part in (None, rival.rpartition(".")[0]):
                _revoke(folder, f"{prefix}/{rival}")
        yield claim
    finally:
        with suppress(OSError):  # left behind, it is a dead writer's claim
            claim.release()


def revoke_all(folder: StorageBackend) -> None:
    """Shut out the workers of earlier runs. The caller holds the lock."""
    for chain in folder.names(CLAIMS):
        for name in folder.names(f"{CLAIMS}/{chain}"):
            _revoke(folder, f"{CLAIMS}/{chain}/{name}")
        folder.delete_tree(f"{CLAIMS}/{chain}")


@patient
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
    """Stages in the claim, and deletes by moving into it."""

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

    @patient
    def delete_tree(self, prefix: str) -> None:
        aside = self._staging_path()
        with suppress(FileNotFoundError), self._staging([]):
            Path(self.location, prefix).rename(aside)
            disk.remove(aside)

    @patient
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
    """Uploads to the claim, makes sure that it still stands, and only then copies.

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

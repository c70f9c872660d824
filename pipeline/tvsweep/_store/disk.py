"""Making files outlast a power cut, and removing them."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tvsweep._background import begin
from tvsweep._store.retry import patient

# Syncs that wait together share one commit of the file system's journal.
_SYNCS_AT_ONCE = 16
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


def sync(paths: Sequence[str]) -> None:
    """Wait until these files, and the entries of these folders, are on the disk."""
    lanes = [paths[first::_SYNCS_AT_ONCE] for first in range(min(len(paths), _SYNCS_AT_ONCE))]
    for lane in [begin(_sync_each, lane, wait=lane is lanes[-1]) for lane in lanes]:
        lane.result()


def remove(path: str) -> None:
    """A file or a folder, as far as that can be done."""
    with suppress(OSError):
        shutil.rmtree(path, ignore_errors=True) if Path(path).is_dir() else Path(path).unlink()


def _sync_each(paths: Sequence[str]) -> None:
    for path in paths:
        if os.name == "nt" and Path(path).is_dir():  # Windows cannot open one
            continue
        descriptor = _open(path)
        try:
            # Not tried again: after a failure Linux drops the data, and the next call succeeds.
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        finally:
            os.close(descriptor)


@patient
def _open(path: str) -> int:
    return os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)

"""Syncs and removes local files, and retries operations after passing errors."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from tvsweep._core.background import begin

P = ParamSpec("P")
T = TypeVar("T")

# Long enough for a stale handle or a busy server to pass, and short enough that a lasting error,
# such as a folder that may not be written, is still reported promptly.
_PAUSES = (0.05, 0.25, 1.0)
# S3's client makes attempts of its own, which are slow where packets vanish, so none starts after
# this. Dask drops a silent host in half the time: its chains then move, rather than fail.
_LONGEST_SECONDS = 60.0
# s3fs reports a server's own faults as EREMOTEIO or EBUSY. Not every system has every code.
_NAMES = ("ESTALE", "EIO", "EREMOTEIO", "EBUSY", "EAGAIN")
_PASSING = {getattr(errno, name) for name in _NAMES if hasattr(errno, name)}

# Syncs that wait together share one commit of the file system's journal.
_SYNCS_AT_ONCE = 16
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


def retrying(operation: Callable[P, T]) -> Callable[P, T]:
    """Decorate an operation that is safe to repeat, to try it again after a passing error."""

    @wraps(operation)
    def repeated(*args: P.args, **options: P.kwargs) -> T:
        started = time.monotonic()
        for pause in _PAUSES:
            try:
                return operation(*args, **options)
            except OSError as error:
                if not _may_pass(error) or time.monotonic() - started > _LONGEST_SECONDS:
                    raise
            time.sleep(pause)
        return operation(*args, **options)

    return repeated


def _may_pass(error: OSError) -> bool:
    kinds = PermissionError | TimeoutError | ConnectionError
    return isinstance(error, kinds) or error.errno in _PASSING or _lost_s3(error.__cause__)


def _lost_s3(cause: BaseException | None) -> bool:
    """Whether this is botocore's error of a lost connection. A refused certificate is not."""
    if (boto := sys.modules.get("botocore.exceptions")) is None:
        return False
    lost = boto.ConnectionError | boto.HTTPClientError | boto.IncompleteReadError
    return isinstance(cause, lost) and not isinstance(cause, boto.SSLError)


def sync(paths: Sequence[str]) -> None:
    """Wait until these files, and the entries of these folders, are on the disk."""
    lanes = [paths[first::_SYNCS_AT_ONCE] for first in range(min(len(paths), _SYNCS_AT_ONCE))]
    for lane in [begin(_sync_each, lane, wait=lane is lanes[-1]) for lane in lanes]:
        lane.result()


def uncache(path: str) -> None:
    """Free the system's copy of a synced file, where it can be told to.

    The next file then reuses that memory, which is quicker than filling fresh pages.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb", buffering=0) as file:  # noqa: PTH123
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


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


@retrying
def _open(path: str) -> int:
    return os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)

"""Trying again after the passing errors of network file systems and object stores."""

from __future__ import annotations

import errno
import sys
import time
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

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


def patient(operation: Callable[P, T]) -> Callable[P, T]:
    """For an operation that is safe to repeat."""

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
    """botocore's errors of the network are no OSErrors. A refused certificate does not pass."""
    if (boto := sys.modules.get("botocore.exceptions")) is None:
        return False
    lost = boto.ConnectionError | boto.HTTPClientError | boto.IncompleteReadError
    return isinstance(cause, lost) and not isinstance(cause, boto.SSLError)

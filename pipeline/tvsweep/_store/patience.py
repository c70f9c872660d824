"""Trying again after the passing errors of network file systems and object stores."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Long enough for a stale handle or a busy server to pass, and short enough that a lasting error,
# such as a folder that may not be written, is still reported promptly.
_PAUSES = (0.05, 0.25, 1.0)
# s3fs reports a server's own faults as EREMOTEIO or EBUSY. Not every system has every code.
_NAMES = ("ESTALE", "EIO", "EREMOTEIO", "EBUSY", "EAGAIN")
_PASSING = {getattr(errno, name) for name in _NAMES if hasattr(errno, name)}


def patient(operation: Callable[P, T]) -> Callable[P, T]:
    """For an operation that is safe to repeat."""

    @wraps(operation)
    def repeated(*args: P.args, **options: P.kwargs) -> T:
        for pause in _PAUSES:
            try:
                return operation(*args, **options)
            except OSError as error:
                if not _may_pass(error):
                    raise
            time.sleep(pause)
        return operation(*args, **options)

    return repeated


def _may_pass(error: OSError) -> bool:
    kinds = PermissionError | TimeoutError | ConnectionError
    return isinstance(error, kinds) or error.errno in _PASSING

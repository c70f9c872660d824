"""Calls that run beside the caller."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


def begin(function: Callable[..., T], *args: Any, wait: bool = False) -> Future[T]:
    """Call in a thread that, unlike an executor's, never holds up the exit after Ctrl-C.

    With `wait`, call in this thread instead.
    """
    future: Future[T] = Future()

    def call() -> None:
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)

    if wait:
        call()
    else:
        threading.Thread(target=call, name=f"tvsweep-{function.__name__}", daemon=True).start()
    return future

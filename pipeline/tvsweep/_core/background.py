"""Calls that run beside the caller."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")
Inbox = SimpleQueue[Callable[[], None]]

# Of the threads that wait for a call. Starting one can take as long as a tenth of a solve.
_idle: list[Inbox] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def begin(function: Callable[..., T], *args: object, wait: bool = False) -> Future[T]:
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
        _free_thread().put(call)
    return future


def _free_thread() -> Inbox:
    try:
        return _idle.pop()
    except IndexError:
        inbox: Inbox = SimpleQueue()
    threading.Thread(target=_serve, args=(inbox,), name="tvsweep-background", daemon=True).start()
    return inbox


def _serve(inbox: Inbox) -> None:
    while True:
        inbox.get()()
        _idle.append(inbox)

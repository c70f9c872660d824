"""The lock that gives a store one driver, on any file system or object store.

A driver writes a lease of its own and then looks for others, so of two that start together at least
one sees the other. File locks would not do: S3 has none, and on shared disks they often hold for
one node only.
"""

from __future__ import annotations

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from tvsweep._core.errors import InputError, clause
from tvsweep._store import claims
from tvsweep._store.backend import STAGING, StorageBackend
from tvsweep._store.layout import LOCKS

HEARTBEAT_SECONDS = 2.0
# A lease from another machine is dead after this long without a change: clocks may differ.
SILENCE_SECONDS = 15.0
# Two drivers that start together both step back, for a random time in this range, and try again.
_ATTEMPTS = 3
_STEP_BACK_SECONDS = (0.02, 0.3)
# No write stays staged this long, so an older file is a dead writer's.
_STAGED_SECONDS = 60
# A process's start time is derived from the boot time, which moves a little with the clock.
_START_JITTER_SECONDS = 2


def is_held(folder: StorageBackend, token: str) -> bool:
    return folder.get(f"{LOCKS}/{token}") is not None


def running_driver(folder: StorageBackend) -> str | None:
    """Describe a driver that seems to be at work, without waiting to make sure."""
    for lease in _leases(folder).values():
        alive = _process_lives(lease)
        if alive or (alive is None and time.time() - lease["beat"] < SILENCE_SECONDS):
            return _describe(lease)
    return None


@contextmanager
def locked(folder: StorageBackend) -> Iterator[str]:
    """Hold the store. Yields the token by which workers check that it is still held."""
    token = uuid.uuid4().hex
    released = threading.Event()

    def beat() -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            # A full disk or a lost connection is for the run itself to report.
            with suppress(Exception):
                if is_held(folder, token):
                    _write_lease(folder, token)

    heart = threading.Thread(target=beat, name="tvsweep-lease", daemon=True)
    heart.start()
    try:
        _acquire(folder, token)
        claims.revoke_all(folder)
        _sweep_staging(folder)
        yield token
    finally:
        released.set()
        heart.join()
        with suppress(Exception):  # left behind, it is a dead driver's lease
            folder.delete(f"{LOCKS}/{token}")


def _acquire(folder: StorageBackend, token: str) -> None:
    for _ in range(_ATTEMPTS):
        try:
            _write_lease(folder, token)
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder.location}: {clause(error.strerror or error)}. "
                "Put that right, or choose another --out."
            ) from None
        others = {name: lease for name, lease in _leases(folder).items() if name != token}
        rival = next((o for name, o in others.items() if _lives(folder, name, o)), None)
        if rival is None:
            for name in others:
                folder.delete(f"{LOCKS}/{name}")
            return
        # The rival may be just starting too, and stepping back as this one does.
        folder.delete(f"{LOCKS}/{token}")
        time.sleep(random.SystemRandom().uniform(*_STEP_BACK_SECONDS))
    raise InputError(
        f"Another run is writing to {folder.location} ({_describe(rival or {})}). "
        "Wait for it, stop it, or choose another --out."
    )


def _sweep_staging(folder: StorageBackend) -> None:
    """Delete old staged files. A driver that is about to be refused stages its lease here too."""
    if not folder.is_local:
        return
    for name in folder.names(STAGING):
        path = Path(folder.location, STAGING, name)
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _STAGED_SECONDS:
                folder.delete_tree(f"{STAGING}/{name}") if path.is_dir() else path.unlink()


def _machine() -> str:
    """Names the space in which process ids mean something: containers may share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _write_lease(folder: StorageBackend, token: str) -> None:
    lease = {
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "beat": time.time(),
    }
    folder.put(f"{LOCKS}/{token}", json.dumps(lease).encode())


def _leases(folder: StorageBackend) -> dict[str, dict[str, Any]]:
    leases = {}
    for name in folder.names(LOCKS):
        with suppress(ValueError):
            leases[name] = json.loads(folder.get(f"{LOCKS}/{name}") or b"")
    return leases


def _process_lives(lease: dict[str, Any]) -> bool | None:
    """Whether a lease's process is alive, or None if it is on another machine."""
    if lease["machine"] != _machine():
        return None
    try:
        process = psutil.Process(lease["pid"])
        same = abs(process.create_time() - lease["started"]) < _START_JITTER_SECONDS
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _lives(folder: StorageBackend, name: str, lease: dict[str, object]) -> bool:
    if (alive := _process_lives(lease)) is not None:
        return alive
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        now = _leases(folder).get(name)
        if now != lease:
            return now is not None
    return False


def _describe(lease: dict[str, object]) -> str:
    return f"process {lease['pid']} on {lease['host']}"

"""What keeps the viewer safe on a machine that others are logged in to."""

from __future__ import annotations

import hmac
import os
import re
from collections.abc import Callable, Iterable
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import NoReturn

from tvsweep._store import Store, open_store
from tvsweep._store.folder import StorageBackend

# Any port will do, since `ssh -L` may bring the server out at another one.
_LOOPBACK_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:[0-9]+)?", re.IGNORECASE)


def is_loopback_host(host: str) -> bool:
    """A web page can point a name of its own at 127.0.0.1, but cannot disguise this header."""
    return _LOOPBACK_HOST.fullmatch(host) is not None


def is_token(offered: str, token: str) -> bool:
    return hmac.compare_digest(offered.encode(errors="replace"), token.encode())


def open_confined(out: str | os.PathLike[str]) -> Store:
    store = open_store(out)
    return Store(ConfinedFolder(store.folder), store.attrs)


class ConfinedFolder(StorageBackend):
    """Read-only, and blind to whatever a store's names and symbolic links point to outside it."""

    def __init__(self, folder: StorageBackend) -> None:
        self.location, self.is_local = folder.location, folder.is_local
        self._folder = folder
        self._root = str(Path(folder.location).resolve()) if folder.is_local else ""

    def get(self, key: str) -> bytes | None:
        return self._folder.get(key) if self._is_inside(key) else None

    def get_range(self, key: str, start: int, stop: int | None = None) -> bytes | None:
        return self._folder.get_range(key, start, stop) if self._is_inside(key) else None

    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | None]:
        found: dict[str, bytes | None] = dict.fromkeys(keys)
        is_link = cache(os.path.islink)  # the keys share their folders
        return found | self._folder.get_many(k for k in found if self._is_inside(k, is_link))

    def names(self, prefix: str) -> list[str]:
        return self._folder.names(prefix) if self._is_inside(prefix) else []

    def sizes(self, prefix: str) -> dict[str, int]:
        return self._folder.sizes(prefix) if self._is_inside(prefix) else {}

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise PermissionError(f"The viewer only reads {self.location}.")

    put_many = put_parts = delete_many = delete_tree = _refuse

    def _is_inside(self, key: str, is_link: Callable[[str], bool] = os.path.islink) -> bool:
        parts = re.split(r"[/\\]", key)
        if ".." in parts or "\0" in key:
            return False
        # Only the key's own parts can be links, and a real path is slow to find.
        paths = accumulate(parts, lambda path, part: f"{path}/{part}", initial=self._root)
        if not self.is_local or not any(map(is_link, paths)):
            return True
        return Path(self._root, key).resolve().is_relative_to(self._root)

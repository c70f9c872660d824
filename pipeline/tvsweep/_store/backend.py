"""A sweep's output folder, on a disk or behind fsspec, as keys and bytes.

Every write is atomic, and a missing key is None rather than an error.
"""

from __future__ import annotations

import errno
import glob
import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import NoReturn

from tvsweep._core.errors import InputError, one_line
from tvsweep._store import disk
from tvsweep._store.disk import retrying

PRIVATE = ".tvsweep"
# Outside results.zarr, where a half-written file would make Zarr warn.
STAGING = f"{PRIVATE}/staging"
# Threads that read from an object store at once, to hide its latency.
REMOTE_READERS = 8
_URL = re.compile(r"([a-z][a-z0-9+]+)://")
_EXTRAS = {"s3": "'tvsweep[s3]'", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}

Parts = Callable[[], Iterable[bytes]]  # a file in pieces, which a second try can ask for afresh


class StorageBackend(ABC):
    """A folder as keys and bytes. Keys are relative paths with forward slashes."""

    location: str  # absolute, so that a worker can open it too
    is_local: bool

    @abstractmethod
    def get(self, key: str) -> bytes | None: ...

    @abstractmethod
    def get_range(self, key: str, start: int, stop: int | None = None) -> bytes | None:
        """A negative `start` counts from the end."""

    @abstractmethod
    def put_many(self, files: Mapping[str, bytes], *, synced: bool = False) -> None:
        """Write in any order. A power cut leaves `synced` files old or new, and later, new."""

    @abstractmethod
    def put_parts(self, key: str, parts: Parts) -> None:
        """Write and sync a file that may not fit in memory."""

    @abstractmethod
    def sizes(self, prefix: str) -> dict[str, int]:
        """The size of each entry directly under `prefix`, by name."""

    @abstractmethod
    def delete_many(self, keys: Sequence[str]) -> None: ...

    @abstractmethod
    def delete_tree(self, prefix: str) -> None: ...

    def names(self, prefix: str) -> list[str]:
        return sorted(self.sizes(prefix))

    def size(self, key: str) -> int:
        """The size of a file, or 0 if it is missing."""
        prefix, _, name = key.rpartition("/")
        return self.sizes(prefix).get(name, 0)

    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | None]:
        return {key: self.get(key) for key in keys}

    def put(self, key: str, data: bytes) -> None:
        self.put_many({key: data})

    def delete(self, key: str) -> None:
        self.delete_many([key])

    def sync(self, keys: Iterable[str]) -> None:  # noqa: B027
        """Make these files and folders outlast a power cut. An object store's always do."""

    def uncache(self, keys: Iterable[str]) -> None:  # noqa: B027
        """Say that these synced files will not be read soon."""

    def put_group(self, prefix: str, files: Mapping[str, bytes]) -> None:
        """Write a new Zarr node so that a reader finds all of it or none."""
        self.put_many({f"{prefix}/{k}": data for k, data in files.items() if k != "zarr.json"})
        self.put(f"{prefix}/zarr.json", files["zarr.json"])

    def __reduce__(self) -> tuple[object, ...]:
        return open_folder, (self.location,)


class LocalFolder(StorageBackend):
    """A folder on a disk. Paths are joined as strings, as pathlib would double a file's cost."""

    is_local = True

    def __init__(self, path: Path) -> None:
        self.location = str(path)

    @retrying
    def get(self, key: str) -> bytes | None:
        try:
            with open(f"{self.location}/{key}", "rb", buffering=0) as file:  # noqa: PTH123
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None

    @retrying
    def get_range(self, key: str, start: int, stop: int | None = None) -> bytes | None:
        try:
            with open(f"{self.location}/{key}", "rb") as file:  # noqa: PTH123
                file.seek(start if start >= 0 else max(0, file.seek(0, os.SEEK_END) + start))
                return file.read(-1 if stop is None else stop - start)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def put_many(self, files: Mapping[str, bytes], *, synced: bool = False) -> None:
        self._put({key: [data].copy for key, data in files.items()}, synced=synced)

    def put_parts(self, key: str, parts: Parts) -> None:
        self._put({key: parts}, synced=True)

    @retrying
    def put_group(self, prefix: str, files: Mapping[str, bytes]) -> None:
        staged, target = self._staging_path(), Path(self.location, prefix)
        with self._staging([staged]):
            self._in_staging(Path(staged).mkdir)
            for folder in sorted({key.rpartition("/")[0] for key in files} - {""}):
                Path(staged, folder).mkdir()
            for key, data in files.items():
                _write(f"{staged}/{key}", [data])
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                Path(staged).rename(target)
            except OSError:
                if not target.is_dir():
                    raise
                disk.remove(staged)
                super().put_group(prefix, files)

    def sync(self, keys: Iterable[str]) -> None:
        disk.sync([f"{self.location}/{key}" for key in keys])

    def uncache(self, keys: Iterable[str]) -> None:
        for key in keys:
            disk.uncache(f"{self.location}/{key}")

    @retrying
    def names(self, prefix: str) -> list[str]:
        try:
            return sorted(os.listdir(f"{self.location}/{prefix}"))  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return []

    @retrying
    def sizes(self, prefix: str) -> dict[str, int]:
        found = {}
        for name in self.names(prefix):
            with suppress(FileNotFoundError):
                found[name] = os.stat(f"{self.location}/{prefix}/{name}").st_size  # noqa: PTH116
        return found

    @retrying
    def size(self, key: str) -> int:
        try:
            return os.stat(f"{self.location}/{key}").st_size  # noqa: PTH116
        except (FileNotFoundError, NotADirectoryError):
            return 0

    @retrying
    def delete_many(self, keys: Sequence[str]) -> None:
        for key in keys:
            Path(self.location, key).unlink(missing_ok=True)

    def delete_tree(self, prefix: str) -> None:
        shutil.rmtree(Path(self.location, prefix), ignore_errors=True)

    def _put(self, files: Mapping[str, Parts], *, synced: bool) -> None:
        staged = {key: self._staging_path() for key in files}
        with self._staging(staged.values()):
            for key, parts in files.items():
                self._stage(staged[key], parts)
            if synced:
                disk.sync(list(staged.values()))
            folders = {folder for key in files for folder in self._publish(staged[key], key)}
        if synced:
            self.sync(folders)

    @retrying
    def _stage(self, path: str, parts: Parts) -> None:
        self._in_staging(lambda: _write(path, parts()))

    @retrying
    def _publish(self, staged: str, key: str) -> list[str]:
        """Move a staged file into place, and return the folders that have changed."""
        target = f"{self.location}/{key}"
        try:
            os.replace(staged, target)  # noqa: PTH105
        except FileNotFoundError:
            Path(staged).stat()  # it may be this that is missing
            Path(target).parent.mkdir(parents=True, exist_ok=True)
            Path(staged).replace(target)
            return list(map(str, Path(key).parents))
        return [key.rpartition("/")[0]]

    def _staging_path(self) -> str:
        return f"{self.location}/{STAGING}/{uuid.uuid4().hex}"

    def _in_staging(self, create: Callable[[], None]) -> None:
        try:
            create()
        except FileNotFoundError:
            Path(self.location, STAGING).mkdir(parents=True, exist_ok=True)
            create()

    @contextmanager
    def _staging(self, paths: Iterable[str]) -> Iterator[None]:
        """A write that fails leaves nothing behind."""
        try:
            yield
        except Exception:
            for path in paths:
                disk.remove(path)
            raise


def _write(path: str, parts: Iterable[bytes]) -> None:
    with open(path, "wb") as file:  # noqa: PTH123
        file.writelines(parts)


@contextmanager
def _as_os_error() -> Iterator[None]:
    """Raise the errors of a remote file system, such as for missing credentials, as OSError."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        raise OSError(one_line(error)) from error


class RemoteFolder(StorageBackend):
    """An object store, where a single put is atomic and many are sent at once."""

    is_local = False

    def __init__(self, url: str, protocol: str) -> None:
        import fsspec

        self.location = url.rstrip("/")
        try:
            # Other processes write here, so a cached listing would be wrong.
            self._fs = fsspec.filesystem(protocol, use_listings_cache=False)
        except ImportError as error:
            remedy = f"Run: pip install {_EXTRAS[protocol]}" if protocol in _EXTRAS else error
            raise InputError(f"{protocol}:// needs a package that is missing. {remedy}") from None
        except ValueError:
            raise InputError(f"{protocol}:// is unknown. Use a path or s3://BUCKET/KEY.") from None

    @retrying
    @_as_os_error()
    def get(self, key: str) -> bytes | None:
        try:
            return self._fs.cat_file(f"{self.location}/{key}")
        except FileNotFoundError:
            return None

    @retrying
    @_as_os_error()
    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | None]:
        keys = list(keys)
        urls = [f"{self.location}/{key}" for key in keys]
        # Unlike cat, this does not take [ ] * ? in a name for a glob.
        answers = self._fs.cat_ranges(urls, [None] * len(urls), [None] * len(urls))
        for answer in answers:
            if isinstance(answer, Exception) and not isinstance(answer, FileNotFoundError):
                raise answer
        return {k: a if isinstance(a, bytes) else None for k, a in zip(keys, answers, strict=True)}

    @retrying
    @_as_os_error()
    def get_range(self, key: str, start: int, stop: int | None = None) -> bytes | None:
        try:
            return self._fs.cat_file(f"{self.location}/{key}", start=start, end=stop)
        except OSError as error:
            # EINVAL is for a range beyond the end.
            if isinstance(error, FileNotFoundError) or error.errno == errno.EINVAL:
                return None
            raise

    @retrying
    @_as_os_error()
    def put_many(self, files: Mapping[str, bytes], *, synced: bool = False) -> None:
        if files:
            self._fs.pipe({f"{self.location}/{key}": data for key, data in files.items()})

    @retrying
    @_as_os_error()
    def put_parts(self, key: str, parts: Parts) -> None:
        file = self._fs.open(f"{self.location}/{key}", "wb", autocommit=False)
        try:
            with file:
                for part in parts():
                    file.write(part)
        except Exception:
            with suppress(Exception):
                file.discard()
            raise
        file.commit()

    @retrying
    @_as_os_error()
    def copy_many(self, sources: Mapping[str, str]) -> None:
        """Copy files within the server. `sources` has the key to copy to each key."""
        old, new = ([f"{self.location}/{k}" for k in keys] for keys in (sources.values(), sources))
        self._fs.copy(old, new, on_error="raise")

    @retrying
    @_as_os_error()
    def keys(self, prefix: str) -> list[str]:
        """The keys under `prefix`, at any depth."""
        paths = self._fs.find(f"{self.location}/{prefix}")
        return [path[path.rindex(prefix) :] for path in paths]

    @retrying
    @_as_os_error()
    def sizes(self, prefix: str) -> dict[str, int]:
        try:
            entries = self._fs.ls(f"{self.location}/{prefix}".rstrip("/"), detail=True)
        except FileNotFoundError:
            return {}
        found = {entry["name"].rpartition("/")[2]: entry["size"] for entry in entries}
        found.pop("", None)  # the marker that consoles leave for an empty folder
        return found

    @retrying
    @_as_os_error()
    def delete_many(self, keys: Sequence[str]) -> None:
        urls = [f"{self.location}/{key}" for key in keys]
        # rm needs one request for them all, but takes [ ] * ? in a name for a glob.
        if len(urls) > 1 and not any(map(glob.has_magic, urls)):
            with suppress(FileNotFoundError):
                self._fs.rm(urls)
                return
        for url in urls:
            with suppress(FileNotFoundError):
                self._fs.rm_file(url)

    def delete_tree(self, prefix: str) -> None:
        self.delete_many(self.keys(prefix))


def open_folder(out: str | os.PathLike[str]) -> StorageBackend:
    """The folder at a path or an fsspec URL. Nothing is created."""
    text = os.fspath(out).removeprefix("file://")
    if url := _URL.match(text):
        return RemoteFolder(text, url[1])
    if not text:
        raise InputError("The output folder's name is empty. Name one, such as --out results.")
    return LocalFolder(Path(os.path.expanduser(text)).absolute())  # noqa: PTH111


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

"""Whatever befalls the cache of machine code, it costs only time."""

import errno
import shutil
from pathlib import Path

import numba
import pytest

from tvsolve._engine.kernel import jit


def halve(x):
    return x / 2 if x > 0 else x // 2


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def is_loaded(value=-3, answer=-2):
    """Whether a fresh copy of the function, as in a new process, is spared its compiling."""
    function = jit(halve)
    assert function(value) == answer
    return bool(function.stats.cache_hits)


def test_code_is_kept_and_damaged_code_is_replaced(cache):
    assert [is_loaded(), is_loaded()] == [False, True]
    (file,) = cache.rglob("*.nbc")
    whole = file.read_bytes()
    for damaged in (b"", whole[:-9], whole[:500] + bytes(500) + whole[1000:]):
        file.write_bytes(damaged)
        assert [is_loaded(), is_loaded()] == [False, True]


def test_workers_that_save_at_once_keep_their_own_code(cache):
    """Each finds the cache empty, and writes. The files of either may be the last to land."""
    is_loaded(-3, -2)
    first = {file: file.read_bytes() for file in cache.rglob("*.nb?")}
    for file in first:
        file.unlink()
    is_loaded(-3.5, -2.0)
    for file, data in first.items():
        file.write_bytes(data)
    assert is_loaded(-3, -2) and is_loaded(-3.5, -2.0)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES, errno.EIO])
def test_a_cache_that_cannot_be_written_is_done_without(cache, monkeypatch, code):
    def refuse(path, data):
        path.touch()
        raise OSError(code, "scripted")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert [is_loaded(), is_loaded()] == [False, False]
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_a_cache_whose_folder_is_lost_or_never_found_is_done_without(cache, monkeypatch):
    function = jit(halve)
    (folder,) = cache.iterdir()
    shutil.rmtree(folder)
    folder.touch()
    assert function(3) == 1.5
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert not is_loaded()

"""A stale writer changes nothing, and a done mark never reaches the disk before its solve."""

import os
import re
from pathlib import Path

import pytest

from sweep.support import assert_certified, grid
from tvsweep._core.errors import SupersededError
from tvsweep._store.backend import LocalFolder, open_folder
from tvsweep._store.claims import claimed
from tvsweep._store.lock import locked

CHAIN = "stripes-0123456789ab"


@pytest.fixture(params=["disk", "object store"])
def folder(request, tmp_path):
    return open_folder(tmp_path if request.param == "disk" else f"memory:/{tmp_path.as_posix()}")


def test_a_writer_that_was_taken_over_is_shut_out(folder):
    with claimed(folder, CHAIN) as stale:
        stale.put("a/b", b"old")
        with claimed(folder, CHAIN) as successor:
            successor.put("a/b", b"new")
        for change in (lambda: stale.put("a/b", b"late"), lambda: stale.delete_tree("a")):
            with pytest.raises(SupersededError):
                change()
    assert folder.get("a/b") == b"new"


def test_parts_are_written_side_by_side_until_the_whole_is_claimed(folder):
    with claimed(folder, CHAIN, "0.1") as one, claimed(folder, CHAIN, "0.2") as other:
        one.put("one", b"1")
        other.put("other", b"2")
        with claimed(folder, CHAIN), pytest.raises(SupersededError):
            one.put("one", b"late")
    assert folder.get_many(["one", "other"]) == {"one": b"1", "other": b"2"}


def test_a_stale_task_does_not_shut_out_its_successor(folder):
    with claimed(folder, CHAIN) as successor:
        with pytest.raises(SupersededError), claimed(folder, CHAIN, is_current=lambda: False):
            pass
        successor.put("a", b"new")
    assert folder.get("a") == b"new"


def test_a_new_run_shuts_out_the_workers_of_the_last(folder):
    with claimed(folder, CHAIN) as stale, locked(folder), pytest.raises(SupersededError):
        stale.put("a", b"late")


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="names a descriptor by /proc")
@pytest.mark.parametrize("packed", [False, True])
def test_all_that_a_mark_vouches_for_is_synced_before_it(sweep, monkeypatch, packed):
    synced, at_risk, marks = set(), {}, []
    real_fsync, real_publish = os.fsync, LocalFolder._publish

    def fsync(descriptor):
        path = str(Path(f"/proc/self/fd/{descriptor}").readlink())
        real_fsync(descriptor)
        synced.add(path)
        for key in [key for key, folder in at_risk.items() if folder == path]:
            del at_risk[key]

    def publish(folder, staged, key):
        if re.search(r"/(done|records)/c\.", key):
            marks.append((staged in synced, list(at_risk)))
        elif re.search(r"/chains/.*/c\.", key):  # safe once its data and then its folder are synced
            at_risk[key] = str(Path(folder.location, key).parent) if staged in synced else None
        return real_publish(folder, staged, key)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(LocalFolder, "_publish", publish)
    assert_certified(sweep("stripes:200", grid([0.05, 0.2]), f"store.packed={packed}"))
    assert marks and all(mark == (True, []) for mark in marks)

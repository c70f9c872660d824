"""One driver to a store."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import tvsweep
from sweep.support import PATIENCE, grid
from tvsweep._store import lock
from tvsweep._store.backend import open_folder


def lease_from_afar(beat):
    lease = {"host": "node7", "machine": "other", "pid": 1, "started": 0, "beat": beat}
    return json.dumps(lease).encode()


def test_a_silent_lease_from_another_machine_is_taken_over(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.2)
    open_folder(tmp_path / "out").put(".tvsweep/locks/old", lease_from_afar(0))
    assert sweep("stripes:8", grid([0.1])).solved == 1
    assert not list((tmp_path / "out/.tvsweep/locks").iterdir())


def test_a_beating_lease_from_another_machine_is_respected(sweep, tmp_path, monkeypatch):
    folder, beats, real_sleep = open_folder(tmp_path / "out"), iter(range(99)), lock.time.sleep

    class Clock:
        time, monotonic = lock.time.time, lock.time.monotonic

        def sleep(_):
            folder.put(".tvsweep/locks/live", lease_from_afar(next(beats)))
            real_sleep(0.01)

    Clock.sleep(0)
    monkeypatch.setattr(lock, "time", Clock)
    with pytest.raises(tvsweep.InputError, match="process 1 on node7"):
        sweep("stripes:8", grid([0.1]))


def test_of_drivers_that_start_together_never_two_get_in(tmp_path):
    start, decided = threading.Barrier(4), threading.Barrier(4)

    def contend(_):
        start.wait(PATIENCE)
        try:
            with lock.locked(open_folder(tmp_path)):
                decided.wait(PATIENCE)
                return True
        except tvsweep.InputError:
            decided.wait(PATIENCE)
            return False

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(contend, range(4))) <= 1
    with lock.locked(open_folder(tmp_path)) as token:
        assert lock.is_held(open_folder(tmp_path), token)


def test_a_run_that_has_lost_the_store_stops_writing(sweep, tmp_path, monkeypatch):
    import tvsolve

    real = tvsolve.scored_path

    def evicted(*args, **options):
        open_folder(tmp_path / "out").delete_tree(".tvsweep/locks")
        return real(*args, **options)

    monkeypatch.setattr(tvsolve, "scored_path", evicted)
    with pytest.raises(OSError, match="taken over"):
        sweep("stripes:8", grid([0.1]))
    assert tvsweep.table(tmp_path / "out").empty

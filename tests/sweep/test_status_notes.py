"""The status of a large store comes from notes, and is what reading every chain would give."""

import os
import shutil

import numpy as np
import pytest

import tvsweep
from sweep.support import grid
from tvsweep._store import Store, chain_state

SEEDS = 5
WORDS = (["stripes:8"], grid([0.02, 0.05, 0.1]), "degrade=gaussian", f"seed=range({SEEDS})")


@pytest.fixture
def status(cli, monkeypatch):
    """Makes a few chains count as many. Gives a status, and the number of chains that it read."""
    monkeypatch.setattr("tvsweep._store.notes._FEWEST_NOTES", 1)
    monkeypatch.setattr("tvsweep._store.notes._SETTLING_SECONDS", -1)
    for module in ("health", "status"):
        monkeypatch.setattr(f"tvsweep._results.{module}.ROWS", 1)
    names, read = set(), chain_state.read_metadata
    monkeypatch.setattr(chain_state, "read_metadata", lambda f, n: names.add(n) or read(f, n))

    def ask(out):
        names.clear()
        text, count = cli("status", out)[1], len(names)
        with monkeypatch.context() as patch:
            patch.setattr("tvsweep._results.status._needs_mention", lambda chain: True)
            patch.setattr("tvsweep._store.notes._FEWEST_NOTES", 10**9)
            assert text == cli("status", out)[1]
        return text, count

    return ask


def overwrite_unseen(path):
    """Zero a file in place, with its size and its time of modification as they were."""
    before = path.stat()
    path.write_bytes(bytes(before.st_size))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


HARMS = {
    "a lost chain": shutil.rmtree,
    "a lost picture": lambda chain: next(chain.glob("u/c.*")).unlink(),
    "a picture cut short": lambda chain: os.truncate(next(chain.glob("u/c.*")), 9),
    "spoilt records": lambda chain: overwrite_unseen(next(chain.glob("[er]*[ys]/c.0*"))),
    "spoilt attributes": lambda chain: overwrite_unseen(chain / "zarr.json"),
}


@pytest.mark.parametrize("packed", ["true", "false"])
def test_each_harm_to_a_noted_chain_is_seen(status, sweep, tmp_path, packed):
    out = sweep(WORDS[0], *WORDS[1:3], f"seed=range({len(HARMS) + 1})", f"store.packed={packed}")
    text, read = status(out)
    assert read == 1 and "18 solves stored; 6 chains: 6 finished" in text
    for name, harm in zip(Store.open(out).names()[1:], HARMS.values(), strict=True):
        harm(tmp_path / "out/results.zarr/chains" / name)
        before, text = text, status(out)[0]
        assert text != before and "Run the same command again" in text


def test_a_new_choice_and_a_new_reference_are_seen(status, sweep, cli):
    out = sweep(*WORDS, "select=corr_min")
    assert "selected nothing for 5 chains" in status(out)[0]
    assert cli("select", out, "--lam", "0.05", "--only", "seed=3")[0] == 0
    assert "selected nothing for 4 chains" in status(out)[0]
    for level in (0.5, 1):
        seeds = WORDS[3] if level < 1 else "seed=0"
        sweep(*WORDS[:3], seeds, references={"stripes:8": level * tvsweep.sample("stripes:8")})
    assert "4 chains with blank scores" in status(out)[0]


def test_chains_whose_kernel_has_changed_are_left_out(status, sweep, tmp_path):
    kernel = tmp_path / "kernel.npy"
    for middle, seeds in ((2, WORDS[3]), (6, "seed=0")):
        np.save(kernel, np.array([[1, middle, 1]]) / (middle + 2))
        out = sweep(*WORDS[:3], seeds, f"model.blur={kernel}")
    assert "Not shown: 5 chains" in status(out)[0]


def test_damaged_notes_are_made_again_but_not_of_young_files(status, sweep, tmp_path, monkeypatch):
    out = sweep(*WORDS)
    (tmp_path / "out/.tvsweep/status").write_bytes(b"damaged")
    assert [status(out)[1] for _ in range(2)] == [SEEDS, 1]
    monkeypatch.setattr("tvsweep._store.notes._SETTLING_SECONDS", 3600)
    assert [status(out)[1] for _ in range(2)] == [SEEDS, SEEDS]

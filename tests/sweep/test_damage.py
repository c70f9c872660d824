"""Files that are damaged, and writes that are cut off, are never read as data."""

import errno
import itertools
import re
import shutil
import threading
from contextlib import suppress

import numpy as np
import pytest

import tvsweep
from sweep.support import LAMS, assert_agree, assert_certified, chain_folder, grid, only_chain
from tvsweep._cluster.plugin_bundle import packed
from tvsweep._planning import make_plan
from tvsweep._run.currency import updated_record
from tvsweep._run.inputs import InputWriter
from tvsweep._run.pending_work import find_pending, jobs_of
from tvsweep._run.task import perform
from tvsweep._run.work import Task
from tvsweep._store import Store
from tvsweep._store.backend import LocalFolder

NOISY = ("stripes:12", grid(), "degrade=gaussian")
DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_picture_is_refused_and_alone_recomputed(sweep, cli, tmp_path, damage):
    out = sweep(*NOISY)
    shutil.copytree(out, tmp_path / "before")
    DAMAGE[damage](chain_folder(out) / "u/c.3.0.0")
    with pytest.raises(OSError, match=r"u/c\.3\.0\.0"):
        only_chain(out)["v"].load()
    assert ("DAMAGED" in cli("status", out.out)[1]) == (damage != "zeroed")
    assert sweep(*NOISY).solved == 1
    assert_agree(out, tmp_path / "before")


@pytest.mark.parametrize("damage", ["missing", "truncated"])
@pytest.mark.parametrize(
    ("pattern", "recomputed"),
    [
        ("chains/*/energy/c.0", len(LAMS)),
        ("chains/*/history_gap/c.0.0", len(LAMS)),
        ("chains/*/done/c.0", len(LAMS)),
        ("chains/*/lam/c.0", len(LAMS)),
        ("chains/*/zarr.json", 0),
        ("chains/*/u/zarr.json", 0),
        ("inputs/*/f/c.0.0", 0),
        ("zarr.json", 0),
    ],
)
def test_any_other_damaged_file_is_mended(sweep, tmp_path, pattern, recomputed, damage):
    out = sweep(*NOISY)
    shutil.copytree(out, tmp_path / "before")
    paths = list((tmp_path / "out/results.zarr").glob(pattern))
    for path in paths:
        DAMAGE[damage](path)
    if pattern != "zarr.json":
        assert tvsweep.table(out).energy.notna().all()
    assert sweep(*NOISY).solved == recomputed
    assert paths and all(path.stat().st_size for path in paths)
    assert_agree(out, tmp_path / "before")
    np.testing.assert_array_equal(only_chain(out)["f"], only_chain(tmp_path / "before")["f"])


def test_a_picture_that_fails_in_the_background_is_not_vouched_for(sweep, monkeypatch):
    real_publish = LocalFolder._publish

    def publish(folder, staged, key):
        if key.endswith("/u/c.3.0.0"):
            raise OSError(errno.EIO, "bad sector")
        return real_publish(folder, staged, key)

    monkeypatch.setattr("tvsweep._store.writer._SMALL_BYTES", 0)
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="bad sector"):
        patch.setattr(LocalFolder, "_publish", publish)
        out = sweep(*NOISY, "cluster.workers=1")
    chain = only_chain(out)
    assert LAMS[3] not in chain["lam"] and chain.sizes["lam"] >= 3
    assert chain["u"].notnull().all()
    assert sweep(*NOISY).solved == len(LAMS) - chain.sizes["lam"]
    assert only_chain(out)["u"].notnull().all()


def fill_disk_after(patch, allowed):
    writes, real_publish = itertools.count(), LocalFolder._publish

    def publish(folder, staged, key):
        if "locks" not in key and next(writes) >= allowed:
            raise OSError(errno.ENOSPC, "full")
        return real_publish(folder, staged, key)

    patch.setattr(LocalFolder, "_publish", publish)


def work(out, overrides, *, cut, **options):
    """One chain's tasks as a worker does them, without a cluster."""
    plan, store = make_plan("stripes:8", overrides, **options), Store.open(out)
    with store.locked(), packed(plan, []) as bundle:
        for job in find_pending(jobs_of(plan, store, updated_record(store, plan)), store).jobs:
            InputWriter(store, plan).provide(job)
            if cut:
                missing = perform(Task(job, bundle, "prepare"), print).missing
                for lams in (missing[1:], missing[:1]):
                    perform(Task(job, bundle, "segment", lams), print)
            assert perform(Task(job, bundle), print).error is None


@pytest.mark.parametrize("layout", ["plain", "packed", "packed from loose files"])
@pytest.mark.parametrize("cut", [False, True])
def test_writing_may_stop_at_any_file(sweep, tmp_path, monkeypatch, cut, layout):
    """Growing and tightening at once rewrites every kind of file."""
    is_packed = layout != "plain"
    if "loose" in layout:
        monkeypatch.setattr("tvsweep._store.packed._REWRITTEN_BYTES", 0)
    rough = ("solver.tol=0.05", f"store.packed={is_packed}")
    first = sweep("stripes:8", grid([0.05, 0.2]), *rough, out=tmp_path / "first")
    asked = [grid([0.05, 0.1, 0.2])]
    wanted = tvsweep.table(sweep("stripes:8", *asked, out=tmp_path / "reference"))
    # Of the eighty or so writes of format 1, the two kinds of run take different thirds.
    for allowed in itertools.count() if is_packed else itertools.count(int(cut), 3):
        out = shutil.copytree(first, tmp_path / str(allowed))
        with monkeypatch.context() as patch:
            fill_disk_after(patch, allowed)
            try:
                work(out, asked, cut=cut)
                break
            except OSError:
                pass
        rows = tvsweep.table(out)
        np.testing.assert_allclose(rows.gap, 1 - rows.lower_bound / rows.energy, atol=1e-12)
        assert (rows.gap <= rows.tol).all()
        assert_certified(out)
        work(out, asked, cut=False)
        assert_certified(out)
        rows = tvsweep.table(out)
        np.testing.assert_allclose(rows.energy, wanted.energy, rtol=1.01e-4)
        (chain,) = Store.open(out).chains()
        assert chain.metadata.state == "finished" and not chain.is_damaged()
    assert allowed > (8 if is_packed else 50)


def test_scoring_may_stop_at_any_file(sweep, tmp_path, monkeypatch):
    """A change of reference is cut off, and then taken back."""
    clean, asked = tvsweep.sample("stripes:8"), [grid([0.05, 0.2])]
    old, new = (
        {"references": {"stripes:8": image}, "metrics": {"mae": lambda u, f, c: abs(u - c).mean()}}
        for image in (clean / 2, clean / 3)
    )
    first = sweep("stripes:8", *asked, **old, out=tmp_path / "first")
    scores = tvsweep.table(first)[["psnr", "mae"]]
    for allowed in itertools.count():
        out = shutil.copytree(first, tmp_path / str(allowed))
        with monkeypatch.context() as patch:
            fill_disk_after(patch, allowed)
            with suppress(OSError):
                work(out, asked, cut=False, **new)
                break
        work(out, asked, cut=False, **old)
        np.testing.assert_allclose(tvsweep.table(out)[["psnr", "mae"]], scores, rtol=1e-5)
    assert allowed > 10


@pytest.mark.parametrize("code", [errno.ESTALE, errno.EIO, errno.EACCES])
def test_a_passing_error_is_waited_out_and_a_lasting_one_is_raised(sweep, monkeypatch, code):
    failed, is_lasting = set(), False

    def flaky(path, mode, **options):
        """Each file fails when it is first read, and each thread at every other write."""
        key = path if mode == "rb" else threading.get_ident()
        if is_lasting or key not in failed:
            failed.add(key)
            raise OSError(code, "scripted")
        failed.discard(threading.get_ident())
        return open(path, mode, **options)  # noqa: PTH123

    def flaky_but_for_groups(path, mode, **options):
        in_a_new_group = mode == "wb" and not re.search("/[0-9a-f]{32}$", path)
        return (open if in_a_new_group else flaky)(path, mode, **options)

    monkeypatch.setattr("tvsweep._store.disk._PAUSES", (0, 0, 0))
    monkeypatch.setattr("tvsweep._store.backend.open", flaky_but_for_groups, raising=False)
    out = sweep("stripes:8", grid([0.05, 0.2]))
    assert (out.solved, out.failures) == (2, {}) and len(failed) > 20
    is_lasting = True
    with pytest.raises(OSError, match="scripted"):
        tvsweep.table(out)

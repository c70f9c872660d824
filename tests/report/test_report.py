"""What the report says without its script, and its bounds."""

import copy
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import tvsolve
import tvsweep
from report.support import LAMS, noise, page_data, words
from tvsweep._cli import main
from tvsweep._report.build import build_report
from tvsweep._report.coding import by_importance
from tvsweep._report.framing import Tile, frame
from tvsweep._results.display import Display, lay_out
from tvsweep._store import Store


def report_of(out, *arguments):
    assert main(["report", str(out), *arguments]) == 0
    return (out / "report.html").read_bytes()


def test_a_run_leaves_the_report_that_the_command_rebuilds(noisy, tmp_path):
    out = shutil.copytree(noisy, tmp_path / noisy.name)
    left = (out / "report.html").read_bytes()
    (out / "report.html").unlink()
    assert report_of(out) == left
    assert words(left, "alerts") == ""
    assert "Left out" not in words(left)


def test_failures_and_unconverged_solves_stand_above_the_table(quick, monkeypatch):
    real = tvsolve.scored_path

    def failing(f, *arguments, **options):
        if f.shape == (9, 9):
            raise MemoryError("no <room>")
        return real(f, *arguments, **options)

    monkeypatch.setattr(tvsolve, "scored_path", failing)
    images = {"doomed": noise(9, 9), "slow": "camera:24"}
    with pytest.warns(RuntimeWarning, match="failed"):
        out = quick("solver.max_iter=2", "solver.tol=1e-5", images=images, report=True)
    page = (out / "report.html").read_bytes()
    alerts = words(page, "alerts")
    assert alerts.startswith("1 chain failed.")
    assert re.search(r"doomed, gaussian sigma=0.05, rof ?: .*no <room>.*Traceback", alerts)
    assert (~tvsweep.table(out).converged).sum() == 5
    assert "5 solves did not converge." in alerts
    assert "unconverged here (5/5)" in words(page)


def test_a_sweep_that_is_still_running(quick, monkeypatch, tmp_path):
    real, pages = tvsolve.scored_path, []

    def watched(*arguments, **options):
        for solve in real(*arguments, **options):
            pages.append(build_report(Store.open(tmp_path / "out")))
            yield solve

    monkeypatch.setattr(tvsolve, "scored_path", watched)
    monkeypatch.setattr("tvsweep._run.solver._LONGEST_SAVE_SECONDS", 0)
    monkeypatch.setattr("tvsweep._run.solver._SAVE_SECONDS", 0)
    quick("cluster.workers=1", "seed=0,1")
    first, later = pages[0], pages[3]
    assert "incomplete: 2 chains to finish" in words(first, "alerts")
    assert page_data(first)["cases"] == []
    assert "3 of 5" in words(later, "alerts")
    assert "not started" in words(later, "alerts")
    [case] = page_data(later)["cases"]
    assert sorted(case["chains"][0]["frames"]) == ["0", "1", "2"]


def test_damage_is_named_and_never_shown(quick):
    out = quick("seed=0,1,2")
    corrupt, cut, lost = sorted((out / "results.zarr/chains").glob("camera*"))
    chunk = corrupt / "u/c.1.0.0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    (cut / "u/c.4.0.0").unlink()
    (lost / "zarr.json").write_text("")
    page = report_of(out)
    assert "2 chains damaged." in words(page, "alerts")
    assert f"{lost.name} : cannot be read" in words(page, "alerts")
    assert "2 pictures could not be read" in words(page)
    frames = {
        c["name"]: set(c["frames"]) for case in page_data(page)["cases"] for c in case["chains"]
    }
    assert frames == {corrupt.name: set("0234"), cut.name: set("0123")}


def test_a_rule_that_finds_nothing_is_not_passed_off_as_a_choice(quick):
    page = report_of(quick("select=corr_min", "lam.values=[0.01,0.02]"))
    assert "No λ was selected for 1 chain." in words(page)
    assert "rof none corr_min" in words(page)
    assert page_data(page)["cases"][0]["chains"][0]["selected"] is None


def test_thousands_of_chains_fit_and_say_what_is_left_out(quick):
    store = Store.open(quick(images=noise(200, 200)))
    [original] = store.chains()
    chains = []
    for number in range(3000):
        chain = copy.copy(original)
        chain.name, chain.image = f"chain-{number}", f"{'é<' * 100} frame{number}"
        chains.append(chain)
    chains[-1].metadata = replace(original.metadata, state="failed", error="the last one broke")
    for megabytes, rows in ((15, 2000), (4, 533)):
        page = build_report(store, chains, megabytes=megabytes)
        assert 0.5e6 * megabytes < len(page) <= 1e6 * megabytes
        names = re.findall(rb'data-chain="chain-(\d+)"', page)
        assert list(map(int, names)) == [*range(rows - 1), 2999]
        assert "the last one broke" in words(page, "alerts")
        held = [chain for case in page_data(page)["cases"] for chain in case["chains"]]
        pictures = sum(len(chain["frames"]) for chain in held)
        assert f"lists {rows:,} of 3,000 chains" in words(page)
        assert f"Curves are here for {len(held):,} of 3,000" in words(page)
        assert f"Pictures are here for {pictures:,} of the 15,000" in words(page)
        assert all(str(c["selected"]) in c["frames"] for c in held if c["frames"])


def test_the_demo_is_whole_and_under_15_megabytes(tmp_path):
    overrides = ["experiment=demo", "cluster=threads", "tracking=none"]
    tvsweep.run(overrides=overrides, out=tmp_path, quiet=True)
    page = (tmp_path / "report.html").read_bytes()
    chains = [chain for case in page_data(page)["cases"] for chain in case["chains"]]
    assert len(page) < 15e6
    assert len(chains) == tvsweep.table(tmp_path).chain.nunique()
    assert all(len(chain["frames"]) >= 10 for chain in chains)
    assert len({chain["variant"] for chain in chains}) == 2
    assert all(chain["selected"] is not None for chain in chains)
    assert (words(page, "alerts"), " – " in words(page)) == ("", False)


def test_only_and_out(noisy, tmp_path):
    target = tmp_path / "new folder" / "part.html"
    filters = ["--only", "image=g*,absent", "--only", "model.alpha=2e-2"]
    assert main(["report", str(noisy), *filters, "--out", str(target)]) == 0
    [case] = page_data(target.read_bytes())["cases"]
    assert (case["name"][:4], [chain["variant"] for chain in case["chains"]]) == ("grey", ["tv_l1"])
    assert "Of 4 chains, only those with" in words(target.read_bytes())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "grey"], "--only image=grey"),
        (["--only", "modle=rof"], "Did you mean model?"),
        (["--only", "model=osv"], "Choose from: rof, tv_l1"),
        (["--size", "1"], "4 MB or more"),
        (["--size", "nan"], "4 MB or more"),
        (["--out", "photo.png"], "page.html"),
    ],
)
def test_bad_arguments(noisy, capsys, arguments, message):
    assert main(["report", str(noisy), *arguments]) == 2
    assert message in capsys.readouterr().err


def test_a_store_behind_a_url(quick):
    import fsspec

    files = fsspec.filesystem("memory")
    files.put(str(quick()), "/reported", recursive=True)
    try:
        assert main(["report", "memory://reported"]) == 0
        [case] = page_data(files.cat_file("/reported/report.html"))["cases"]
    finally:
        files.rm("/reported", recursive=True)
    assert len(case["chains"][0]["frames"]) == len(LAMS)


@pytest.mark.parametrize("count", [1, 2, 3, 50])
def test_pictures_are_taken_from_the_selection_outward(count):
    available, centre = list(range(0, 2 * count, 2)), 2 * (3 * count // 4)
    order = list(by_importance(available, centre, None))
    assert sorted(order) == available
    assert order[0] == centre
    assert {available[0], available[-1]} <= set(order[:3])


@pytest.mark.parametrize("shape", [(900, 1300, 3), (1, 50_000), (30_000, 3), (301, 299)])
def test_a_framing_keeps_to_its_pixels_and_to_the_image(shape):
    image = noise(*shape)
    sides = dict(zip("yx", shape, strict=False))
    display = Display(sides, image[0, 0].size, lay_out(sides, None), 0, 1, has_missing=False)
    framing = frame(display, image, 200**2, v_is_noise=False)
    assert sum(tile.height * tile.width for tile in framing.tiles) <= 200**2
    assert max(max(tile.height, tile.width) for tile in framing.tiles) <= 4096
    window = framing.tiles[-1]
    real = np.atleast_3d(image)[window.top :, window.left :][: window.height, : window.width]
    tail = framing.levels(framing.values(image))[-real.size :]
    assert np.array_equal(tail, np.rint(255 * np.moveaxis(real, 2, 0)).ravel())


def test_a_reduced_tile_holds_block_means():
    image = noise(7, 10, 3)
    expected = [
        [
            [image[2 * y : 2 * y + 2, 3 * x : 3 * x + 3, c].mean() for x in range(3)]
            for y in range(3)
        ]
        for c in range(3)
    ]
    np.testing.assert_allclose(Tile(0, 0, 3, 3, down=2, across=3).cut(image), expected, rtol=1e-6)


def test_a_model_without_a_gap_shows_its_change_and_what_it_skipped(quick):
    out = quick("model=cb_rof", "lam.values=[0.02]", images=["chelsea:12", "camera:12"])
    page = report_of(out)
    [case] = page_data(page)["cases"]
    assert "gap" not in case["chains"][0]["curves"]["names"]
    assert case["chains"][0]["histories"]["names"] == ["solve", "iteration", "seconds", "change"]
    assert "Skipped 1 combination. cb_rof" in words(page)

"""What a sweep stores, read back with and without tvsweep."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import tvsolve
import tvsweep
from sweep.support import LAMS, chain_folder, grid, only_chain
from tvsweep._core.metadata import METRIC_COLUMNS


def plain_tree(out):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_datatree(f"{out.out}/results.zarr", engine="zarr", consolidated=False).load()


def test_a_step_edge_is_stored_as_its_closed_form(sweep):
    edge = np.repeat([[0.0, 1.0]] * 3, 4, axis=1)
    out = sweep({"edge": edge}, grid([0.2, 0.4]), "solver.tol=1e-10")
    (chain,) = plain_tree(out)["chains"].values()
    assert chain["u"].dims == ("lam", "y", "x")
    assert chain["u"].dtype == np.float64
    for lam in (0.2, 0.4):
        expected = edge + (1 - 2 * edge) * lam / 4
        np.testing.assert_allclose(chain["u"].sel(lam=lam), expected, atol=2e-5)
        assert chain["energy"].sel(lam=lam) == pytest.approx(3 * (1 - lam / 4), rel=1e-9)
    assert (chain.attrs["image"], chain.attrs["model"]) == ("edge", "rof")


@pytest.mark.parametrize("image", ["stripes:12x17", "mosaic:9x11"])
def test_every_reader_gives_what_the_solver_gave(sweep, solves, image):
    out = sweep(image, grid(), "degrade=gaussian", "cluster.workers=1")
    tree, ours, rows = plain_tree(out), only_chain(out), tvsweep.table(out)
    (plain,) = tree["chains"].values()
    assert tree.attrs["format_version"] == 1
    assert {"numpy", "tvsweep"} <= set(tree.attrs["versions"])
    assert "v" not in plain
    for chain in (plain, ours):
        np.testing.assert_array_equal(chain["u"], np.float32([r.u for r in solves]))
        assert list(chain["device"].values) == ["cpu"] * len(LAMS)
        for index, result in enumerate(solves):
            stored = chain["history_gap"][index].dropna("check")
            np.testing.assert_array_equal(stored, result.history["gap"])
    for name in ("lam", "energy", "gap", "converged", "iterations", "seconds"):
        expected = [getattr(result, name) for result in solves]
        assert list(rows[name]) == list(plain[name].values) == list(ours[name].values) == expected
    np.testing.assert_allclose(ours["v"], [r.v for r in solves], atol=1e-6)
    clean = tree["inputs"][plain.attrs["source"]]["f"].values
    errors = [np.mean((r.u - clean) ** 2) for r in solves]
    np.testing.assert_allclose(rows.psnr, -10 * np.log10(errors), atol=1e-3)


def test_the_format_holds_every_metric():
    assert {"lam", *METRIC_COLUMNS} == set(tvsolve.METRICS)


def test_inputs_are_stored_once_and_swept_parameters_are_columns(sweep):
    overrides = ("degrade=gaussian", "degrade.sigma=0.05,0.1", "solver.max_iter=5,500")
    out = sweep("stripes:12", grid([0.1]), *overrides)
    assert len(plain_tree(out)["inputs"]) == 3
    pairs = tvsweep.table(out)[["degrade.sigma", "solver.max_iter"]].to_numpy().tolist()
    assert sorted(pairs) == [[0.05, 5], [0.05, 500], [0.1, 5], [0.1, 500]]


def test_v_is_rebuilt_through_the_blur(sweep):
    out = sweep("stripes:12", grid([0.01]), "degrade=blur", "solver.tol=0.01")
    chain = only_chain(out).isel(lam=0)
    blurred = ndimage.convolve(chain["u"].values, chain.attrs["params"]["blur"], mode="reflect")
    np.testing.assert_allclose(chain["v"], chain["f"] - blurred, atol=1e-6)


@pytest.mark.parametrize(("model", "picture"), [("a2bc", "v"), ("phi_dual", "w")])
def test_what_does_not_follow_from_u_is_stored(sweep, solves, model, picture):
    out = sweep("stripes:12", f"model={model}", "lam.num=2", "degrade=gaussian", "select=none")
    (plain,) = plain_tree(out)["chains"].values()
    expected = np.float32([getattr(result, picture) for result in solves])
    np.testing.assert_array_equal(plain[picture], expected)
    np.testing.assert_array_equal(only_chain(out)[picture], expected)
    assert tvsweep.table(out).psnr_w.notna().all() == (picture == "w")


def test_a_large_image_is_cut_into_bands(sweep, solves, monkeypatch):
    monkeypatch.setattr("tvsweep._store.chunks._BAND_BYTES", 4 * 5 * 11 * 3)
    out = sweep("mosaic:13x11", grid([0.1]))
    assert len(list((chain_folder(out) / "u").glob("c.*"))) == 3
    for chain in (*plain_tree(out)["chains"].values(), only_chain(out)):
        np.testing.assert_array_equal(chain["u"][0], solves[0].u)


def test_lazy_indexing_agrees_with_numpy(sweep):
    out = sweep("mosaic:9x11", grid())
    whole = only_chain(out)["v"].values
    picked = only_chain(out)["v"].isel(lam=[5, 1], y=3, x=[7, 0], channel=slice(None, None, -1))
    np.testing.assert_array_equal(picked, whole[[5, 1], 3][:, [7, 0], ::-1])
    assert only_chain(out)["u"].isel(lam=slice(0, 0)).values.shape == (0, 9, 11, 3)


def test_growth_past_one_chunk_keeps_each_picture_with_its_lam(sweep, solves):
    lams = np.linspace(0.01, 0.3, 70).round(6).tolist()
    early = only_chain(sweep("stripes:8", grid(lams[::2])))
    out = sweep("stripes:8", grid(lams))
    by_lam = {result.lam: result.u for result in solves}
    assert len(solves) == 70
    assert list(only_chain(out)["lam"].values) == lams
    for chain in (early, only_chain(out), *plain_tree(out)["chains"].values()):
        np.testing.assert_array_equal(chain["u"], [by_lam[lam] for lam in chain["lam"].values])


@pytest.mark.parametrize("name", ["é 図 a,b=(c)[d]%20#${x}", "results.zarr.old"])
def test_any_folder_name_will_do(sweep, tmp_path, name):
    sweep({"../../x\\y": np.eye(6)}, grid([0.1]), out=tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert len(tvsweep.table(tmp_path / name / "results.zarr")) == 1


@pytest.mark.parametrize("theirs", ["thesis.tex", "config.yaml", "results.zarr/zarr.json"])
def test_a_foreign_folder_is_left_alone(sweep, tmp_path, theirs):
    file = tmp_path / "out" / theirs
    file.parent.mkdir(parents=True)
    file.write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    with pytest.raises(tvsweep.InputError, match="not a sweep's"):
        sweep("stripes:8")
    with pytest.raises(tvsweep.InputError, match="is a file"):
        sweep("stripes:8", out=file)
    with pytest.raises(tvsweep.InputError, match="Cannot write"):
        sweep("stripes:8", out=file / "below")
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_a_newer_format_is_refused_by_name(sweep, tmp_path):
    out = sweep("stripes:8", grid([0.1]))
    root = tmp_path / "out/results.zarr/zarr.json"
    document = json.loads(root.read_text())
    document["attributes"]["format_version"] = 3
    root.write_text(json.dumps(document))
    for use in (tvsweep.open, tvsweep.table, lambda _: sweep("stripes:8")):
        with pytest.raises(tvsweep.InputError, match="format version 3"):
            use(out)


def test_results_beyond_the_disk_are_refused_and_leave_nothing(sweep, tmp_path, monkeypatch):
    import shutil

    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=30_000))
    with pytest.raises(tvsweep.InputError, match=r"store\.arrays=selected"):
        sweep("stripes:16", grid())
    assert not (tmp_path / "out").exists()
    assert sweep("stripes:16", grid(LAMS[:5])).solved == 5
    assert sweep("stripes:16", grid()).solved == 3  # what is stored is not counted again

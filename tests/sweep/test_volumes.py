"""Volumes, pages, missing pixels, weights and bounds, from the input to the store and back."""

import numpy as np
import pytest
import tifffile
import xarray as xr

import tvsolve
import tvsweep
from sweep.support import grid, only_chain

LAMS = [0.02, 0.1]
RANDOM = np.random.default_rng(0)
VOLUME = RANDOM.random((4, 6, 7), np.float32)
PICTURE = RANDOM.random((9, 8), np.float32)
SPACING = {"z": 2.0, "y": 0.5, "x": 0.5}
TIGHT = (grid(LAMS), "solver.tol=1e-8", "select=none")


def stored(out):
    tree = xr.open_datatree(f"{out.out}/results.zarr", engine="zarr", consolidated=False)
    (chain,) = tree["chains"].values()
    return chain


def assert_solves(chain, f, model="rof", **options):
    for lam in LAMS:
        direct = tvsolve.decompose(f, model, lam, tol=1e-8, **options)
        np.testing.assert_allclose(chain["u"].sel(lam=lam), direct.u, atol=2e-3)
        np.testing.assert_allclose(chain["v"].sel(lam=lam), direct.v, atol=2e-3)


def test_a_volume_is_stored_with_its_spacing_and_resumed(sweep):
    image = {"a": xr.DataArray(VOLUME, dims=("z", "y", "x"), attrs={"spacing": SPACING})}
    sweep(image, "image.volume=true", *TIGHT[1:], grid(LAMS[1:]))
    out = sweep(image, "image.volume=true", *TIGHT)
    assert (out.solved, out.reused) == (1, 1)
    for chain in (only_chain(out), stored(out)):
        assert chain["u"].dims == ("lam", "z", "y", "x")
        assert (list(chain["z"]), list(chain["x"][:2])) == ([0, 2, 4, 6], [0, 0.5])
    assert_solves(only_chain(out), VOLUME, axes="zyx", spacing=(2, 0.5, 0.5))


def test_a_degraded_volume_is_deblurred_and_scored_in_three_dimensions(sweep):
    words = ("degrade=blur_gaussian", "lam.values=[0.01]", "select=psnr")
    chain = only_chain(sweep("cells:12", *words))
    clean, u, f = tvsweep.sample("cells:12"), chain["u"].values[0], chain["f"].values
    assert chain["rmse"].item() == pytest.approx(np.sqrt(np.mean((u - clean) ** 2)), rel=1e-4)
    assert np.ndim(chain.attrs["params"]["blur"]) == 3
    assert chain["v_l2"].item() == pytest.approx(np.linalg.norm(chain["v"]), rel=1e-4)
    assert np.linalg.norm(chain["v"]) < np.linalg.norm(f - clean)


def test_pages_have_their_places_in_the_table(sweep, tmp_path):
    stack = RANDOM.random((2, 3, 6, 7), np.float32)
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TZYX"})
    with pytest.warns(UserWarning, match="image.volume"):
        out = sweep(tmp_path / "a.tif", grid(LAMS[:1]))
    chains, rows = tvsweep.open(out)["chains"], tvsweep.table(out)
    assert len(rows) == 6
    for row in rows.itertuples():
        np.testing.assert_array_equal(chains[row.chain]["f"], stack[row.t, row.z])


def test_a_picture_gains_no_variable(sweep):
    chain = stored(sweep({"a": PICTURE}, grid(LAMS)))
    assert list(chain.coords) == ["lam"] and chain["u"].dims == ("lam", "y", "x")
    assert "scored" not in chain and "axes" not in chain.attrs


@pytest.mark.filterwarnings("ignore:.*missing")
def test_missing_pixels_are_filled_in_u_and_nan_in_v(sweep):
    holed = PICTURE.copy()
    holed[2, 3] = holed[7, 1] = np.nan
    out = sweep({"a": holed}, *TIGHT)
    chain = only_chain(out)
    assert chain["u"].notnull().all() and (chain["v"].isnull() == np.isnan(holed)).all()
    direct = [tvsolve.decompose(holed, "rof", lam, tol=1e-8).energy for lam in LAMS]
    np.testing.assert_allclose(chain["energy"], direct, rtol=1e-6)
    assert sweep({"a": holed}, *TIGHT).solved == 0


def test_inpainting_is_scored_on_the_holes_too(sweep):
    chain = only_chain(sweep({"a": PICTURE}, "degrade=missing", grid(LAMS)))
    assert chain["f"].isnull().any()
    np.testing.assert_allclose(
        chain["rmse"], np.sqrt(((chain["u"] - PICTURE) ** 2).mean(("y", "x"))), rtol=1e-4
    )


def test_a_weight_and_bounds_reach_the_solver(sweep, tmp_path):
    weight = RANDOM.random(PICTURE.shape, np.float32)
    tifffile.imwrite(tmp_path / "weight.tif", weight)
    words = (*TIGHT, f"tv_weight={tmp_path / 'weight.tif'}", "bounds=[0.3,null]")
    out = sweep({"a": PICTURE}, *words)
    assert_solves(only_chain(out), PICTURE, tv_weight=weight, bounds=(0.3, None))
    assert sweep({"a": PICTURE}, *words).solved == 0
    tifffile.imwrite(tmp_path / "weight.tif", 1 - weight)
    assert sweep({"a": PICTURE}, *words).solved == len(LAMS)

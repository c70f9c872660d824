"""A store written by version 0.1.0 must open whole, and be reused, for ever.

tests/fixtures/format-1.zip is never regenerated. It holds three runs into one folder:
FIRST, then COLOUR, then GROWN; the first chain's λ are therefore stored out of order.
"""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tvsweep

EDGE = np.repeat([[0.0, 1.0]] * 3, 4, axis=1)
RAMP = np.linspace(0.1, 0.9, 60).reshape(4, 5, 3)
FIRST = ({"edge": EDGE}, "lam.values=[0.2,0.8]", "solver.tol=1e-9", "select=none")
COLOUR = ({"ramp": RAMP}, "model=a2bc,phi_dual", "lam.num=2", "degrade=gaussian", "select=psnr")
GROWN = (FIRST[0], "lam.values=[0.2,0.4,0.8]", *FIRST[2:])


@pytest.fixture
def out(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-1.zip") as archive:
        archive.extractall(tmp_path / "out")
    return tmp_path / "out"


def test_it_opens_whole(out, cli):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_datatree(out / "results.zarr", engine="zarr", consolidated=False).load()
    ours, rows = tvsweep.open(out).load(), tvsweep.table(out)
    assert rows.model.value_counts().to_dict() == {"rof": 3, "a2bc": 2, "phi_dual": 2}
    assert (rows.selected.sum(), len(ours["inputs"])) == (2, 3)
    for name, chain in ours["chains"].items():
        stored = plain["chains"][name].to_dataset().sortby("lam")
        for variable in set(stored) & set(chain.data_vars):
            np.testing.assert_array_equal(chain[variable], stored[variable])
        assert chain["v"].notnull().all()
    chains = {chain.attrs["model"]: chain for chain in ours["chains"].values()}
    for lam in (0.2, 0.4, 0.8):
        v = chains["rof"]["v"].sel(lam=lam)
        np.testing.assert_allclose(v, (2 * EDGE - 1) * lam / 4, atol=1e-4)
    assert chains["phi_dual"]["w"].shape == (2, *RAMP.shape)
    assert "7 solves stored; 3 chains: 3 finished" in cli("status", out)[1]


def test_its_solves_are_not_repeated(out, sweep):
    """This fails if a chain's identity changes."""
    assert sweep(FIRST[0], "lam.values=[0.1,0.2,0.4,0.8]", *FIRST[2:]).solved == 1

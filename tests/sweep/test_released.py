"""What released versions wrote into stores, or promised to plug-ins, and so must never move.

The digests and tests/fixtures/half-done.zip come from the release of format 2, and are never
regenerated. The zip has two runs of HALF_DONE that were cut short: `whole` after its second solve,
and `tiled` after the first round of its second solve.
"""

import json
import zipfile
from pathlib import Path

import pytest

import tvsolve.plugin
import tvsweep
from tvsweep._store import chunks

DIGESTS = [
    (
        "model=rof",
        "stripes_24-rof-2587128158cb",
        "2587128158cbfbed9454def1dde8ace3",
        "9be83cb898c7",
    ),
    (
        "model=tv_l1 model.alpha=0.01 degrade=gaussian seed=3",
        "stripes_24-gaussian-tv_l1-f72f83767b3f",
        "f72f83767b3f886144ef141ed9ed8c9c",
        "0941a0d40f19",
    ),
    (
        "model=rof degrade=blur_gaussian select=sure",
        "stripes_24-blur_gaussian-rof-69d041afeb54",
        "69d041afeb54fd1628dfca3f1d1f24fc",
        "8562e22327ac",
    ),
    (
        "model=huber bounds=[0,1] solver.tile=16",
        "stripes_24-huber-d1d0b66d98ec",
        "d1d0b66d98ec93c57163f191e66f076f",
        "19db734c03a9",
    ),
    (
        "model=rtv model.sigma=2 image.crop=[16] store.packed=true",
        "stripes_24-rtv-11310cb5ac4b",
        "11310cb5ac4bc5f97b1e062b205b11cb",
        "e24407e1611f",
    ),
]
SOLVER_NAMES = """
    adapt adaptation advance begin carried carried_arrays ceiling check_cost cold_start divergence
    extrapolation features first_check gap_floor kind most_drift patience prepare round_steps
    rounding score step_rule warm_start widened
"""
HALF_DONE = ("stripes:24x40", "lam.values=[0.05,0.1,0.2]")


@pytest.mark.parametrize(("words", "name", "identity", "asked"), DIGESTS)
def test_the_digests_of_chains_and_requests(sweep, words, name, identity, asked):
    done = sweep("stripes:24", *words.split(), "lam.values=[0.1]")
    attrs = tvsweep.open(done)["chains"][name].attrs
    assert (attrs["identity"], attrs["request"]) == (identity, asked)


def test_the_attributes_of_the_public_solver(own_registry):
    seen = set()

    class Probe(tvsolve.model_info("rof")._model.methods["auto"]):
        def prepare(self, start):
            super().prepare(start)
            seen.update(vars(self))

    tvsolve.plugin.register(
        type(
            "Probed",
            (tvsolve.plugin.PointwiseModel,),
            {"name": "probed", "methods": {"auto": Probe}},
        )
    )
    tvsolve.decompose([[0.0, 1.0]], "probed", 0.1)
    assert set(SOLVER_NAMES.split()) <= set(dir(tvsolve.plugin.Solver))
    assert {
        "model",
        "problem",
        "lam",
        "f",
        "work",
        "state",
        "done",
        "step",
        "radius",
        "tuning",
        "warm",
        "tol",
    } <= seen


@pytest.fixture
def half_done(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/half-done.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_a_sweep_that_was_left_half_done_repeats_no_solve(sweep, half_done):
    before = tvsweep.table(half_done / "whole")
    done = sweep(*HALF_DONE, out=half_done / "whole")
    assert (done.solved, done.reused) == (1, 2)
    assert list(tvsweep.table(done).seconds[:2]) == list(before.seconds)


def test_a_solve_in_tiles_goes_on_from_its_checkpoint(sweep, half_done):
    (path,) = half_done.glob("tiled/.tvsweep/tiles/*/round")
    (first_round,) = json.loads(chunks.decompress(path.read_bytes()))["ledger"]["checks"]
    done = sweep(*HALF_DONE, "solver.tile=16", out=half_done / "tiled")
    assert (done.solved, done.reused) == (2, 1)
    (chain,) = tvsweep.open(done)["chains"].values()
    # A round that was done again would have another time.
    assert chain["history_seconds"].sel(lam=0.1)[0] == pytest.approx(first_round[1], rel=1e-6)

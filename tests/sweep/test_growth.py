"""Running into the same folder computes only what is new."""

import numpy as np
import pytest

import tvsweep
from sweep.support import LAMS, assert_agree, grid, only_chain


def test_more_images_seeds_and_lams_compute_only_themselves(sweep, solves, tmp_path):
    first = tvsweep.table(sweep(["stripes:12"], grid(LAMS[::2]), "degrade=gaussian"))
    everything = (["stripes:10", "stripes:12"], grid(), "degrade=gaussian", "seed=0,1")
    out = sweep(*everything)
    assert (out.solved, out.reused, len(solves)) == (28, 4, 32)
    rows = tvsweep.table(out)
    assert len(rows.merge(first, on=["chain", "lam", "seconds"])) == 4
    fresh = tvsweep.table(sweep(*everything, out=tmp_path / "fresh"))
    both = rows.merge(fresh, on=["image", "seed", "lam"])
    assert len(both) == 32
    np.testing.assert_allclose(both.energy_x, both.energy_y, rtol=1.01e-4)


def test_reordering_or_asking_for_less_computes_and_loses_nothing(sweep, solves):
    before = tvsweep.table(sweep(["stripes:10", "stripes:12"], grid()))
    solves.clear()
    assert sweep(["stripes:12", "stripes:10"], grid(LAMS[::-1]), "cluster.workers=1").reused == 16
    out = sweep("stripes:10", grid(LAMS[:2]), "solver.tol=0.01", "store.arrays=none")
    assert not solves
    assert tvsweep.table(out)[before.columns].equals(before)
    assert all(chain["u"].notnull().all() for chain in tvsweep.open(out)["chains"].values())


def test_a_finished_sweep_needs_no_cluster(sweep, tmp_path):
    sweep("stripes:10", grid())
    absent = f"cluster.scheduler_file={tmp_path / 'none.json'}"
    assert sweep("stripes:10", grid(), "cluster=existing", absent).reused == len(LAMS)


def test_the_stored_config_runs_the_same_sweep(sweep, tmp_path):
    out = sweep("stripes:10", grid(), "degrade=gaussian", "degrade.sigma=0.03,0.2", "seed=3")
    again = sweep((), config=tmp_path / "out/config.yaml")
    assert (again.solved, again.reused) == (0, out.solved)


def test_a_tighter_tolerance_refines_from_the_store(sweep, solves, monkeypatch):
    import tvsolve

    loose = only_chain(sweep("camera:24", grid(), "solver.tol=0.01")).load()
    starts, spy = [], tvsolve.scored_path
    monkeypatch.setattr(
        tvsolve, "scored_path", lambda *a, **k: starts.append(k["start"]) or spy(*a, **k)
    )
    out = sweep("camera:24", grid(), "solver.tol=1e-7", "cluster.workers=1")
    np.testing.assert_array_equal(starts, loose["u"])
    tight = only_chain(out)
    assert (tight["gap"] <= 1e-7).all()
    np.testing.assert_array_equal(tight["u"], [result.u for result in solves[len(LAMS) :]])
    assert sweep("camera:24", grid(), "solver.tol=1e-5").solved == 0


def test_unconverged_solves_go_on_only_when_allowed_more_steps(sweep, cli, tmp_path):
    out = sweep("camera:24", grid([0.1, 0.2]), "solver.max_iter=3")
    assert "2 solves did not converge" in cli("status", out.out)[1]
    assert sweep("camera:24", grid([0.1, 0.2]), "solver.max_iter=3", "select=none").solved == 0
    assert sweep("camera:24", grid([0.1, 0.2])).solved == 2
    assert_agree(out, sweep("camera:24", grid([0.1, 0.2]), out=tmp_path / "fresh"))


def test_other_pixels_under_an_old_name_are_kept_apart(sweep):
    old, new = np.eye(8), 0.5 * np.eye(8)
    sweep({"scan": old}, grid([0.1]))
    out = sweep({"scan": new}, grid([0.1]))
    assert out.solved == 1
    chains = {chain.attrs["image"]: chain for chain in tvsweep.open(out)["chains"].values()}
    assert set(tvsweep.table(out).image) == set(chains)
    np.testing.assert_array_equal(chains.pop("scan")["f"], new)
    ((name, superseded),) = chains.items()
    assert name.startswith("scan@")
    np.testing.assert_array_equal(superseded["f"], old)


def test_a_renamed_image_is_not_solved_again(sweep):
    sweep({"before": np.eye(8)}, grid([0.1]))
    out = sweep({"after": np.eye(8)}, grid([0.1]))
    assert (out.solved, list(tvsweep.table(out).image)) == (0, ["after"])
    assert len(tvsweep.open(out)["inputs"]) == 1


@pytest.mark.parametrize(("arrays", "kept"), [("none", 0), ("selected", 1)])
def test_pictures_left_out_are_computed_when_asked_for(sweep, tmp_path, arrays, kept):
    noisy = ("camera:24", grid(), "degrade=gaussian", "select=psnr")
    chain = only_chain(sweep(*noisy, f"store.arrays={arrays}"))
    assert len(list(tmp_path.glob("out/results.zarr/chains/*/u/c.*"))) == kept
    if kept:
        np.testing.assert_array_equal(chain["u"].notnull().all(("y", "x")), chain["selected"])
    assert sweep(*noisy, f"store.arrays={arrays}").solved == 0
    out = sweep(*noisy)
    assert out.solved == len(LAMS) - kept
    assert_agree(out, sweep(*noisy, out=tmp_path / "fresh"))


def test_a_report_is_written_again_only_if_it_would_differ(tmp_path):
    report = tmp_path / "report.html"

    def is_rewritten(*overrides, wanted=True):
        before = report.stat().st_mtime_ns if report.exists() else None
        settings = ["cluster=threads", "tracking=none", *overrides]
        tvsweep.run("stripes:10", settings, tmp_path, report=wanted, quiet=True)
        return report.stat().st_mtime_ns != before

    assert is_rewritten(grid(LAMS[:3]))
    assert not is_rewritten(grid(LAMS[:3]))
    assert not is_rewritten(grid(), wanted=False)
    assert is_rewritten(grid())
    report.write_text("damaged")
    assert is_rewritten(grid())
    assert is_rewritten(grid(LAMS[:2]))  # it shows the settings

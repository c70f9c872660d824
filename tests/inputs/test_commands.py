"""`tvsweep decompose` and `tvsweep models`."""

import os
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

import tvsolve
from tvsweep import sample
from tvsweep._cli import main

EDGE = np.repeat([[0, 1]], 4, axis=1).repeat(6, axis=0)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_step_edge_moves_by_lambda_over_its_width(dtype):
    white = np.iinfo(dtype).max
    imagecodecs.imwrite("é = 1.png", (EDGE * white).astype(dtype))
    out = Path("${x}, [50%] #1")
    assert (
        main(["decompose", "é = 1.png", "--lam", "0.4", "solver.tol=1e-7", "--out", str(out)]) == 0
    )
    u, v = (tifffile.imread(out / f"é_1_rof_{part}.tif") for part in "uv")
    np.testing.assert_allclose(u, 0.1 + 0.8 * EDGE, atol=1e-3)
    np.testing.assert_allclose(u + v, EDGE, atol=1e-6)
    shown = imagecodecs.imread(out / "é_1_rof_v.png")
    assert shown.dtype == dtype
    np.testing.assert_allclose(shown / white, 0.4 + 0.2 * EDGE, atol=3e-3)


def test_lambda_is_chosen_and_the_rule_is_named(capsys):
    assert main(["decompose", "stripes:64"]) == 0
    assert "Chosen by corr_min" in capsys.readouterr().out
    error = tifffile.imread("stripes_64_rof_u.tif") - sample("stripes", 64, part="cartoon")
    assert error.std() < 0.5 * sample("stripes", 64, part="texture").std()


def test_a_fallback_is_named(capsys):
    assert main(["decompose", "square:6"]) == 0
    text = capsys.readouterr().out
    assert "corr_min found nothing" in text
    assert "Fallback: match_norm" in text


def test_parameters_reach_the_model():
    assert main(["decompose", "cone:12", "--model", "TV-L1", "--lam", "2", "model.alpha=0.1"]) == 0
    expected = tvsolve.decompose(sample("cone", 12), "tv_l1", 2, alpha=0.1)
    for part in ("u", "v", "residual"):
        written = tifffile.imread(f"cone_12_tv_l1_{part}.tif")
        np.testing.assert_allclose(written, getattr(expected, part), atol=1e-6)


def test_stopping_short_is_said(capsys):
    assert main(["decompose", "stripes:16", "--lam", "0.2", "solver.max_iter=1"]) == 0
    assert "NOT converged" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--lam 0,1", "Write 0.1"),
        ("--lam -1", "0 or more"),
        ("--lam nan", "NaN"),
        ("--lambda 0.1", "--lam 0.1"),
        ("--model rfo", "rof"),
        ("--model cb_rof", "colour"),
        ("model.alpha=1", "alpha"),
        ("model=rof,osv", "tvsweep run"),
        ("degrade=gaussian", "tvsweep run"),
        ("select=psnr", "select=sure"),
        ("select=corr_min select.sigma=0.1", "does not apply"),
        ("solver.method=subgradient", "rof has no method"),
        ("camera", "one image"),
        ("--page 1", "no page 1"),
        ("--out taken", "cannot be made a folder"),
    ],
)
def test_refusals(refused, words, cause):
    Path("taken").touch()
    assert cause in refused("decompose", "cone:8", *words.split())


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_decompose_imports_only_what_it_needs():
    imagecodecs.imwrite("a.png", (EDGE * 255).astype(np.uint8))
    loaded = python(
        "import sys; from tvsweep._cli import main\n"
        "assert main(['decompose', 'a.png', '--lam', '0.1', 'solver.tol=1e-3']) == 0\n"
        "print(*sys.modules)"
    )
    heavy = "hydra omegaconf dask distributed mlflow pandas matplotlib zarr PIL h5py scipy.io"
    assert not set(heavy.split()) & set(loaded.split())


def test_models_lists_every_model(capsys):
    assert main(["models"]) == 0
    starts = {line.split(" ")[0] for line in capsys.readouterr().out.splitlines()}
    assert starts >= set(tvsolve.models())
    assert main(["models", "ROF"]) == 0
    assert tvsolve.model_info("rof").formula in capsys.readouterr().out


def test_a_closed_pipe_costs_no_file(tmp_path):
    command = [sys.executable, "-u", "-m", "tvsweep", "decompose", "stripes:32"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert len(list(tmp_path.iterdir())) == 4

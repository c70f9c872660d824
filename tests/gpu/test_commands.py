"""The commands, with real worker processes on the emulated GPU."""

import os
import sys

import pytest

import tvsolve
import tvsweep
from solve.cases import needs_colour
from sweep.support import Rig, assert_agree, grid
from tvsolve._operators import cuda
from tvsweep._cli import installation
from tvsweep._cluster.gpu import AGREEMENT, GpuError, trial, trial_image


def test_cuda_starts_a_worker_for_the_gpu(sweep, tmp_path):
    words = ("stripes:20", "model=rof,osv", "degrade=gaussian", grid([0.02, 0.04]))
    out = sweep(*words, "cluster=cuda", "cluster.device=gpu")
    assert set(tvsweep.table(out).device) == {"cuda:0"}
    assert_agree(out, sweep(*words, out=tmp_path / "cpu"))


def test_a_chain_that_kills_the_only_gpu_worker_fails_alone(tmp_path):
    rig = Rig(tmp_path)
    rig.env["PYTHONPATH"] = os.pathsep.join(sys.path)  # with the emulator
    rig.order(die=12)
    code, text = rig.run("stripes:12", "stripes:10", grid([0.1]), "tracking=none", "cluster=cuda")
    assert code == 1 and "worker died again and again" in text
    assert tvsweep.table(rig.out)[["image", "device"]].values.tolist() == [["stripes:10", "cuda:0"]]


@pytest.mark.parametrize("model", tvsolve.models())
def test_a_sound_gpu_passes_each_trial_by_far(model):
    channels = 3 * needs_colour(model)
    options = {"channel_axis": -1} if channels else {}
    assert trial(trial_image(channels=channels), model, **options).difference < AGREEMENT / 20


def test_a_trial_that_fails_on_the_cpu_does_not_blame_the_gpu():
    with pytest.raises(GpuError, match="cannot be checked on cb_rof, as the CPU fails"):
        trial(trial_image(), "cb_rof")  # which needs colour


def test_the_doctor_finds_a_wrong_kernel(cli, monkeypatch):
    right, some = cuda.inverse_cosine_transform, {m: tvsolve.model_info(m) for m in ("rof", "osv")}
    monkeypatch.setattr(installation, "_TIMED_SIDE", 12)
    monkeypatch.setattr(tvsolve, "models", lambda: some)
    code, text = cli("doctor")
    assert code == 0 and "GPU 0: Emulated" in text and "Every model agrees" in text
    monkeypatch.setattr(cuda, "inverse_cosine_transform", lambda cosines: 0.9 * right(cosines))
    code, text = cli("doctor")
    assert code == 1
    assert [line.split()[0] for line in text.splitlines() if "WRONG" in line] == ["osv"]

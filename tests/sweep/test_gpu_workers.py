"""Which work goes to a GPU, and what a bad one costs. `tests/gpu` runs the kernels themselves."""

import sys
import types
import warnings

import array_api_strict as xp
import numpy as np
import pytest
from distributed import get_worker

import tvsolve
import tvsweep
from sweep.support import LAMS, assert_agree, cluster_of, grid
from tvsweep._cluster.gpu import gpu_fault, gpu_names

CPU, GPU = {}, {"resources": {"GPU": 1}}
ELSEWHERE = xp.Device("device1")


@pytest.fixture
def cupy(monkeypatch):
    """Stands in for CuPy with a device whose arrays refuse to mix with, or become, host arrays."""
    module = types.ModuleType("cupy")
    module.ndarray, module.__version__ = type("ndarray", (), {}), "14"
    module.asarray = lambda array: xp.asarray(array, device=ELSEWHERE)
    module.asnumpy = lambda array: np.asarray(array.to_device(xp.Device("CPU_DEVICE")))
    module.cuda = types.SimpleNamespace(runtime=types.SimpleNamespace(getDeviceCount=lambda: 1))
    monkeypatch.setitem(sys.modules, "cupy", module)
    return module


def test_a_mixed_pool_gives_the_longest_chain_to_the_gpu(sweep, cupy, before_each_path, tmp_path):
    images, seen = ["stripes:8", "stripes:12", "stripes:10"], {}
    reference = sweep(images, grid(LAMS[:2]), out=tmp_path / "reference")
    before_each_path(lambda f: seen.update({f.shape[0]: get_worker().name}))
    with cluster_of(CPU, GPU) as (existing, _):
        out = sweep(images, grid(LAMS[:2]), *existing)
    devices = dict(tvsweep.table(out)[["image", "device"]].to_numpy())
    assert devices == {"stripes:12": str(ELSEWHERE), "stripes:10": "cpu", "stripes:8": "cpu"}
    assert seen[12] == 1
    assert_agree(out, reference)


def test_a_gpu_worker_inverts_measurements_on_its_cpu(sweep, cupy):
    words = ("degrade=downsample", "lam=0.01", "select=none", "cluster.device=gpu")
    with cluster_of(GPU) as (existing, _), pytest.warns(UserWarning, match="workers' CPUs"):
        out = sweep("stripes:8", *words, *existing)
    assert tvsweep.table(out).device.tolist() == ["cpu"]


@pytest.mark.slow
def test_every_model_stays_on_the_device_of_a_gpu_worker(sweep, cupy):
    quick = ("model=glob(*)", "lam.num=2", "solver.max_iter=3", "select=none", "degrade=gaussian")
    with cluster_of(CPU, GPU) as (existing, _):
        out = sweep("mosaic:8", *quick, *existing, "cluster.device=gpu")
    rows = tvsweep.table(out)
    assert not out.failures
    assert set(rows.model) == set(tvsolve.models())
    jobs = rows.model.isin(["cartoon", "denoise", "deblur", "destripe"])  # which work on the host
    assert set(rows.device[~jobs]) == {str(ELSEWHERE)}
    assert set(rows.device[jobs]) == {"cpu"}


@pytest.mark.parametrize(
    ("workers", "message"), [([CPU], "No worker .* has the resource GPU"), ([GPU], "needs CuPy")]
)
def test_an_absent_gpu_fails_at_once(sweep, tmp_path, monkeypatch, workers, message):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with cluster_of(*workers) as (existing, _):
        with pytest.raises(tvsweep.InputError, match=message):
            sweep("stripes:8", grid([0.1]), *existing, "cluster.device=gpu")
        assert not (tmp_path / "out").exists()
        assert sweep("stripes:8", grid([0.1]), *existing, "cluster.device=cpu").solved == 1


SLICED = """\
GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-aa11)
  MIG 3g.20gb     Device  0: (UUID: MIG-a0)
  MIG 1g.5gb      Device  1: (UUID: MIG-a1)
"""
WHOLE = "GPU 1: NVIDIA A100-SXM4-40GB (UUID: GPU-bb22)\n"


@pytest.mark.parametrize(
    ("listing", "visible", "names"),
    [
        (SLICED, None, ["MIG-a0", "MIG-a1"]),
        (SLICED, "0", ["MIG-a0", "MIG-a1"]),
        (SLICED + WHOLE, None, ["MIG-a0", "MIG-a1", "GPU-bb22"]),
        (SLICED + WHOLE, "MIG-a1", ["MIG-a1"]),
        (SLICED + WHOLE, "GPU-aa", ["MIG-a0", "MIG-a1"]),
        (SLICED + WHOLE, "1", ["1"]),
        ("", "MIG-a0,MIG-a1", ["MIG-a0", "MIG-a1"]),
        (WHOLE, None, ["0"]),
        (WHOLE, "0,7", ["0"]),
    ],
)
@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")
def test_each_slice_of_a_mig_gpu_is_a_gpu(cupy, monkeypatch, tmp_path, listing, visible, names):
    """CUDA counts one device, as it does however many slices there are."""
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n[ $1 = -L ] && printf '{listing}'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert gpu_names() == names


def test_cuda_refuses_gpus_that_are_not_there(sweep, cupy):
    with pytest.raises(tvsweep.InputError, match="this machine has 1"):
        sweep("stripes:9", "cluster=cuda", "cluster.gpus=2")
    cupy.cuda.runtime.getDeviceCount = lambda: 0
    with pytest.raises(tvsweep.InputError, match="has no GPU"):
        sweep("stripes:9", "cluster=cuda")


def _no_compiler(cupy, monkeypatch):
    def asarray(_):
        raise OSError("libnvrtc.so.12: cannot open shared object file")

    cupy.asarray = asarray
    return "libnvrtc", set()


def _wrong_answers(cupy, monkeypatch):
    right = cupy.asnumpy
    cupy.asnumpy = lambda array: right(array) + 0.01
    return "disagrees with the CPU on rof", set()


def _one_wrong_model(cupy, monkeypatch):
    from tvsolve._operators.transforms import Cosine

    right = Cosine.inverse

    def wrong(self, image, *arguments, **options):
        return right(self, image, *arguments, **options) * (1 if image.device == "cpu" else 0.9)

    monkeypatch.setattr(Cosine, "inverse", wrong)
    return "on osv", {"rof"}


def _little_memory(cupy, monkeypatch):
    right = cupy.asarray

    def asarray(array):
        if array.shape[0] in (10, 12):
            raise MemoryError(f"Out of memory allocating {array.nbytes} bytes")
        return right(array)

    cupy.asarray = asarray
    return "too little memory", set()


FAULTS = [_no_compiler, _wrong_answers, _one_wrong_model, _little_memory]
FOUR_CHAINS = (["stripes:10", "stripes:12"], "model=rof,osv", grid([0.01, 0.02]))


@pytest.mark.parametrize(
    ("fault", "workers"), [*((fault, [GPU]) for fault in FAULTS), (_little_memory, [CPU, GPU, GPU])]
)
def test_a_bad_gpu_costs_one_warning(sweep, cupy, monkeypatch, tmp_path, fault, workers):
    cause, on_gpu = fault(cupy, monkeypatch)
    with cluster_of(*workers) as (existing, _), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        out = sweep(*FOUR_CHAINS, *existing)
    (said,) = [str(each.message) for each in caught if "GPU" in str(each.message)]
    assert cause in said and "goes to a CPU" in said
    rows = tvsweep.table(out)
    assert len(rows) == out.solved == 8 and not out.failures
    assert set(rows.model[rows.device != "cpu"]) == on_gpu
    assert_agree(out, sweep(*FOUR_CHAINS, out=tmp_path / "cpu"))


def test_a_run_that_demands_a_gpu_never_falls_back(sweep, cupy, monkeypatch):
    with cluster_of(CPU, GPU) as (existing, _):
        _little_memory(cupy, monkeypatch)
        with pytest.warns(RuntimeWarning, match="4 chains failed.*too little memory"):
            assert sweep(*FOUR_CHAINS, *existing, "cluster.device=gpu").solved == 0
        _wrong_answers(cupy, monkeypatch)
        with pytest.raises(tvsweep.InputError, match="disagrees with the CPU"):
            sweep(*FOUR_CHAINS, *existing, "cluster.device=gpu")


def test_an_error_on_the_host_is_not_blamed_on_the_gpu(sweep, cupy, before_each_path):
    def fail(f):
        raise MemoryError("the host is full")

    before_each_path(fail)
    with cluster_of(GPU) as (existing, _), pytest.warns(RuntimeWarning) as caught:
        out = sweep("stripes:8", grid([0.1]), *existing)
    assert "MemoryError: the host is full" in "".join(out.failures.values())
    assert not any("GPU" in str(each.message) for each in caught)


def test_the_doctor_is_content_without_a_gpu(cli, monkeypatch):
    for package in ("cupy", "nibabel"):
        monkeypatch.setitem(sys.modules, package, None)
    code, text = cli("doctor")
    assert code == 0 and "No GPU" in text and "vector registers of" in text
    assert f"numpy {np.__version__}" in text and "pydicom 3" in text
    assert text.count("not installed: pip install 'tvsweep[formats]'") == 1


@pytest.mark.gpu
def test_a_real_gpu_agrees_with_the_cpu(sweep, tmp_path):
    pytest.importorskip("cupy")
    if (fault := gpu_fault()) and "doctor" not in fault:
        pytest.skip(f"a GPU {fault}")
    out = sweep("camera:64", grid(), "cluster=cuda")
    assert tvsweep.table(out).device.str.startswith("cuda:").all()
    assert_agree(out, sweep("camera:64", grid(), out=tmp_path / "cpu"))

"""Runs the CUDA back end on `emulator/`, and passes every kernel that ran through NVRTC.

`make test-cuda` runs this folder by itself, because the emulator takes CuPy's name.
"""

import os
import sys
import warnings
from pathlib import Path

import pytest

EMULATOR = Path(__file__).parent / "emulator"
sys.path.insert(0, str(EMULATOR))


@pytest.fixture(scope="session")
def kernel_folder(tmp_path_factory, worker_id):
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "kernels"
    folder.mkdir(exist_ok=True)
    os.environ["EMULATOR_FOLDER"] = str(folder)
    return folder


@pytest.fixture(autouse=True)
def _kernels_compile_for_real_gpus(kernel_folder):
    import tvsolve

    with warnings.catch_warnings():
        warnings.simplefilter("error", tvsolve.ConvergenceWarning)
        yield
    if os.environ.get("EMULATOR_SANITIZER"):
        return
    from gpu import nvrtc

    for file in kernel_folder.glob(f"*.{os.getpid()}.cu"):
        source = file.read_text(encoding="utf-8")
        file.rename(file.with_suffix(".checked"))
        for architecture in nvrtc.ARCHITECTURES:
            for name, (_, spilled) in nvrtc.resources(source, architecture).items():
                single = "typedef float Real" in source
                assert not (single and spilled), f"{name} of {file} spills on {architecture}"


@pytest.fixture
def solves_on_gpu(monkeypatch):
    """Each solve uploads its image and downloads its result, so the CPU's tests apply unchanged."""
    import cupy

    from tvsolve._frame import Frame, planar

    def uploading(*arguments, **options):
        planes, frame = planar(*arguments, **options)
        return cupy.asarray(planes), frame

    restore = Frame.restore
    monkeypatch.setattr("tvsolve._continuation.planar", uploading)
    monkeypatch.setattr(Frame, "restore", lambda *given: cupy.asnumpy(restore(*given)))
    cupy.events.clear()
    yield
    assert any(event.startswith("kernel") for event in cupy.events)

"""Finding the GPUs of this machine, and proving one against the CPU before it is trusted."""

from __future__ import annotations

import os
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

import tvsolve
from tvsweep._cluster.programs import output_of
from tvsweep._core.errors import clause, describe_error

VISIBLE = "CUDA_VISIBLE_DEVICES"
# More than one block of threads, and no multiple of one.
_TRIAL_SIZES = {2: (37, 45), 3: (9, 13, 17)}
# So few that rounding cannot yet lead the two solves to choose different step sizes.
_TRIAL_STEPS = 5
AGREEMENT = 1e-2  # rounding gives under 1e-4, and a wrong kernel about 1


class GpuError(Exception):
    """An error of the GPU on work that a CPU could do. The message completes "The GPU ..."."""


class Trial(NamedTuple):
    cpu: tvsolve.Result
    gpu: tvsolve.Result
    difference: float  # the largest relative one, of the cartoons, the energies and the bounds


def gpu_count() -> int:
    """The number of GPUs. Raises `GpuError` if there is none."""
    try:
        count = import_module("cupy").cuda.runtime.getDeviceCount()
    except ModuleNotFoundError:
        raise GpuError("needs CuPy. Run: pip install 'tvsweep[cuda]'") from None
    except Exception as error:
        raise GpuError(f"cannot be reached: {clause(error)}. Check its driver.") from None
    if not count:
        raise GpuError("was not found. Check CUDA_VISIBLE_DEVICES.")
    return count


def gpu_names() -> list[str]:
    """The CUDA names of the GPUs that this process may use. Each slice of a MIG GPU is one.

    CUDA shows a process only one slice, so they are found by `nvidia-smi`, and named by UUID.
    """
    count, slices = gpu_count(), _mig_slices()
    visible = [name.strip() for name in os.environ.get(VISIBLE, "").split(",") if name.strip()]
    if not any(slices.values()) and not any(name.startswith("MIG-") for name in visible):
        return (visible or [str(number) for number in range(count)])[:count]
    # CUDA and nvidia-smi may number several GPUs differently, so a number is not looked up.
    if not visible or (visible == ["0"] and len(slices) == 1):
        visible = list(slices)
    return [
        each
        for name in visible
        for each in next((slices[gpu] for gpu in slices if gpu.startswith(name)), None) or [name]
    ]


def _mig_slices() -> dict[str, list[str]]:
    """The UUID of each GPU, with those of its slices."""
    slices: dict[str, list[str]] = {}
    of_last_gpu: list[str] = []
    for name in re.findall(r"\(UUID: (\S+)\)", output_of("nvidia-smi", "-L")):
        if name.startswith("MIG-"):
            of_last_gpu.append(name)
        else:
            slices[name] = of_last_gpu = []
    return slices


@contextmanager
def as_gpu_errors(model: str, *, only_cupys: bool = False) -> Iterator[None]:
    """Turn errors into a `GpuError`: all but a method's divergence, or only those of CuPy.

    CUDA's errors have no common class. Code that also works on the host sets `only_cupys`.
    """
    try:
        yield
    except (tvsolve.DivergenceError, GpuError):
        raise
    except Exception as error:
        if only_cupys and not _is_from_the_gpu(error):
            raise
        if isinstance(error, MemoryError):
            raise GpuError(
                "has too little memory for an image. "
                "Where a model has tiles, solver.tile=N shares one among the CPUs."
            ) from error
        cause = describe_error(error).rstrip(".")
        raise GpuError(f"fails on {model}: {cause}. Run `tvsweep doctor` there.") from error


def _is_from_the_gpu(error: Exception) -> bool:
    """Whether CuPy raised it, or a certificate failed, as that of a wrong kernel would."""
    frames = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    is_cupys = any(name.startswith("cupy") for name in (type(error).__module__, *frames))
    return is_cupys or isinstance(error, tvsolve.CertificateError)


def trial(f: np.ndarray, model: str, steps: int = _TRIAL_STEPS, **options: Any) -> Trial:
    """The same steps on the CPU and on the current GPU, at the middle of the default grid."""
    cupy, info = import_module("cupy"), tvsolve.model_info(model)
    lams = info.default_lams(**{key: options[key] for key in options.keys() & info.params.keys()})

    def solve(image: object) -> tvsolve.Result:
        return tvsolve.decompose(image, model, lams[len(lams) // 2], max_iter=steps, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tvsolve.ConvergenceWarning)
        try:
            cpu = solve(f)
        except tvsolve.DivergenceError:
            raise
        except Exception as error:  # which may be for this image alone, so the chain goes on
            cause = describe_error(error).rstrip(".")
            raise GpuError(f"cannot be checked on {model}, as the CPU fails: {cause}.") from error
        with as_gpu_errors(model):
            gpu = solve(cupy.asarray(f))
            u = cupy.asnumpy(gpu.u)
    numbers = np.nan_to_num([[r.energy, r.lower_bound or 0.0] for r in (cpu, gpu)], neginf=0.0)
    tiny = np.finfo("float32").tiny
    differences = [
        np.linalg.norm(u - cpu.u) / max(np.linalg.norm(f - cpu.u), 1e-3 * np.linalg.norm(f)),
        np.abs(numbers[1] - numbers[0]).max() / max(np.abs(numbers[0]).max(), tiny),
    ]
    return Trial(cpu, gpu, float(np.max(differences)))


def trial_image(dimensions: int = 2, channels: int = 0) -> np.ndarray:
    """A step under noise, between 0 and 1, with any channels last."""
    shape = _TRIAL_SIZES[dimensions] + ((channels,) if channels else ())
    image = 0.1 + 0.4 * np.random.default_rng(0).random(shape, np.float32)
    image[len(image) // 2 :] += 0.4
    return image


def prove(f: np.ndarray, model: str, **options: Any) -> None:
    """Raise a `GpuError` unless the GPU solves this image as the CPU does."""
    if not trial(f, model, **options).difference <= AGREEMENT:
        raise GpuError(f"disagrees with the CPU on {model}. Run `tvsweep doctor` there.")


def gpu_fault() -> str | None:
    """The reason that this process cannot use a GPU, or None."""
    try:
        gpu_count()
        prove(trial_image(), "rof")
    except GpuError as error:
        return str(error)
    return None

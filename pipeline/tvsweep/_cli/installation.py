"""The commands that describe this installation: `models` and `doctor`."""

from __future__ import annotations

import argparse
import os
import platform
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvsolve import ModelInfo


# A problem, the model and rule to start with, and what to try next. `benchmarks.advice` backs it.
ADVICE = (
    ("texture", "rtv", "texture", "osv, which has a certificate"),
    ("Gaussian noise", "rof", "sure", "tgv, for smooth shading"),
    ("photon noise", "rof", "sure", "poisson, for pure counts or to keep u above 0"),
    ("impulses", "tv_l1", "corr_jump", "tv_l1_ball, if their mean size is known"),
    ("blur", "rof", "sure", "tgv, for smooth shading; both need model.blur"),
    ("holes", "rof", "sure", "tgv, for smooth shading"),
    ("quantisation", "surface_linf", "discrepancy", "huber"),
)
_JOB_ADVICE = """\
For hot pixels, use `tvsweep denoise --noise impulse`, which changes no other pixel. Speckle and MRI
have `--noise speckle` and `--noise rician`, and stripes have `tvsweep destripe`."""
_FEATURES = {
    "volumes": "volumes",
    "missing": "missing pixels",
    "blur": "blur",
    "operator": "operator",
    "tv_weight": "tv_weight",
    "bounds": "bounds",
}

_CORE = ("tvsweep", "numpy", "scipy", "numba", "llvmlite", "dask", "distributed", "zarr", "mlflow")
# What each package is for, and the extra that installs it.
_OPTIONAL = {
    "pydicom": ("DICOM", "formats"),
    "nibabel": ("NIfTI", "formats"),
    "mrcfile": ("MRC", "formats"),
    "astropy": ("FITS", "formats"),
    "netCDF4": ("NetCDF", "formats"),
    "nrrd": ("NRRD", "formats"),
    "s3fs": ("S3", "s3"),
    "dask_jobqueue": ("Slurm and other queues", "slurm"),
}
_DISTRIBUTIONS = {"nrrd": "pynrrd"}
_TIMED_SIDE, _TIMED_STEPS = 512, 50


def add_models_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="MODEL", help="describe these in full")


def models_command(args: argparse.Namespace) -> int:
    import tvsolve
    from tvsweep._config.groups import option_name

    if args.names:
        names = [option_name("model", name) for name in args.names]
        print("\n\n".join(_in_full(tvsolve.model_info(name)) for name in names))
        return 0
    models = tvsolve.models().values()
    width = max(len(info.name) for info in models) + 2
    for info in models:
        print(f"{info.name:<{width}}{info.summary}")
        print(f"{'':<{width}}  λ: {_grid(info)}; methods: {', '.join(info.methods)}")
        if info.params:
            print(f"{'':<{width}}  parameters: {_parameters(info.params)}")
        if info.features:
            print(f"{'':<{width}}  takes: {_features(info)}")
    print(f"\n{'Against':<16}{'start with':<40}then try")
    for problem, model, rule, second in ADVICE:
        print(f"{problem:<16}{f'model={model} select={rule}':<40}{second}")
    print(f"\n{_JOB_ADVICE}")
    print("\n`tvsweep models NAME` gives the formula, and what λ means.")
    return 0


def _in_full(info: ModelInfo) -> str:
    facts = {
        "minimises": info.formula,
        "λ": info.lam_meaning,
        "from papers": info.lam_conversion,
        "default grid": _grid(info),
        "default rule": info.rule,
        "parameters": _parameters(info.params) or "none",
        "takes": _features(info) or "only whole pictures",
        "methods": ", ".join(info.methods),
        **{method: _parameters(params) for method, params in info.method_params.items()},
        "certificate": "a duality gap" if info.convex else "none: the model is not convex",
    }
    lines = (f"  {title:<14}{text}" for title, text in facts.items())
    return "\n".join([f"{info.name}: {info.summary}", *lines])


def _features(info: ModelInfo) -> str:
    return ", ".join(text for feature, text in _FEATURES.items() if feature in info.features)


def _grid(info: ModelInfo) -> str:
    lams = info.default_lams()
    return f"{len(lams)} values from {lams[0]:.3g} to {lams[-1]:.3g}"


def _parameters(defaults: dict[str, object]) -> str:
    from tvsweep._core.values import shown

    return " ".join(
        f"{name}={f'{value:.4g}' if isinstance(value, float) else shown(value)}"
        for name, value in defaults.items()
    )


def add_doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit code is 1 if a GPU fails, or disagrees with the CPU, on any model."


def doctor_command(args: argparse.Namespace) -> int:
    from tvsolve._pipeline_api import describe_processor
    from tvsweep._cluster.gpu import GpuError, gpu_count

    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(", ".join(f"{name} {metadata.version(name)}" for name in _CORE))
    print(f"\nCPU: {os.cpu_count()} cores, {describe_processor()}\n")
    for package, (purpose, extra) in _OPTIONAL.items():
        print(f"{purpose:<24}{_state(package, extra)}")
    try:
        count = gpu_count()
    except GpuError as error:
        print(f"\nNo GPU is in use, so solves run on the CPU. A GPU {error}")
        return 0
    cupy = import_module("cupy")
    driver = cupy.cuda.runtime.driverGetVersion()
    print(
        f"\nCuPy {cupy.__version__}, with a driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
    )
    faults = sum(_examine(cupy, number) for number in range(count))
    print(f"\nChecks that failed: {faults}." if faults else "\nEvery model agrees with the CPU.")
    return int(faults > 0)


def _state(package: str, extra: str) -> str:
    from tvsweep._core.errors import describe_error

    try:
        import_module(package)
    except ModuleNotFoundError:
        return f"not installed: pip install 'tvsweep[{extra}]'"
    except Exception as error:
        return f"{package} is broken: {describe_error(error)}"
    return f"{package} {metadata.version(_DISTRIBUTIONS.get(package, package))}"


def _examine(cupy: Any, number: int) -> int:
    """Prints a row for each model, and returns the number that are at fault."""
    import tvsolve
    from tvsweep._cluster.gpu import AGREEMENT, GpuError, as_gpu_errors, trial, trial_image
    from tvsweep._io.samples import sample

    about = cupy.cuda.runtime.getDeviceProperties(number)
    print(f"\nGPU {number}: {about['name'].decode()}, {about['totalGlobalMem'] / 1e9:.0f} GB")
    print(f"Times are of a step on a colour image of {_TIMED_SIDE}², beside one core.")
    print(f"{'model':<14}{'difference':>11}{'CPU, ms':>10}{'GPU, ms':>10}{'speed-up':>10}")
    photograph, faults = sample("astronaut", _TIMED_SIDE), 0
    for model in tvsolve.models():
        try:
            with as_gpu_errors(model), cupy.cuda.Device(number):
                difference = trial(trial_image(channels=3), model, channel_axis=-1).difference
                for steps in (2, _TIMED_STEPS):  # the first fills the memory pool and plans FFTs
                    timed = trial(photograph, model, steps, channel_axis=-1)
        except GpuError as error:
            faults += 1
            print(f"{model:<14}The GPU {error}".removesuffix(" Run `tvsweep doctor` there."))
            continue
        cpu, gpu = (1e3 * r.seconds / max(r.iterations, 1) for r in (timed.cpu, timed.gpu))
        agrees = difference <= AGREEMENT
        faults += not agrees
        row = f"{model:<14}{difference:>11.1e}{cpu:>10.2f}{gpu:>10.2f}{cpu / gpu:>10.1f}"
        print(row if agrees else f"{row}  WRONG", flush=True)
    return faults

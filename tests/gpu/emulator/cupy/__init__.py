"""Stands in for CuPy and a GPU. Arrays are NumPy's in disguise, and raw kernels really run."""

import sys
import types

import numpy as np

from cupy import _array
from cupy._kernels import RawModule as RawModule

__version__ = "14.0+emulated"
_HOST_FUNCTIONS = ("finfo", "iinfo", "isdtype", "issubdtype", "result_type", "can_cast")


def _mirror(module):
    def counterpart(name, value):
        keep = isinstance(value, type) or not callable(value) or name in _HOST_FUNCTIONS
        return value if keep else _array.on_device(value)

    found = {name: getattr(module, name) for name in module.__all__ if not name.startswith("_")
             and name in vars(module)}  # fmt: skip
    return {
        name: counterpart(name, value)
        for name, value in found.items()
        if not isinstance(value, types.ModuleType)
    }


def _module(name, **contents):
    sys.modules[f"cupy.{name}"] = module = types.ModuleType(f"cupy.{name}")
    vars(module).update(contents)
    return module


_runtime = types.SimpleNamespace(
    getDevice=lambda: _array.Device.current,
    getDeviceCount=lambda: 1,
    getDeviceProperties=lambda _: {"name": b"Emulated GPU", "totalGlobalMem": 2**33},
    driverGetVersion=lambda: 12090,
)
_module("cuda.device", Device=_array.Device)
_OWN = ("ndarray", "array", "asarray", "asnumpy", "empty", "events")
globals().update(
    _mirror(np) | {name: getattr(_array, name) for name in _OWN},
    fft=_module("fft", **_mirror(np.fft)),
    linalg=_module("linalg", **_mirror(np.linalg)),
    cuda=_module("cuda", Device=_array.Device, runtime=_runtime),
)

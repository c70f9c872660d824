"""Takes arrays from any library that follows the array API standard, and reads them as floats."""

from __future__ import annotations

import importlib
import sys
import warnings
from types import ModuleType
from typing import Any

import numpy as np

from tvsolve._tensors import detached, is_host_tensor, is_tensor

Array = Any  # an array of any library that follows the array API standard

# Pillow modes whose numbers are not intensities, and the modes that show the same colours.
_PILLOW_MODES = {"P": "RGB", "PA": "RGB", "CMYK": "RGB", "YCbCr": "RGB", "HSV": "RGB"}


def namespace(array: Array) -> ModuleType:
    if isinstance(array, np.ndarray | np.generic):
        return np
    import array_api_compat

    return array_api_compat.array_namespace(array)


def is_array(value: object) -> bool:
    return hasattr(value, "shape") and hasattr(value, "device")


def on_gpu(array: Array) -> bool:
    """Whether the array is a CuPy array on the current device, where kernels are launched."""
    cupy = sys.modules.get("cupy")
    is_cupys = isinstance(array, getattr(cupy, "ndarray", ()))
    return is_cupys and cupy is not None and array.device == cupy.cuda.Device()


def is_immutable(array: Array) -> bool:
    """Whether the array's library, such as JAX, forbids writing in place."""
    if isinstance(array, np.ndarray | np.generic) or not is_array(array):
        return False
    import array_api_compat

    return not array_api_compat.is_writeable_array(array)


def host_library(array: Array) -> str | None:
    """The name of the array's library, if its arrays are solved as NumPy's and converted back."""
    if is_host_tensor(array):
        return "torch" if isinstance(detached(array), np.ndarray) else None
    return namespace(array).__name__ if is_immutable(array) else None


def in_library(array: np.ndarray, library: str) -> Array:
    module = importlib.import_module(library)
    # PyTorch's asarray would move it to the default device.
    return module.from_numpy(array) if library == "torch" else module.asarray(array)


def to_host(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray) or not is_array(array) or is_immutable(array):
        return np.asarray(array)
    if hasattr(array, "get"):  # CuPy
        return np.asarray(array.get())
    if is_tensor(array):
        host = detached(array.cpu())
        return np.array(host.tolist()) if is_tensor(host) else host
    return np.from_dlpack(array, device="cpu")


def type_name(array: Array) -> str:
    return "float32" if array.dtype == namespace(array).float32 else "float64"


def _as_array(image: Array, name: str) -> Array:
    if hasattr(image, "getpalette") and image.mode in _PILLOW_MODES:
        image = image.convert(_PILLOW_MODES[image.mode])
    if is_tensor(image):
        image = detached(image)
    elif hasattr(image, "detach"):  # as the tensors of other libraries that record gradients have
        image = image.detach()
    if is_array(image) and not isinstance(image, np.ndarray) and not is_immutable(image):
        return image
    try:
        image = np.asarray(image)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers") from error
    if image.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be an array of real numbers, not of {image.dtype}")
    return image.astype(image.dtype.newbyteorder("="), copy=False)


def _scaled(integers: Array, name: str) -> Array:
    xp = namespace(integers)
    limits = xp.iinfo(integers.dtype)
    image = xp.astype(integers, xp.float32 if limits.bits <= 16 else xp.float64)
    peak = float(xp.max(xp.abs(image))) if 0 not in image.shape and limits.bits > 8 else 0
    if 0 < peak < 2 ** (limits.bits // 2):
        warnings.warn(
            f"{name} is {integers.dtype}, so it is divided by {limits.max}, but its values reach "
            f"only {peak:.0f} and any usual lam would flatten it: divide it by its real full "
            f"scale yourself, as in {name} / {max(255, 2 ** int(peak).bit_length() - 1)}",
            stacklevel=2,
        )
    return image / float(limits.max)


def unscaled(image: Array, name: str) -> Array:
    """Convert integer pixels to floats without scaling, which `as_float` then leaves alone."""
    if not (is_array(image) or isinstance(image, np.ndarray)):
        image = _as_array(image, name)
    xp = namespace(image)
    if not xp.isdtype(image.dtype, "integral"):
        return image
    wanted = xp.float32 if xp.iinfo(image.dtype).bits <= 16 else xp.float64
    return image.astype(wanted) if isinstance(image, np.ndarray) else xp.astype(image, wanted)


def as_float(image: Array, name: str) -> Array:
    """Convert to floats: integers are divided by their type's maximum, and masks become NaN."""
    if isinstance(image, np.ma.MaskedArray):
        values = as_float(image.filled(0), name)
        return np.where(np.ma.getmaskarray(image), values.dtype.type("nan"), values)
    image = _as_array(image, name)
    xp = namespace(image)
    if xp.isdtype(image.dtype, "real floating"):
        single = xp.finfo(image.dtype).bits <= 32
        return xp.astype(image, xp.float32 if single else xp.float64, copy=False)
    if xp.isdtype(image.dtype, "bool"):
        return xp.astype(image, xp.float32)
    if not xp.isdtype(image.dtype, "integral"):
        raise ValueError(f"{name} must be an array of real numbers, not of {image.dtype}")
    return _scaled(image, name)

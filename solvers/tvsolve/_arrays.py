"""Moves images between the caller's layout and the solvers' (C, H, W), in any array library."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

Array = Any  # an array of any library that follows the array API standard


def namespace(array: Array) -> Any:
    if isinstance(array, np.ndarray | np.generic):
        return np
    import array_api_compat

    return array_api_compat.array_namespace(array)


def is_array(value: Any) -> bool:
    return hasattr(value, "shape") and hasattr(value, "device")


def to_host(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray) or not is_array(array):
        return np.asarray(array)
    if hasattr(array, "get"):  # CuPy
        return np.asarray(array.get())
    if hasattr(array, "cpu"):  # PyTorch
        return np.asarray(array.cpu())
    return np.from_dlpack(array, device="cpu")


def type_name(array: Array) -> str:
    return "float32" if array.dtype == namespace(array).float32 else "float64"


def as_float(image: Any, name: str) -> Array:
    """Integers are scaled by their type's largest value; floats are kept as they are."""
    if isinstance(image, np.ndarray) or not is_array(image):
        try:
            image = np.asarray(image)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of real numbers") from error
        if image.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be an array of real numbers, not of {image.dtype}")
        image = image.astype(image.dtype.newbyteorder("="), copy=False)
    xp = namespace(image)
    if xp.isdtype(image.dtype, "real floating"):
        single = xp.finfo(image.dtype).bits <= 32
        return xp.astype(image, xp.float32 if single else xp.float64, copy=False)
    if xp.isdtype(image.dtype, "bool"):
        return xp.astype(image, xp.float32)
    if not xp.isdtype(image.dtype, "integral"):
        raise ValueError(f"{name} must be an array of real numbers, not of {image.dtype}")
    limits = xp.iinfo(image.dtype)
    return xp.astype(image, xp.float32 if limits.bits <= 16 else xp.float64) / float(limits.max)


@dataclass(frozen=True)
class Frame:
    """Where an image keeps its channels; `axis` is None for a grey one."""

    shape: tuple[int, ...]
    axis: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: int | None, name: str = "f") -> Frame:
        if len(shape) not in (2, 3) or 0 in shape:
            raise ValueError(f"{name} must be (H, W) or (H, W, C) and not empty, not {shape}")
        if channel_axis is None:
            if len(shape) == 3 and shape[2] > 4:
                raise ValueError(
                    f"{name} has shape {shape}, and its last axis is longer than 4: "
                    "name the axis of the channels with channel_axis="
                )
            return cls(shape, 2 if len(shape) == 3 else None)
        if len(shape) == 2 or channel_axis not in range(-3, 3):
            raise ValueError(f"channel_axis={channel_axis!r} does not fit an image of {shape}")
        return cls(shape, int(channel_axis) % 3)

    @property
    def planar_shape(self) -> tuple[int, ...]:
        if self.axis is None:
            return (1, *self.shape)
        return tuple(self.shape[k] for k in self._order)

    @property
    def _order(self) -> tuple[int, ...]:
        return tuple(sorted(range(3), key=lambda k: k != self.axis))

    def planar(self, image: Any, name: str) -> Array:
        """A checked (C, H, W) view, in floats, of an image of this shape."""
        image = as_float(image, name)
        xp = namespace(image)
        if tuple(image.shape) != self.shape:
            raise ValueError(f"{name} has shape {tuple(image.shape)}, but f has {self.shape}")
        if not xp.all(xp.isfinite(image)):
            raise ValueError(f"{name} has NaN or infinite pixels: replace them first")
        return image[None, ...] if self.axis is None else xp.permute_dims(image, self._order)

    def restore(self, planes: Array, dtype: str) -> Array:
        """A fresh array in the caller's layout."""
        xp = namespace(planes)
        if self.axis is None:
            image = planes[0, ...]
        else:
            image = xp.permute_dims(planes, tuple(self._order.index(k) for k in range(3)))
        if xp is not np:
            return xp.astype(image, getattr(xp, dtype), copy=True)
        if self.axis == 2:
            return np.stack(list(planes), axis=2, dtype=dtype)  # thrice a transposing copy's speed
        return np.array(image, dtype, order="C")


def planar(image: Any, channel_axis: int | None, name: str) -> tuple[Array, Frame]:
    image = as_float(image, name)
    frame = Frame.of(tuple(image.shape), channel_axis, name)
    return frame.planar(image, name), frame

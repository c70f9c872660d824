"""The groups under /inputs. Each picture is stored once, and workers fetch it from here.

A source group holds an image as it was given, `f`, and its true `cartoon` where that is known. A
degraded copy, a reference and a weight of TV are each a group of their own that holds only `f`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvsweep._store import chunks
from tvsweep._store.folder import Folder
from tvsweep._store.layout import INPUTS, shape_attributes
from tvsweep._store.pixels import Pixels, Region


def write_input(
    folder: Folder, name: str, arrays: Mapping[str, np.ndarray], axes: str, attrs: Mapping[str, Any]
) -> None:
    """Safe to repeat, and to race with: every writer writes the same bytes."""
    pixels = Pixels(arrays["f"].shape, axes)
    attrs = {**attrs, **shape_attributes(pixels.shape, axes), "variables": list(arrays)}
    files = {"zarr.json": chunks.group_document(attrs)}
    for variable, image in arrays.items():
        files[f"{variable}/zarr.json"] = pixels.document()
        files |= {f"{variable}/{chunk}": data for chunk, data in pixels.encode(image)}
    folder.put_group(f"{INPUTS}/{name}", files)


def input_attributes(folder: Folder, name: str) -> dict[str, Any] | None:
    return chunks.group_attributes(folder.get(f"{INPUTS}/{name}/zarr.json"))


def read_input(folder: Folder, name: str, pixels: Pixels, variable: str = "f") -> np.ndarray:
    return pixels.read(folder, f"{INPUTS}/{name}/{variable}")


def read_region(
    folder: Folder, name: str, region: Region | None, variable: str = "f"
) -> np.ndarray:
    """Part of an input, however it is cut into chunks."""
    if (attrs := input_attributes(folder, name)) is None:
        raise chunks.DamagedError(
            f"{folder.location}/{INPUTS}/{name} is damaged. Run the sweep again to mend it."
        )
    return Pixels.of(attrs).read(folder, f"{INPUTS}/{name}/{variable}", region=region)


def read_cartoon(folder: Folder, source: str, pixels: Pixels) -> np.ndarray | None:
    attrs = input_attributes(folder, source)
    if attrs is None or "cartoon" not in attrs["variables"]:
        return None
    return read_input(folder, source, pixels, "cartoon")


def read_weight(folder: Folder, name: str, pixels: Pixels) -> np.ndarray:
    """The weight of TV for an image of these `pixels`. It has no channels."""
    spatial = [dim for dim in pixels.dims if dim != "channel"]
    return read_input(folder, name, Pixels(pixels.shape[: len(spatial)], "".join(spatial)))


def input_is_sound(folder: Folder, name: str) -> bool:
    """Whether all the group's pictures are as they were written."""
    attrs = input_attributes(folder, name)
    if attrs is None:
        return False
    pixels = Pixels.of(attrs)
    return all(
        folder.get(f"{array}/zarr.json") == pixels.document()
        and all(chunks.is_sound(folder.get(f"{array}/{chunk}")) for chunk in pixels.chunk_names())
        for array in (f"{INPUTS}/{name}/{variable}" for variable in attrs["variables"])
    )

"""The groups under /inputs. Each picture is stored once, and workers fetch it from here.

A source group holds an image as it was given, `f`, and its true `cartoon` where that is known. A
degraded copy is a group of its own that holds only `f`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tvsweep._store import chunks
from tvsweep._store.folder import Folder
from tvsweep._store.layout import INPUTS, Pixels


def write_input(
    folder: Folder, name: str, arrays: Mapping[str, np.ndarray], attrs: Mapping[str, Any]
) -> None:
    """Safe to repeat, and to race with: every writer writes the same bytes."""
    files = {"zarr.json": chunks.group_document({**attrs, "variables": list(arrays)})}
    for variable, image in arrays.items():
        pixels = Pixels(image.shape)
        files[f"{variable}/zarr.json"] = pixels.document()
        files |= {f"{variable}/{chunk}": data for chunk, data in pixels.encode(image)}
    folder.put_group(f"{INPUTS}/{name}", files)


def input_attributes(folder: Folder, name: str) -> dict[str, Any] | None:
    return chunks.group_attributes(folder.get(f"{INPUTS}/{name}/zarr.json"))


def read_input(folder: Folder, name: str, variable: str, shape: Sequence[int]) -> np.ndarray:
    return Pixels(shape).read(folder, f"{INPUTS}/{name}/{variable}")


def read_cartoon(folder: Folder, source: str, shape: Sequence[int]) -> np.ndarray | None:
    attrs = input_attributes(folder, source)
    if attrs is None or "cartoon" not in attrs["variables"]:
        return None
    return read_input(folder, source, "cartoon", shape)


def input_is_sound(folder: Folder, name: str, shape: Sequence[int]) -> bool:
    attrs = input_attributes(folder, name)
    if attrs is None:
        return False
    pixels = Pixels(shape)
    return all(
        folder.get(f"{array}/zarr.json") == pixels.document()
        and all(chunks.is_sound(folder.get(f"{array}/{chunk}")) for chunk in pixels.chunk_names())
        for array in (f"{INPUTS}/{name}/{variable}" for variable in attrs["variables"])
    )

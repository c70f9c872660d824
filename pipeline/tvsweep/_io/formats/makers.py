"""The microscope makers' formats, CZI, ND2 and LIF, by bioio and its plug-in for each."""

from __future__ import annotations

import warnings
from datetime import timedelta
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import bioio
import numpy as np

from tvsweep._core.errors import InputError
from tvsweep._io.blocks import computed
from tvsweep._io.display import Channel, Display, table_of
from tvsweep._io.formats.identify import format_of
from tvsweep._io.raw import Layout, NeedsHelpError, Request
from tvsweep._io.stack import Index, Stack, choose_variable, valid_spacing

_LETTERS = {"T": "t", "C": "c", "Z": "z", "Y": "y", "X": "x", "S": "c"}


def _opened(path: Path, wanted: str | None) -> Any:
    """The file, at the scene of this name or number, or else at its first."""
    kind = format_of(path)
    try:
        reader = import_module(f"bioio_{kind.lower()}").Reader
    except ModuleNotFoundError:
        raise NeedsHelpError(
            f"{kind} files need the package bioio-{kind.lower()}, which is not installed.\n"
            f"Run: pip install bioio-{kind.lower()}"
        ) from None
    with warnings.catch_warnings(action="ignore"):
        image = bioio.BioImage(path, reader=reader)
    if wanted is not None:
        names = {name: k for k, name in enumerate(image.scenes)}
        names |= {str(k): k for k in range(len(image.scenes))}
        image.set_scene(names[choose_variable(dict.fromkeys(names, (2, 2)), wanted)])
    return image


def open_stack(path: Path, request: Request) -> Stack:
    image = _opened(path, request.variable)
    reader = image.reader.dims  # bioio would keep only the first along an axis that it lacks
    further = [d for d in reader.order if d not in (*_LETTERS, "M") and reader[d][0] > 1]
    order = "TCZYX" if "S" not in image.dims.order else "TZYXS"
    if further or ("S" in order and image.dims.C > 1):
        raise InputError(
            f"it has more axes than time, depth and channels ({reader.order}).\n"
            "Export a part of it as an OME-TIFF."
        )
    dims, shape = "".join(map(_LETTERS.__getitem__, order)), tuple(map(int, image.dims[(*order,)]))
    spacing = valid_spacing(dict(zip("zyx", image.physical_pixel_sizes, strict=True)))
    layout = Layout(format_of(path), dims, shape, spacing, "µm" if spacing else None)
    note = f"this is the first of its {len(image.scenes)} scenes; image.variable=N takes another"
    notes = (note,) if image.scenes[1:] and request.variable is None else ()
    read = partial(_read, path, request.variable, order)
    return Stack(layout, np.dtype(image.dtype), read, colour="S" in order, notes=notes)


def _read(path: Path, wanted: str | None, order: str, index: Index) -> np.ndarray:
    return np.asarray(computed(_opened(path, wanted).get_image_dask_data(order)[index]))


def display(path: Path, variable: str | None, page: int) -> Display:
    image = _opened(path, variable)
    names = [str(name) for name in image.channel_names]
    tables: list[np.ndarray | None] = [None] * len(names)
    try:
        with warnings.catch_warnings(action="ignore"):
            stated = image.ome_metadata.images[image.current_scene_index].pixels.channels
        if len(stated) == len(names):
            tables = [table_of(bytes(each.color.as_rgb_tuple()[:3])) for each in stated]
    except Exception:  # not every plug-in translates its metadata, and each fails in its own way
        pass
    interval = getattr(image, "time_interval", None)
    seconds = interval.total_seconds() if isinstance(interval, timedelta) else None
    return Display(tuple(map(Channel, names, tables)), seconds)

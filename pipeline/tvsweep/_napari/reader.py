"""Opens a sweep as lazy napari layers, with λ as their first axis."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pint

import napari
from tvsweep._core.errors import InputError
from tvsweep._core.image import Geometry
from tvsweep._core.regions import Lazy, block_shape, mosaic
from tvsweep._results.entries import Entry, by_case, describe
from tvsweep._store import Store

LayerData = tuple[da.Array, dict[str, object], str]

LAM = "λ"
_MOST_CHAINS = 12  # each is two or three layers, and napari slows down with every layer
_DISPLAY_PERCENTILES = (0.1, 99.9)  # a few hot pixels must not darken the picture
_DISPLAY_DEVIATIONS = 3


def reader_for(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """The reader of a sweep's folder, its results.zarr or a chain's folder. None for all else."""
    if not isinstance(path, str):
        return None
    try:
        Store.open(_sweep_and_chain(path)[0])
    except (InputError, OSError):
        return None
    return read_layers


def _sweep_and_chain(path: str) -> tuple[str, str | None]:
    folder = Path(path)
    if folder.parent.name == "chains" and folder.parent.parent.name == Store.RESULTS:
        return path[: path.rindex(Store.RESULTS) + len(Store.RESULTS)], folder.name
    return path, None


def read_layers(path: str) -> list[LayerData]:
    """A layer for each f, and for each picture of each chain. Only the first chain's u is shown."""
    sweep, name = _sweep_and_chain(path)
    entries = [
        entry
        for entry in describe(Store.open(sweep).chains())
        if name in (None, entry.chain.name) and entry.chain.has_pictures.any()
    ]
    if not entries:
        raise InputError(f"{path} has no pictures yet. Run the sweep, without store.arrays=none.")
    if len(entries) > _MOST_CHAINS:
        warnings.warn(
            f"These are the first {_MOST_CHAINS} of {len(entries):,} chains. "
            f"To see another, open its folder under {Store.RESULTS}/chains.",
            stacklevel=2,
        )
        entries = entries[:_MOST_CHAINS]
    # napari aligns layers by their last axes, so all get the same ones.
    present = {
        axis for entry in entries for axis in _slider_and_image_axes(entry.metadata.geometry)
    }
    axes = [axis for axis in "czyx" if axis in present]
    layers = [layer for case in by_case(entries).values() for layer in _layers_of(case, axes)]
    layers[1][1]["visible"] = True
    if (viewer := napari.current_viewer()) is not None:
        _follow_slider(viewer)
    return layers[::-1]  # napari lists the last one first


def _slider_and_image_axes(geometry: Geometry) -> str:
    """The axes that napari counts. It shows three channels as colours, and others on a slider."""
    return geometry.spatial_axes if geometry.channels == 3 else geometry.axes


def _layers_of(case: Sequence[Entry], axes: Sequence[str]) -> Iterator[LayerData]:
    """The layers of the chains that decompose one f."""
    geometry, f = case[0].metadata.geometry, case[0].chain.lazy_picture("f")
    assert f is not None
    sample = mosaic(f, geometry.spatial_ndim)
    low, high = np.nanpercentile(sample, _DISPLAY_PERCENTILES).tolist()
    limits = (low, high if high > low else low + 1)

    def layer(pixels: da.Array, name: str, **options: object) -> LayerData:
        lead = pixels.ndim - len(geometry.shape)
        is_rgb = geometry.channels == 3
        own = [*[LAM] * lead, *geometry.axes]
        shown = [*[LAM] * lead, *axes]
        # Three channels stay last.
        order = [own.index(a) for a in shown if a in own and not (is_rgb and a == "c")]
        absent = [k for k, a in enumerate(shown) if a not in own or own.index(a) not in order]
        pixels = da.expand_dims(pixels.transpose(order + [len(own) - 1] * is_rgb), absent)
        spacing = dict(zip(geometry.spatial_axes, geometry.spacing or (), strict=False))
        unit = _known_unit(geometry.unit)
        placing = {
            "axis_labels": shown,
            "scale": [spacing.get(axis, 1.0) for axis in shown],
            "units": [unit if axis in spacing else "pixel" for axis in shown],
        }
        return (
            pixels,
            {"name": name, "rgb": is_rgb, "visible": False, **placing, **options},
            "image",
        )

    yield layer(_as_dask([f])[0], f"f: {case[0].case_name}", contrast_limits=limits)
    for entry in case:
        chain = entry.chain
        stored = np.flatnonzero(chain.has_pictures).tolist()
        metadata = {
            "lam": chain.curves["lam"][stored].tolist(),
            "selected_lam": None if entry.selected is None else chain.curves["lam"][entry.selected],
            "chain": chain.name,
        }
        reach = _DISPLAY_DEVIATIONS * float(np.nan_to_num(chain.curves["v_std"][entry.shown])) or 1
        for picture in sorted({"v", *entry.metadata.pictures}):
            solves = [chain.lazy_picture(picture, index) for index in stored]
            yield layer(
                _as_dask([solve for solve in solves if solve is not None]),
                f"{picture}: {entry.variant}, {entry.case_name}",
                contrast_limits=(-reach, reach) if picture == "v" else limits,
                metadata=metadata,
            )


def _known_unit(unit: str | None) -> str:
    """The unit, if napari's library of units has it."""
    try:
        return unit if unit and unit in pint.get_application_registry().get() else "pixel"
    except (pint.PintError, ValueError):
        return "pixel"


def _as_dask(pictures: Sequence[Lazy]) -> da.Array:
    """Pictures of one shape, stacked along a new first axis without being read."""
    first = pictures[0]

    def read(block_info: dict[None, Any]) -> np.ndarray:
        (number, _), *spans = block_info[None]["array-location"]
        return pictures[number][tuple(slice(*span) for span in spans)][np.newaxis]

    shape, block = (len(pictures), *first.shape), (1, *block_shape(first.shape, first.chunks))
    chunks = da.core.normalize_chunks(block, shape)
    empty = np.empty((0,) * len(shape), first.dtype)
    return da.map_blocks(read, chunks=chunks, meta=empty, name=f"tvsweep-{uuid.uuid4().hex}")


def _follow_slider(viewer: napari.Viewer) -> None:
    """Start the slider at the selected λ, and write its value on the canvas.

    A slider of napari's counts in equal steps, and each chain has a grid of its own.
    """
    caption = viewer.canvas.overlays.text

    def show_value() -> None:
        text = ""
        for layer in viewer.layers:  # the last that is visible lies on top
            if layer.visible and (lams := layer.metadata.get("lam")):
                index = round(layer.world_to_data(viewer.dims.point)[0])
                if 0 <= index < len(lams):
                    mark = " (selected)" if lams[index] == layer.metadata["selected_lam"] else ""
                    text = f"{LAM} = {lams[index]:.4g}{mark}"
        if text or caption.text.startswith(LAM):
            caption.update({"text": text, "visible": bool(text)})

    def start_at_selected(event: Any) -> None:
        layer = event.value
        if layer.visible and (lams := layer.metadata.get("lam")):
            viewer.layers.events.inserted.disconnect(start_at_selected)
            if (selected := layer.metadata["selected_lam"]) in lams:
                viewer.dims.set_point(-layer.ndim, lams.index(selected))
            viewer.reset_view()
            show_value()

    viewer.layers.events.inserted.connect(start_at_selected, position="last")
    for change in (viewer.dims.events.point, viewer.layers.events):
        change.connect(show_value, position="last")

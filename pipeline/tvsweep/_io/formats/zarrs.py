"""Zarr 2 and 3, by zarr: an array, a group of arrays, or an OME-Zarr image at full resolution."""

from __future__ import annotations

import base64
import json
import shutil
import stat
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from tvsolve._pipeline_api import converted, letters_of
from tvsweep._core.errors import InputError, one_line
from tvsweep._io.blocks import computed, fill
from tvsweep._io.display import Channel, Display, table_of
from tvsweep._io.formats import coordinates
from tvsweep._io.formats.identify import Address
from tvsweep._io.prepare import resize
from tvsweep._io.raw import Layout, NeedsHelpError, Output, Request
from tvsweep._io.stack import (
    Index,
    Packing,
    Stack,
    choose_variable,
    is_guess,
    name_axes,
    valid_spacing,
)

_DIMENSIONS = "_ARRAY_DIMENSIONS"  # where xarray names the axes in Zarr 2


class _BloscStore(WrapperStore):
    """A Zarr store that refuses short chunks, whose missing part Blosc would make up."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is None or key.endswith(("zarr.json", ".zarray", ".zattrs")):
            return found
        if len(found) < max(16, int.from_bytes(found[12:16].to_bytes(), "little")):
            raise EOFError(f"its chunk {key} ends early")
        return found


def _store(path: Path) -> Any:
    """A store, since zarr would take any name with "::" or "://" in it for an address."""
    if not isinstance(path, Address):
        return LocalStore(path, read_only=True)
    try:
        bucket = fsspec.filesystem("s3", use_listings_cache=False)
    except ImportError:
        raise NeedsHelpError(
            "s3:// needs the package s3fs, which is not installed.\nRun: pip install 'tvsweep[s3]'"
        ) from None
    # Zarr's own client would be left open, and say so when the program ends.
    wrapped = AsyncFileSystemWrapper(bucket, asynchronous=True)
    return FsspecStore(wrapped, read_only=True, path=str(path).partition("://")[2])


def _open(path: Path, name: str = "") -> Any:
    store = _store(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            node = zarr.open(store, mode="r", path=name)
    except Exception as error:  # S3's client has many types of its own
        if name or not isinstance(path, Address):
            raise
        raise InputError(
            f"no Zarr store can be opened there ({one_line(error, 120)}).\n"
            "Check the address and your AWS credentials. Other formats must be downloaded."
        ) from error
    if isinstance(node, zarr.Array) and "pickle" in json.dumps(_codecs(node), default=str):
        raise InputError("it holds pickled Python objects, which are never loaded.")
    return node


def _codecs(array: Any) -> list[object]:
    described = array.metadata.to_dict()
    return [described.get(key) for key in ("compressor", "filters", "codecs")]


def _multiscale(group: Any) -> dict[str, object] | None:
    scales = group.attrs.get("ome", group.attrs).get("multiscales")
    return scales[0] if scales else None


def _images(node: Any, everything: bool) -> dict[str, Any]:
    """The arrays and OME images in a node. An image's levels and labels only with `everything`."""
    if isinstance(node, zarr.Array):
        return {node.path: node} if node.dtype.kind in "buifc" else {}
    found = {node.path: node} if _multiscale(node) else {}
    if everything or not found:
        for _, child in sorted(node.members()):
            found |= _images(child, everything)
    return found


def _chosen(path: Path, wanted: str | None) -> tuple[list[str], Any, dict[str, object]]:
    """The names of an image's arrays from fine to coarse, its OME description, and all nodes."""
    with warnings.catch_warnings(action="ignore"):
        nodes = _images(_open(path), wanted is not None)
    skipped = coordinates.helpers([node.attrs for node in nodes.values()]) - {wanted}
    shapes = {k: getattr(node, "shape", (2, 2)) for k, node in nodes.items() if k not in skipped}
    name = choose_variable(shapes, None if list(shapes) == [""] else wanted)
    if isinstance(nodes[name], zarr.Array):
        return [name], None, nodes
    scales: Any = _multiscale(nodes[name])
    return [f"{name}/{level['path']}".strip("/") for level in scales["datasets"]], scales, nodes


def open_stack(path: Path, request: Request) -> Stack:
    (name, *_), scales, nodes = _chosen(path, request.variable)
    data = _open(path, name)
    request.check_size(*data.chunks)  # a chunk is decoded whole
    if scales:
        read = partial(_read, path, name, Packing())
        return Stack(_ome_layout(scales, data), data.dtype, read, volume=True, chunks=data.chunks)
    return _plain_stack(path, name, data, nodes)


def _ome_layout(scales: dict[str, Any], data: Any) -> Layout:
    stated = scales.get("axes") or "tczyx"[-data.ndim :]  # before version 0.3, always these
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in stated]
    axes = [{key: axis[key] for key in ("name", "type", "unit") if key in axis} for axis in axes]
    names = [
        axis["type"] if axis.get("type") in ("time", "channel") else axis["name"] for axis in axes
    ]
    dims = name_axes(data.shape, letters_of(names), colour=False)
    scale, shift = np.ones(data.ndim), np.zeros(data.ndim)
    key = "coordinateTransformations"
    moves = [*scales["datasets"][0].get(key, ()), *scales.get(key, ())]
    for move in moves:
        factor = np.array(move.get("scale", 1.0))
        scale, shift = scale * factor, shift * factor + move.get("translation", 0.0)
    header = {"version": data.metadata.zarr_format, "axes": axes}
    header |= {"scale": scale.tolist(), "translation": shift.tolist()}
    units = [axis.get("unit") for axis in axes]
    unit = units[dims.index("x")]
    stated = zip(dims, scale, units, strict=True) if moves else ()
    steps = {dim: converted(s, u, unit) for dim, s, u in stated if u or not unit}
    return Layout("OME-Zarr", dims, data.shape, valid_spacing(steps), unit, header)


def _plain_stack(path: Path, name: str, data: Any, nodes: dict[str, object]) -> Stack:
    names = getattr(data.metadata, "dimension_names", None) or data.attrs.get(_DIMENSIONS)
    axes = []
    for number, dimension in enumerate(names or [None] * data.ndim):
        place = f"{name.rpartition('/')[0]}/{dimension}".strip("/")
        if getattr(nodes.get(place), "shape", None) == (data.shape[number],):
            along = _open(path, place)
            values = _packing(along, may_lack_zero=False).unpack(along[:])
            axes.append(coordinates.axis_of(dimension, values, along.attrs))
        else:
            axes.append(coordinates.axis_of(dimension or f"dim_{number}"))
    known, packing = coordinates.known_letters(axes), _packing(data, _may_lack_zero(name, nodes))
    dims = name_axes(data.shape, known)
    header = {"version": data.metadata.zarr_format, "variable": name, "axes": axes}
    header["attrs"] = coordinates.kept(data.attrs)
    return Stack(
        Layout("Zarr", dims, data.shape, *coordinates.spacing_of(axes, dims), header),
        packing.dtype(data.dtype),
        partial(_read, path, name, packing),
        maskable=bool(packing.marks),
        colour=dims[-1] == "c",
        guessed=is_guess(dims, known),
        chunks=data.chunks,
    )


def _may_lack_zero(name: str, nodes: dict[str, Any]) -> bool:
    """Whether a fill value of 0 marks missing values. In an OME image's level it is only black."""
    images = (node.path for node in nodes.values() if isinstance(node, zarr.Group))
    return not any(name.startswith(f"{image}/".lstrip("/")) for image in images)


def _packing(data: Any, may_lack_zero: bool) -> Packing:
    """The array's packing. xarray marks missing values by Zarr 2's fill value, or in base64."""
    mark, empty = data.attrs.get("_FillValue"), data.metadata.fill_value
    if isinstance(mark, str):
        return Packing.of_attributes(data.attrs, *np.frombuffer(base64.b64decode(mark), "<f8"))
    is_zero = empty == 0 and data.metadata.zarr_format == 2 and data.dtype.kind != "b"
    if _DIMENSIONS in data.attrs and (empty or (is_zero and may_lack_zero)):
        return Packing.of_attributes(data.attrs, empty)
    return Packing.of_attributes(data.attrs)


def _read(path: Path, name: str, packing: Packing, index: Index) -> np.ndarray:
    data = _open(path, name)
    last = data.compressors[-1] if data.compressors and not data.shards else None
    if "blosc" in type(last).__name__.lower():
        data = zarr.open_array(_BloscStore(_store(path)), mode="r", path=name)
    return packing.unpack(data[index])


def write(stem: Path, output: Output) -> Path:
    is_ome, header = output.layout.format == "OME-Zarr", output.layout.header
    path, version = Path(f"{stem}.ome.zarr" if is_ome else f"{stem}.zarr"), header["version"]
    store, names = LocalStore(path), [axis["name"] for axis in header["axes"]]

    def save(name: str, values: Any, names: list[str], attrs: dict[str, object]) -> None:
        options: dict[str, Any] = {"attributes": attrs, "dimension_names": names}
        if version == 2:
            options = {"attributes": attrs | {_DIMENSIONS: names}}
            options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        options |= {"name": name, "zarr_format": version, "overwrite": True}
        is_marking = version == 2 and not is_ome  # xarray would take a fill value of 0 for missing
        options["fill_value"] = np.nan if values.dtype.kind == "f" else None if is_marking else 0
        if isinstance(values, np.ndarray):
            zarr.create_array(store, data=values, **options)
            return
        shape, chunks = values.shape, values.chunksize
        array = zarr.create_array(store, shape=shape, dtype=values.dtype, chunks=chunks, **options)
        values.store(array, lock=False, scheduler="synchronous")

    if is_ome:
        zarr.create_group(store, zarr_format=version, overwrite=True, attributes=_ome_attrs(output))
        save("0", output.values, names, {})
    elif not header["variable"]:
        values, dims = output.compact()
        save("", values, [names[output.layout.dims.index(dim)] for dim in dims], header["attrs"])
    else:
        zarr.create_group(store, zarr_format=version, overwrite=True)
        save(header["variable"], output.values, names, header["attrs"])
        for axis in coordinates.moved_axes(output):
            if "values" in axis:
                place = f"{header['variable'].rpartition('/')[0]}/{axis['name']}".strip("/")
                save(place, axis["values"], [axis["name"]], axis["attrs"])
    return path


def _ome_attrs(output: Output) -> dict[str, object]:
    header, dims = output.layout.header, output.layout.dims
    scale = np.array(header["scale"])
    shift = header["translation"] + scale * [output.first(dim) * (dim != "c") for dim in dims]
    moves = [
        {"type": "scale", "scale": (scale * [output.step(dim) for dim in dims]).tolist()},
        {"type": "translation", "translation": shift.tolist()},
    ]
    axes = [
        {"type": {"t": "time", "c": "channel"}.get(dim, "space")} | axis
        for dim, axis in zip(dims, header["axes"], strict=True)
    ]
    image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": moves}]}
    channels = [_omero_channel(channel, output) for channel in output.display.channels]
    omero: dict[str, Any] = {"omero": {"channels": channels}} if channels else {}
    if header["version"] == 2:
        return {"multiscales": [image | {"version": "0.4"}]} | omero
    return {"ome": {"version": "0.5", "multiscales": [image]} | omero}


def _omero_channel(channel: Channel, output: Output) -> dict[str, object]:
    """A channel's description. It must have a colour and a window, so v gets its own range."""
    ends = channel.limits or (np.nanmin(output.values), np.nanmax(output.values))
    low, high = (float(computed(end)) for end in ends)
    stated = {"color": (channel.colour or b"\xff" * 3).hex().upper(), "active": True}
    stated["window"] = {"start": low, "end": high, "min": low, "max": high}
    return stated | ({"label": channel.name} if channel.name else {})


def display(path: Path, variable: str | None, page: int) -> Display:
    _, scales, nodes = _chosen(path, variable)
    groups = (node for node in nodes.values() if isinstance(node, zarr.Group))
    attrs = next(group.attrs for group in groups if _multiscale(group) == scales)
    described: Any = attrs.get("ome", attrs)
    return Display(tuple(map(_channel, described.get("omero", {}).get("channels", ()))))


def _channel(stated: dict[str, Any]) -> Channel:
    colour, window = stated.get("color"), stated.get("window", {})
    table = table_of(bytes.fromhex(colour.lstrip("#"))) if colour else None
    limits = (window["start"], window["end"]) if {"start", "end"} <= set(window) else None
    return Channel(stated.get("label"), table, limits)


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    """Copy a store with new pixels. The coarser levels of a pyramid are made again from them."""
    if not output.is_whole or isinstance(source, Address):
        return False
    names, scales, nodes = _chosen(source, variable)
    shutil.copytree(source, target, copy_function=shutil.copyfile)
    for folder in (target, *filter(Path.is_dir, target.rglob("*"))):
        folder.chmod(folder.stat().st_mode | stat.S_IWUSR)  # the source may be read-only
    fine, *coarse = (zarr.open_array(LocalStore(target), mode="r+", path=name) for name in names)
    packing = Packing() if scales else _packing(fine, _may_lack_zero(names[0], nodes))
    fill(lambda: fine, output.values, packing)
    for level in coarse:
        shrunk = np.flatnonzero(np.not_equal(level.shape, fine.shape))
        outer = min([*shrunk, fine.ndim - 2])  # a plane at a time, or a volume if z shrinks too
        for place in np.ndindex(level.shape[:outer]):
            values = resize(np.asarray(fine[place]), *level.shape[outer:])
            level[place] = packing.pack(values, np.asarray(level[place]))
    return True

"""Reads and writes a TIFF's geometry and channels in the conventions of ImageJ, OME and GDAL."""

from __future__ import annotations

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from tvsolve._pipeline_api import converted, symbol_of
from tvsweep._io.blocks import planes
from tvsweep._io.display import Channel, Display, table_of
from tvsweep._io.formats import geotiff
from tvsweep._io.pictures import save_tiff, write_tiff
from tvsweep._io.raw import Layout, Output
from tvsweep._io.stack import valid_spacing

_IMAGEJ_TYPES = (np.uint8, np.uint16, np.float32)
_STRAIGHT_LINE = 0  # ImageJ's number for that calibration function
_OME_OPTICS = "(Emission|Excitation)Wavelength|Fluor"
_OME_TIME_UNITS = {"sec": "s", "second": "s", "msec": "ms", "usec": "µs", "us": "µs"}
_OME_TIME_UNITS |= {"minute": "min", "hr": "h", "hour": "h", "day": "d"}
_OME_TIME_UNITS |= {symbol: symbol for symbol in ("ps", "ns", *_OME_TIME_UNITS.values())}


def open_with_header(path: Path) -> tifffile.TiffFile:
    """Open a TIFF. One whose OME header is kept in a file beside it gets that header."""
    with ExitStack() as opened:
        file = opened.enter_context(tifffile.TiffFile(path))
        own = (file.ome_metadata or "") if len(file.pages) else ""
        root = ElementTree.fromstring(own) if "BinaryOnly " in own else None
        link = None if root is None else root.find("{*}BinaryOnly")
        other = path.parent / Path("" if link is None else link.get("MetadataFile", "")).name
        if root is None or not other.is_file():
            opened.pop_all()
            return file
    is_tiff = other.suffix.lower() in (".tif", ".tiff", ".btf", ".tf2", ".tf8")
    header = ElementTree.fromstring(
        str(tifffile.tiffcomment(other)) if is_tiff else other.read_bytes()
    )
    header.set("UUID", root.get("UUID", ""))  # tifffile takes the header's own file for this one
    return tifffile.TiffFile(path, omexml=ElementTree.tostring(header, "unicode"))


def describe(file: tifffile.TiffFile, series: int, dims: str, shape: tuple[int, ...]) -> Layout:
    layout = Layout("TIFF", dims, shape)
    if geotiff.is_geotiff(file):
        return geotiff.describe(file, layout)
    if file.series[series].kind == "ome":
        return _describe_ome(_ome_pixels(file.ome_metadata or ""), series, layout)
    if file.is_imagej:
        return _describe_imagej(file, layout)
    return layout


def _describe_imagej(file: tifffile.TiffFile, layout: Layout) -> Layout:
    info = file.imagej_metadata or {}
    header: dict[str, object] = {
        key: info[key] for key in ("xorigin", "yorigin", "zorigin") if key in info
    }
    layout = replace(layout, format="ImageJ TIFF", header=header)
    if info.get("cf") == _STRAIGHT_LINE:  # as for signed 16-bit data, which it stores unsigned
        layout = replace(layout, slope=float(info.get("c1", 1)), intercept=float(info.get("c0", 0)))
    across, down = file.pages.first.resolution
    if not (across and down) or not ("unit" in info or "spacing" in info or across != 1):
        return layout
    unit = _unescaped(info.get("unit"))
    steps = {"y": converted(1 / down, _unescaped(info.get("yunit")), unit), "x": 1 / across}
    if "z" in layout.dims and ("unit" in info or "spacing" in info):  # it leaves a spacing of 1 out
        steps["z"] = converted(info.get("spacing", 1), _unescaped(info.get("zunit")), unit)
    return replace(layout, spacing=valid_spacing(steps), unit=unit)


def _unescaped(text: object) -> str | None:
    if text is None:
        return None
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(text))


@lru_cache(maxsize=1)  # a plate's file has thousands of series
def _ome_pixels(xml: str) -> list[ElementTree.Element]:
    return ElementTree.fromstring(xml).findall(".//{*}Pixels")


def _describe_ome(images: list[ElementTree.Element], series: int, layout: Layout) -> Layout:
    pixels = images[series].attrib if series < len(images) else {}
    unit = pixels.get("PhysicalSizeXUnit", "µm")
    steps = {
        dim: converted(pixels[key], pixels.get(f"{key}Unit", "µm"), unit)
        for dim in "zyx"
        if (key := f"PhysicalSize{dim.upper()}") in pixels and (dim != "z" or "z" in layout.dims)
    }
    spacing = valid_spacing(steps)
    return replace(layout, format="OME-TIFF", spacing=spacing, unit=unit if spacing else None)


def lacking_planes(file: tifffile.TiffFile, series: int | None = None) -> str | None:
    """What is wrong if an OME-TIFF holds fewer planes than it states, in one image or in any."""
    if not file.is_ome:
        return None
    try:
        images, found = _ome_pixels(file.ome_metadata or ""), file.series
    except Exception:  # a header that cannot be read states nothing
        return None
    if found[0].kind != "ome" and not images:
        return None if series is not None else "its axes are in another file, and are left out"
    for number, pixels in enumerate(images):
        if series not in (None, number) or number >= len(found):
            continue
        pages = found[number].pages if found[number].kind == "ome" else file.pages
        held = sum(page is not None for page in pages)
        stated = math.prod(int(pixels.get(f"Size{dim}", 1)) for dim in "ZCT")
        if 0 < held < (stated := stated // found[number].keyframe.samplesperpixel):
            return f"it holds {held} of its {stated} stated planes, and the others are missing"
    return None


def read_display(file: tifffile.TiffFile, series: int) -> Display:
    if file.series[series].kind == "ome":
        return _ome_display(_ome_pixels(file.ome_metadata or "")[series])
    info, page = file.imagej_metadata or {}, file.pages.first
    count = int(info.get("channels", 1))
    # A label's further lines may hold a scanner's header. One that varies is no channel's name.
    labels = [str(text).partition("\n")[0] for text in np.atleast_1d(info.get("Labels", ()))]
    names = [set(labels[k::count]) if count > 1 else set() for k in range(count)]
    tables = list(np.reshape(info.get("LUTs", ()), (-1, 3, 256)).astype(np.uint8))
    if not tables and count == 1 and page.colormap is not None and page.colormap.size == 3 * 256:
        tables = [(page.colormap >> 8).astype(np.uint8)]
    shared = (info["min"], info["max"]) * count if {"min", "max"} <= set(info) else ()
    limits = np.reshape(info.get("Ranges", shared), (-1, 2)).tolist()
    channels = tuple(
        Channel(
            names[k].pop() if len(names[k]) == 1 else None,
            tables[k] if k < len(tables) else None,
            tuple(limits[k]) if k < len(limits) else None,
        )
        for k in range(count)
    )
    unit = _unescaped(info.get("tunit")) or "s"
    return Display(channels, info.get("finterval"), unit, info.get("mode", "composite"))


def _ome_display(pixels: ElementTree.Element) -> Display:
    def channel(stated: ElementTree.Element) -> Channel:
        colour = stated.get("Color")
        table = table_of((int(colour) % 2**32).to_bytes(4, "big")) if colour else None
        optics = {key: value for key, value in stated.items() if re.match(_OME_OPTICS, key)}
        return Channel(stated.get("Name"), table, optics=optics)

    channels = map(channel, pixels.findall("{*}Channel"))
    interval, unit = pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")
    return Display(tuple(channels), float(interval) if interval else None, unit)


def write(stem: Path, output: Output) -> Path:
    """Write a TIFF. One with a spacing or a z axis is written so that Fiji reads them."""
    kind, path = output.layout.format, Path(f"{stem}.tif")
    values = output.arranged("tzyxc")
    if kind == "GeoTIFF":
        geotiff.write(path, output)
    elif kind == "TIFF" and values.shape[:2] == (1, 1) and not output.spacing:
        write_tiff(path, values[0, 0], values.dtype)
    elif kind == "OME-TIFF" or values.dtype not in _IMAGEJ_TYPES or output.is_tiled:
        path = Path(f"{stem}.ome.tif") if kind == "OME-TIFF" else path
        _write_ome(path, output)
    else:
        _write_imagej(path, output)
    return path


def _escaped(text: str) -> str:
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in text)


def _write_imagej(path: Path, output: Output) -> None:
    spacing, layout, values = output.spacing, output.layout, output.arranged("tzcyx")
    info = _imagej_display(output.display, math.prod(values.shape[:2]))
    if spacing:
        info["unit"] = _escaped(layout.unit or "pixel")
    if "z" in spacing:
        info["spacing"] = spacing["z"]
    for dim in "zyx":
        origin = layout.header.get(f"{dim}origin", 0) - output.starts.get(dim, 0)
        if origin:
            info[f"{dim}origin"] = origin / output.step(dim)
    options: dict[str, Any] = {"shape": values.shape, "dtype": values.dtype, "metadata": info}
    options["resolution"] = (1 / spacing.get("x", 1), 1 / spacing.get("y", 1))
    if values.shape[2] == 1 and "LUTs" in info:  # where ImageJ looks for a lone channel's table
        options["colormap"] = info["LUTs"][0].astype(np.uint16) * 257
    tifffile.imwrite(path, planes(values), imagej=True, **options)


def _imagej_display(display: Display, repeats: int) -> dict[str, Any]:
    info: dict[str, Any] = {"axes": "TZCYX", "mode": display.mode}
    channels = display.channels
    if any(channel.name for channel in channels):
        info["Labels"] = [channel.name or "" for channel in channels] * repeats
    if any(channel.table is not None for channel in channels):
        grey = table_of(b"\xff" * 3)
        info["LUTs"] = [grey if channel.table is None else channel.table for channel in channels]
    if channels and all(channel.limits for channel in channels):
        info["Ranges"] = [end for channel in channels for end in channel.limits or ()]
        info["min"], info["max"] = info["Ranges"][:2]
    if display.interval:
        info["finterval"] = display.interval
        info |= {} if display.time_unit == "s" else {"tunit": _escaped(display.time_unit)}
    return info


def _write_ome(path: Path, output: Output) -> None:
    dims, display, unit = output.layout.dims, output.display, output.layout.unit
    axes = "tzcyx" if output.arranged("tzcyx").shape[0] > 1 else "zcyx"
    if output.layout.format == "OME-TIFF" and dims.endswith("yx"):  # it keeps its order
        axes = "".join(sorted(axes, key=dims.find))
    info: dict[str, object] = {"axes": axes.upper()}
    # A size without a unit would be in µm.
    symbol = symbol_of(unit) or ("pixel" if unit in (None, "pixel") else "reference frame")
    for dim, side in output.spacing.items():
        info |= {f"PhysicalSize{dim.upper()}": side, f"PhysicalSize{dim.upper()}Unit": symbol}
    time_unit = display.time_unit
    if display.interval and (
        time_unit := _OME_TIME_UNITS.get(time_unit) or _OME_TIME_UNITS.get(time_unit[:-1], "")
    ):
        info |= {"TimeIncrement": display.interval, "TimeIncrementUnit": time_unit}
    if display.channels:
        info["Channel"] = [_ome_channel(channel) for channel in display.channels]
    values, options = output.arranged(axes), {"photometric": "minisblack", "metadata": info}
    save_tiff(path, values, in_tiles=output.is_tiled, ome=True, **options)


def _ome_channel(channel: Channel) -> dict[str, object]:
    stated: dict[str, object] = {"Name": channel.name} if channel.name else {}
    stated |= channel.optics
    if channel.colour:
        stated["Color"] = int.from_bytes(channel.colour + b"\xff", "big", signed=True)
    return stated

"""Reads and writes a TIFF's geometry in the conventions of ImageJ, OME and GDAL."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from tvsweep._io.formats import geotiff
from tvsweep._io.pictures import save_tiff, write_tiff
from tvsweep._io.raw import Layout, Output
from tvsweep._io.stack import valid_spacing

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "um": 1e-6, "nm": 1e-9, "Å": 1e-10}

_METRES |= {"micron": 1e-6, "μm": 1e-6}
_IMAGEJ_TYPES = (np.uint8, np.uint16, np.float32)
_STRAIGHT_LINE = 0  # ImageJ's number for that calibration function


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
    steps = {"y": _converted(1 / down, _unescaped(info.get("yunit")), unit), "x": 1 / across}
    if "z" in layout.dims and ("unit" in info or "spacing" in info):  # it leaves a spacing of 1 out
        steps["z"] = _converted(info.get("spacing", 1), _unescaped(info.get("zunit")), unit)
    return replace(layout, spacing=valid_spacing(steps), unit=unit)


def _unescaped(text: object) -> str | None:
    if text is None:
        return None
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(text))


def _converted(length: Any, unit: str | None, to: str | None) -> float | None:
    if unit in (None, to):
        return float(length)
    return (
        float(length) * _METRES[unit] / _METRES[to] if unit in _METRES and to in _METRES else None
    )


@lru_cache(maxsize=1)  # a plate's file has thousands of series
def _ome_pixels(xml: str) -> list[dict[str, str]]:
    return [element.attrib for element in ElementTree.fromstring(xml).iterfind(".//{*}Pixels")]


def _describe_ome(images: list[dict[str, str]], series: int, layout: Layout) -> Layout:
    pixels = images[series] if series < len(images) else {}
    unit = pixels.get("PhysicalSizeXUnit", "µm")
    steps = {
        dim: _converted(pixels[key], pixels.get(f"{key}Unit", "µm"), unit)
        for dim in "zyx"
        if (key := f"PhysicalSize{dim.upper()}") in pixels and (dim != "z" or "z" in layout.dims)
    }
    spacing = valid_spacing(steps)
    return replace(layout, format="OME-TIFF", spacing=spacing, unit=unit if spacing else None)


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


def _write_imagej(path: Path, output: Output) -> None:
    spacing, layout = output.spacing, output.layout
    info: dict[str, object] = {"axes": "TZCYX", "mode": "composite"}
    if spacing:
        escaped = (c if c.isascii() else f"\\u{ord(c):04X}" for c in layout.unit or "pixel")
        info["unit"] = "".join(escaped)
    if "z" in spacing:
        info["spacing"] = spacing["z"]
    for dim in "zyx":
        origin = layout.header.get(f"{dim}origin", 0) - output.starts.get(dim, 0)
        if origin:
            info[f"{dim}origin"] = origin / output.step(dim)
    resolution = (1 / spacing.get("x", 1), 1 / spacing.get("y", 1))
    tifffile.imwrite(
        path, output.arranged("tzcyx"), imagej=True, resolution=resolution, metadata=info
    )


def _write_ome(path: Path, output: Output) -> None:
    axes = "tzcyx" if output.arranged("tzcyx").shape[0] > 1 else "zcyx"
    info: dict[str, object] = {"axes": axes.upper()}
    for dim, side in output.spacing.items():
        info[f"PhysicalSize{dim.upper()}"] = side
        if output.layout.unit in _METRES:
            unit = output.layout.unit
            info[f"PhysicalSize{dim.upper()}Unit"] = "µm" if _METRES[unit] == 1e-6 else unit
    values = output.arranged(axes)
    save_tiff(path, values, ome=True, photometric="minisblack", metadata=info)

"""NetCDF 3 and 4, by netCDF4, which applies the scale, the offset and the valid range."""

from __future__ import annotations

import mmap
import shutil
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np

from tvsweep._io.blocks import blocks, fill
from tvsweep._io.formats import coordinates
from tvsweep._io.raw import Layout, Output, Request
from tvsweep._io.stack import Index, Packing, Stack, choose_variable, is_guess, name_axes

_LOCK = threading.RLock()  # the C library is not safe for threads


@contextmanager
def _opened(path: Path, mode: Literal["r", "r+", "w"] = "r", **options: Any) -> Iterator[Any]:
    quiet = warnings.catch_warnings(action="ignore")
    with _LOCK, quiet, netCDF4.Dataset(path.absolute(), mode, **options) as file:
        yield file


def _variables(group: Any) -> dict[str, Any]:
    found = {
        f"{group.path}/{name}".strip("/"): variable
        for name, variable in group.variables.items()
        if isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"
    }
    for child in group.groups.values():
        found |= _variables(child)
    return found


def _chosen(file: object, wanted: str | None) -> str:
    variables = _variables(file)
    skipped = coordinates.helpers([_attributes(v) for v in variables.values()]) - {wanted}
    return choose_variable({k: v.shape for k, v in variables.items() if k not in skipped}, wanted)


def open_stack(path: Path, request: Request) -> Stack:
    with _opened(path) as file:
        name = _chosen(file, request.variable)
        data = _variables(file)[name]
        if isinstance(chunks := data.chunking(), list):
            request.check_size(*chunks)  # a chunk is decoded whole
        if file.data_model.startswith("NETCDF3"):
            _check_complete(path)
        axes = [_axis(dimension, request) for dimension in data.get_dims()]
        known = coordinates.known_letters(axes)
        dims = name_axes(data.shape, known)
        header = {"variable": data.name, "axes": axes, "attrs": coordinates.kept(_attributes(data))}
        if (mapping := file.variables.get(_attributes(data).get("grid_mapping"))) is not None:
            header["projection"] = {
                key: np.asarray(value).tolist()
                for key, value in _attributes(mapping).items()
                if not key.startswith("_") and key != "GeoTransform"  # the coordinates say that
            }
        layout = Layout("NetCDF", dims, data.shape, *coordinates.spacing_of(axes, dims), header)
        dtype = np.result_type(data[(slice(0, 1),) * data.ndim].dtype)
    read, guessed = partial(_read, path, name), is_guess(dims, known)
    stack = Stack(layout, dtype, read, maskable=True, colour=dims[-1] == "c", guessed=guessed)
    return replace(stack, chunks=tuple(chunks) if isinstance(chunks, list) else ())


def _attributes(variable: Any) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def _axis(dimension: Any, request: Request) -> coordinates.Axis:
    variable = dimension.group().variables.get(dimension.name)
    if variable is None or variable.dimensions != (dimension.name,):
        return coordinates.axis_of(dimension.name)
    request.check_size(dimension.size)
    return coordinates.axis_of(dimension.name, variable[:], _attributes(variable))


def _check_complete(path: Path) -> None:
    """Refuse a cut NetCDF 3 file. The library reads zeros from it, but raises from memory."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        try:
            with _opened(path, memory=data) as mapped:
                for variable in mapped.variables.values():
                    if variable.size:
                        variable[(-1,) * variable.ndim]
        except (OSError, RuntimeError):
            raise EOFError("its data ends early") from None


def _read(path: Path, name: str, index: Index) -> np.ndarray:
    with _opened(path) as file:
        return file[name][index]


def write(stem: Path, output: Output) -> Path:
    path, header, axes = Path(f"{stem}.nc"), output.layout.header, coordinates.moved_axes(output)
    with _opened(path, "w") as file:
        for axis, size in zip(axes, output.values.shape, strict=True):
            if axis["name"] in file.dimensions:
                axis["name"] += "_"
            file.createDimension(axis["name"], size)
            if "values" in axis:
                variable = file.createVariable(axis["name"], "f8", (axis["name"],))
                variable[:] = axis["values"]
                variable.setncatts(axis["attrs"])
        names = [axis["name"] for axis in axes]
        data = file.createVariable(
            header["variable"], output.values.dtype, names, fill_value=np.nan
        )
        fill(lambda: data, output.values)
        data.setncatts(header["attrs"])
        if "projection" in header:
            file.createVariable("crs", "i4").setncatts(header["projection"])
            data.grid_mapping = "crs"
    return path


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    if not output.is_whole:
        return False
    shutil.copyfile(source, target)
    with _opened(target, "r+") as file:
        data = _variables(file)[_chosen(file, variable)]
        data.set_auto_maskandscale(False)
        for region, values in blocks(output.values):
            data[region] = _packed(values, data[region], _attributes(data))
    return True


def _packed(values: np.ndarray, old: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    packing = Packing.of_attributes(attrs)
    own = packing.as_meant(old)
    stored = packing.as_meant(packing.pack(values, old))
    ends = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    if any(end is not None for end in ends):  # a value beyond them would read as missing
        low, high = (end and np.array(end).astype(old.dtype).view(own.dtype) for end in ends)
        stored = np.where(np.isnan(values), own, stored.clip(low, high))
    return stored.astype(own.dtype).view(old.dtype)

"""MATLAB files. Scalars, vectors and text beside the image are passed over."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvsweep._core.errors import InputError, one_line
from tvsweep._io.arrays import array_stack
from tvsweep._io.blocks import computed
from tvsweep._io.raw import NoImageError, Output, Request, grey_if_neutral
from tvsweep._io.stack import MOST_COLOURS, Index, Stack, choose_variable

_CLASSES = {"double": "f8", "single": "f4", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

Listing = dict[str, tuple[tuple[int, ...], str]]  # each variable's shape and class


def open_stack(path: Path, request: Request) -> Stack:
    everything, side = _listing(path), max if request.matrix else min
    listed = {name: entry for name, entry in everything.items() if entry[1] in _CLASSES}
    if "/" in (request.variable or "") or not any(side(s[:2]) > 1 for s, _ in listed.values()):
        for name in (name for name, (_, kind) in everything.items() if kind == "cell"):
            listed |= {
                k: entry for k, entry in _members(path, name).items() if entry[1] in _CLASSES
            }
    shapes = {name: shape for name, (shape, _) in listed.items()}
    names = [name for name, shape in shapes.items() if len(shape) > 1 and side(shape[:2]) > 1]
    indexed = len(names) == 2 and "map" in names and shapes["map"][1:] == (3,)
    if indexed:
        names.remove("map")
    if request.variable is not None:
        names = [choose_variable(shapes, request.variable)]
    if not names:
        raise NoImageError("it holds no image.\nSave the image as a plain numeric matrix.")
    if len(names) > 1:
        example = f"{path.name}/{names[0]}" if request.matrix else f"image.variable={names[0]}"
        raise InputError(
            f"it holds several images ({one_line(', '.join(names), 80)}).\n"
            f"Name one, as in {example}."
        )
    (name,) = names
    # A variable is decoded whole, so the limit holds for all its pages together.
    request.check_size(*(n for n in shapes[name] if n > MOST_COLOURS or len(shapes[name]) == 2))
    variable = _Variable(path, name, listed, indexed and name != "map")
    stack = array_stack(variable.values())
    layout = replace(stack.layout, format="MATLAB", header={"variable": name.replace("/", "_")})
    return replace(stack, layout=layout, read=variable.read)


class _Variable:
    """A MATLAB variable, decoded again for each page so that a plan does not hold it."""

    def __init__(self, path: Path, name: str, listed: Listing, indexed: bool) -> None:
        self.path, self.name, self.listed, self.indexed = path, name, listed, indexed

    def read(self, index: Index) -> np.ndarray:
        return self.values()[index]

    def values(self) -> np.ndarray:
        values = self._load(self.name)
        if not self.indexed:
            return values
        # Floating-point indices count from 1, integer ones from 0.
        indices = values.astype(np.intp) - (values.dtype.kind == "f")
        return grey_if_neutral(self._load("map").take(indices, axis=0, mode="clip"))

    def _load(self, name: str) -> np.ndarray:
        variable, _, member = name.partition("/")
        if _is_hdf5(self.path):
            import h5py

            with h5py.File(self.path, "r") as file:
                data = file[file[variable][()].flat[int(member) - 1] if member else name]
                values = data[()].T  # MATLAB's arrays are column-major
            values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        else:
            import scipy.io

            values = scipy.io.loadmat(self.path, variable_names=[variable])[variable]
            values = values.ravel("F")[int(member) - 1] if member else values
        # MATLAB saves whole-numbered doubles as integers, so the class says what they are.
        return values if values.dtype.kind == "c" else values.astype(_CLASSES[self.listed[name][1]])


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(10) == b"MATLAB 7.3"


def _listing(path: Path) -> Listing:
    if not _is_hdf5(path):
        import scipy.io

        return {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    import h5py

    with h5py.File(path, "r") as file:
        return {
            name: _described(file[name])
            for name in file
            if isinstance(file.get(name, getlink=True), h5py.HardLink)
            and isinstance(file[name], h5py.Dataset)
        }


def _described(data: Any) -> tuple[tuple[int, ...], str]:
    kind = np.bytes_(data.attrs.get("MATLAB_class", b"")).decode()
    return (data.shape[::-1], kind) if hasattr(data, "shape") else ((), "struct")


def _members(path: Path, name: str) -> Listing:
    """The arrays of a cell array, as NAME/1, NAME/2 and so on, in MATLAB's order."""
    if _is_hdf5(path):
        import h5py

        with h5py.File(path, "r") as file:
            is_empty = "MATLAB_empty" in file[name].attrs
            found = [] if is_empty else [_described(file[at]) for at in file[name][()].flat]
    else:
        import scipy.io

        classes = {np.dtype(code): kind for kind, code in _CLASSES.items()}
        cells = scipy.io.loadmat(path, variable_names=[name], mat_dtype=True)[name].ravel("F")
        found = [
            (cell.shape, classes.get(cell.dtype.newbyteorder("="), ""))
            if isinstance(cell, np.ndarray)
            else ((), "sparse")
            for cell in cells
        ]
    return {f"{name}/{number}": entry for number, entry in enumerate(found, 1)}


def write(stem: Path, output: Output) -> Path:
    import scipy.io

    path = Path(f"{stem}.mat")
    scipy.io.savemat(path, {output.layout.header["variable"]: computed(output.compact()[0])})
    return path

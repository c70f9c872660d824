"""MATLAB files that hold one image. Scalars, vectors and text beside it are passed over."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from tvsweep._errors import InputError, one_line
from tvsweep._images.arrays import from_array
from tvsweep._images.raw import NoImageError, Raw, Request, grey_if_neutral

_CLASSES = {"double": "f8", "single": "f4", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

Shapes = Mapping[str, tuple[int, ...]]


def decode(path: Path, request: Request) -> Raw:
    import scipy.io

    listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}

    def load(name: str) -> np.ndarray:
        # MATLAB saves whole-numbered doubles as integers, so the class says what they are.
        values = scipy.io.loadmat(path, variable_names=[name])[name]
        return values if values.dtype.kind == "c" else values.astype(_CLASSES[listed[name][1]])

    shapes = {name: shape for name, (shape, kind) in listed.items() if kind in _CLASSES}
    return _only_image(shapes, load, request)


def decode_hdf5(path: Path, request: Request) -> Raw:
    import h5py

    with h5py.File(path, "r") as file:
        kinds = {
            name: np.bytes_(file[name].attrs.get("MATLAB_class", b"")).decode()
            for name in file
            if isinstance(file.get(name, getlink=True), h5py.HardLink)
            and isinstance(file[name], h5py.Dataset)
        }

        def load(name: str) -> np.ndarray:
            values = file[name][()].T  # MATLAB's arrays are column-major
            if values.dtype.names:
                return values["real"] + 1j * values["imag"]
            return values.astype(_CLASSES[kinds[name]])

        shapes = {name: file[name].shape[::-1] for name in kinds if kinds[name] in _CLASSES}
        return _only_image(shapes, load, request)


def _only_image(shapes: Shapes, load: Callable[[str], np.ndarray], request: Request) -> Raw:
    side = max if request.matrix else min
    names = [name for name, shape in shapes.items() if len(shape) > 1 and side(shape[:2]) > 1]
    indexed = len(names) == 2 and "map" in names and shapes["map"][1:] == (3,)
    if indexed:
        names.remove("map")
    if not names:
        raise NoImageError("it holds no image.\nSave the image as a plain numeric matrix.")
    if len(names) > 1:
        raise InputError(
            f"it holds several images ({one_line(', '.join(names), 80)}).\n"
            f"Save one alone: save('image.mat', '{names[0]}')."
        )
    request.check_size(*sorted(shapes[names[0]])[-2:])
    values = load(names[0])
    if indexed:  # floating-point indices count from 1, integer ones from 0
        indices = values.astype(np.intp) - (values.dtype.kind == "f")
        values = grey_if_neutral(load("map").take(indices, axis=0, mode="clip"))
    return from_array(values, request)

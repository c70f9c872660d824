"""NumPy's `.npy` files. Nothing is ever unpickled."""

from __future__ import annotations

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tvsweep._core.regions import read_mapped
from tvsweep._io.arrays import bare_stack
from tvsweep._io.blocks import fill
from tvsweep._io.raw import NoImageError, Output, Request
from tvsweep._io.stack import Packing, Stack


def open_stack(path: Path, request: Request) -> Stack:
    mapped = _mapped(path, request.matrix)
    read = partial(read_mapped, partial(_mapped, path, request.matrix))
    return replace(bare_stack("NumPy", mapped.shape, mapped.dtype, read), chunks=())


def _mapped(path: Path, matrix: bool) -> np.ndarray:
    try:
        mapped = np.load(str(path), mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise NoImageError(
                "it holds pickled Python objects, which are never loaded.\nSave a numeric array."
            ) from None
        raise
    return np.atleast_2d(mapped) if matrix else mapped


def write(stem: Path, output: Output) -> Path:
    path, values = Path(f"{stem}.npy"), output.compact()[0]
    np.lib.format.open_memmap(path, "w+", values.dtype, values.shape)
    fill(partial(np.lib.format.open_memmap, path), values)
    return path


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    old, values = _mapped(source, matrix=False), output.values
    lacks_alpha = output.layout.dims[-1] == "c" and (old.shape[-1], values.shape[-1]) == (4, 3)
    if not (output.is_whole or (lacks_alpha and values.shape[:-1] == old.shape[:-1])):
        return False
    shutil.copyfile(source, target)
    fill(partial(np.lib.format.open_memmap, target), values, Packing())
    return True

"""The public readers of one file: `read_image` and `load`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tvsweep._core.errors import ImageWarning, prefix_errors
from tvsweep._core.text import printable
from tvsweep._core.values import checked
from tvsweep._io import formats
from tvsweep._io.formats.identify import path_of, stem
from tvsweep._io.prepare import Options
from tvsweep._io.raw import MAX_PIXELS, Request
from tvsweep._io.read import Reader, missing_note
from tvsweep._io.stack import Stack

if TYPE_CHECKING:
    import xarray as xr


def read_image(
    path: str | os.PathLike[str],
    *,
    page: int | None = None,
    scale: float | str | None = None,
    grey: bool = False,
    crop: int | Sequence[int] | None = None,
    shrink: float = 1.0,
    max_size: int | None = None,
    channel_axis: int | None = None,
    page_axis: int | None = None,
    axes: str | None = None,
    variable: str | None = None,
    max_pixels: int = MAX_PIXELS,
) -> np.ndarray:
    """Read an image file as a viewer would show it, with full scale at 1.

    Reads one picture from any file that `load` reads; each slice of a volume is a page. Palettes,
    inks and orientation are applied; gamma and colour profiles are not.

    Parameters
    ----------
    path : str or path-like
        The file. Its format is found from its content.
    page : int, optional
        The page of a multi-page file, from 0. By default the first, with a warning.
    scale : float or {"auto", "max", "range"}, optional
        The stored value that becomes 1; "max" takes the largest, and "range" also moves the
        smallest to 0. "auto" does so for the whole file, and leaves out hot and dead pixels. By
        default integers are divided by their full scale and floats are kept; but formats of
        measurements, such as DICOM and FITS, get "auto".
    grey : bool
        Convert colour to luma (ITU-R BT.709 weights).
    crop : int or sequence of int, optional
        ``(top, left, height, width)``, or ``(height, width)`` or one side about the centre.
    shrink : float
        Divide both sides by this factor, averaging by area.
    max_size : int, optional
        Shrink until the longer side is at most this.
    channel_axis, page_axis : int, optional
        The axes of a ``.npy`` or ``.mat`` array that is not (H, W) or (H, W, C ≤ 4).
    axes : str, optional
        A letter of "tczyx" for each axis, where the file does not name them, or does so wrongly.
    variable : str, optional
        Which array of a file that holds several.
    max_pixels : int
        Larger images are refused from their header.

    Returns
    -------
    numpy.ndarray
        float32, (H, W) or (H, W, C). Missing pixels are NaN.

    Raises
    ------
    InputError
        The file is missing, damaged, too large or not an image, or has infinite or complex pixels.

    Warns
    -----
    ImageWarning
        Alpha or further pages were left out, pixels are missing, or the scale is in doubt.

    Examples
    --------
    >>> f = tvsweep.read_image("photo.jpg", grey=True, max_size=512)  # doctest: +SKIP
    """
    given = {"scale": scale, "grey": grey, "crop": crop, "shrink": shrink, "max_size": max_size}
    given |= {"channel_axis": channel_axis, "page_axis": page_axis, "volume": False}
    options = checked(Options, given | {"axes": axes, "variable": variable})
    label = os.fsdecode(path)
    with prefix_errors(label):
        reader = Reader(path_of(label), options, max_pixels)
        image = reader.image(raw := reader.raw(page or 0))
    pixels = image.pixels[()]
    notes = [note for note in image.notes if "image.spacing" not in note]  # nothing is solved
    notes += missing_note(int(np.isnan(np.atleast_3d(pixels)[..., 0]).sum()))
    if page is None and raw.pages > 1:
        notes.append(f"this is the first of {raw.pages} pages; page= reads another")
    _warn(label, notes)
    return pixels


def load(
    path: str | os.PathLike[str], variable: str | int | None = None, *, max_pixels: int = MAX_PIXELS
) -> xr.DataArray:
    """Open an image file, with its own values, axes and spacing. Pixels are read when used.

    Reads TIFF (ImageJ's, OME's and GeoTIFF), OME-Zarr and plain Zarr, NIfTI, DICOM, MRC, FITS,
    NRRD, HDF5 and NetCDF, and also PNG, JPEG, PGM/PPM, BMP, WebP, GIF, ``.npy`` and ``.mat``.
    CZI, ND2 and LIF files need bioio.

    Parameters
    ----------
    path : str or path-like
        A file, a Zarr store (also at an ``s3://`` URL), or a folder of DICOM slices. The format
        is found from the content.
    variable : str, optional
        Which array of a file that holds several: an HDF5, NetCDF, Zarr or MATLAB name, a FITS
        extension, or the number of a TIFF or DICOM series.
    max_pixels : int
        A file with a larger plane is refused from its header.

    Returns
    -------
    xarray.DataArray
        The values after the file's slope and intercept, with NaN for those that it declares
        missing. The dimensions are y and x, and t, c and z where there is more than one, in the
        file's order. ``attrs["spacing"]`` maps each spatial dimension to its step, where the file
        says, and ``attrs["unit"]`` is the unit of these. The other attributes let `run` take it
        like its file: whether one solve spans z (``volume``) and c (``colour``), and the format.

    Raises
    ------
    InputError
        The file is missing, damaged, too large or not an image, or its library is not installed.

    Examples
    --------
    >>> head = tvsweep.load("head.nii.gz")  # doctest: +SKIP
    >>> middle = head.isel(z=head.sizes["z"] // 2).values  # doctest: +SKIP
    """

    label = os.fsdecode(path)
    file = path_of(label)
    request = Request(max_pixels=max_pixels, variable=None if variable is None else str(variable))
    with prefix_errors(label):
        stack = formats.open_stack(file, request)
        request.check_size(*(stack.layout.sizes[dim] for dim in "yx"))
    _warn(label, stack.notes)
    return to_data_array(stack, label).rename(printable(stem(file)))


def _warn(label: str, notes: Sequence[str]) -> None:
    for note in notes:
        text = note.replace("image.", "")  # here the keys are arguments
        warnings.warn(f"{printable(label)}: {text}.", ImageWarning, stacklevel=3)


def to_data_array(stack: Stack, label: str) -> xr.DataArray:
    """A stack as a lazy DataArray, with attributes by which `run` treats it like its file."""
    import xarray as xr

    from tvsweep._core.xarray_internals import lazy_variable

    layout, dims = stack.layout, stack.layout.shown_dims
    dtype = stack.dtype.newbyteorder("=")
    if stack.maskable or _is_calibrated(stack):
        dtype = np.result_type(dtype, np.float64 if _is_calibrated(stack) else np.float32)
    shape = [layout.sizes[dim] for dim in dims]
    variable = lazy_variable(tuple(dims), shape, dtype, partial(_fetch, stack, dtype, label))
    spacing = {dim: layout.spacing[dim] for dim in dims if dim in layout.spacing}
    attrs: dict[str, object] = {"spacing": spacing, "format": layout.format}
    attrs |= {"volume": stack.volume, "colour": stack.colour}
    attrs |= {"unit": layout.unit} if layout.unit and spacing else {}
    attrs |= {"full_scale": stack.full_scale} if stack.full_scale else {}
    coords = {dim: step * np.arange(layout.sizes[dim]) for dim, step in spacing.items()}
    return xr.DataArray(variable, coords=coords).assign_attrs(attrs)


def _is_calibrated(stack: Stack) -> bool:
    return (stack.layout.slope, stack.layout.intercept) != (1, 0)


def _fetch(stack: Stack, dtype: np.dtype, label: str, key: tuple[object, ...]) -> np.ndarray:
    """Read the box that holds what `key` asks for, then pick from it."""
    layout = stack.layout
    asked: dict[str, Any] = dict.fromkeys(layout.dims, 0) | dict(
        zip(layout.shown_dims, key, strict=True)
    )
    wanted: list[int | range] = [range(size)[asked[dim]] for dim, size in layout.sizes.items()]
    spans = [range(k, k + 1) if isinstance(k, int) else k for k in wanted]
    if not all(spans):
        return np.empty([len(k) for k in wanted if isinstance(k, range)], dtype)
    box = tuple(slice(span[0], span[-1] + 1) for span in spans)
    with prefix_errors(label):
        values = np.ma.filled(
            stack.read(box).astype(dtype, copy=False), np.nan if dtype.kind in "fc" else 0
        )
    if _is_calibrated(stack):
        slope, intercept = (
            np.reshape(n[box[layout.dims.index("c")]], [-1 if d == "c" else 1 for d in layout.dims])
            if isinstance(n, list)
            else n
            for n in (layout.slope, layout.intercept)
        )
        values = values * slope + intercept
    return np.asarray(
        values[tuple(0 if isinstance(k, int) else slice(None, None, k.step) for k in wanted)]
    )

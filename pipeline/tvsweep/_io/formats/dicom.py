"""DICOM, by pydicom: a file, a file of several frames, or a folder of slices.

Of the header, only the geometry leaves this module. JPEG frames are decoded by imagecodecs.
"""

from __future__ import annotations

import math
import struct
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import pixels, uid
from pydicom.uid import UID

from tvsweep._core.errors import InputError, choices
from tvsweep._io.display import Display
from tvsweep._io.formats.identify import is_dicom
from tvsweep._io.raw import Layout, NeedsHelpError, NoImageError, Request
from tvsweep._io.stack import Index, Packing, Stack, choose_variable, valid_spacing

_PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_SAME_PLACE = 1e-3  # millimetres
_UNEVEN = 0.05  # positions are rounded by less than this share of a step
_DRIFT = 0.1  # frames that all lie within this share of their thickness are one slice
_UNTILTED = 1e-4  # a shear of under 0.8° is the rounding of positions
_DEFERRED_BYTES = 1024  # larger values, such as the pixels, stay on disk

_PLUGIN = "tvsweep"
_DECODERS = (
    dict.fromkeys([uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1], "jpeg8")
    | dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls")
    | dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k")
)
DECODER_DEPENDENCIES = dict.fromkeys(_DECODERS, ("imagecodecs",))


@dataclass(frozen=True)
class _FrameRef:
    path: Path
    number: int  # within its file
    packing: Packing
    depth: float | None  # along the normal of its plane
    order: tuple[float, ...]  # among frames of one depth
    place: tuple[float, ...] | None  # of its first pixel, in the patient's space
    moment: int  # the number of its time point, or 0
    stack: tuple[object, ...]  # its ID and orientation


def _header(path: Path) -> Any:
    header = pydicom.dcmread(path, defer_size=_DEFERRED_BYTES, force=True)
    if "Rows" not in header:
        kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
        if kind is None or "Image Storage" in UID(kind).name:
            raise EOFError(f"the header of {path.name} ends early")
        return None
    raw: list[Any] = [
        header.get_item(tag, keep_deferred=True) for tag in _PIXEL_TAGS if tag in header
    ]
    if not raw:
        raise EOFError(f"the pixels of {path.name} are missing")
    syntax = header.file_meta.get("TransferSyntaxUID")
    is_plain = syntax is None or not (syntax.is_compressed or syntax.is_deflated)
    if (
        is_plain
        and raw[0].value_tell + pixels.utils.get_expected_length(header) > path.stat().st_size
    ):
        raise EOFError(f"the pixels of {path.name} end early")
    return header


def _series(paths: Iterable[Path]) -> dict[str, dict[Path, Any]]:
    """The headers of each series, by a name made of its number. A scout view is its own series."""
    groups: dict[tuple[object, ...], dict[Path, Any]] = defaultdict(dict)
    for path in sorted(paths):
        if (header := _header(path)) is not None:
            facing = tuple(np.round(header.get("ImageOrientationPatient") or (), 2) + 0.0)
            count = int(header.get("NumberOfFrames") or 1)
            alone, uid_of_series = not facing or count > 1, header.get("SeriesInstanceUID")
            key: tuple[object, ...] = (uid_of_series, header.Rows, header.Columns, facing)
            if uid_of_series and len(header.get("PerFrameFunctionalGroupsSequence", ())) == count:
                # Enhanced files whose frames lie at the same places are a series' time points.
                places = sorted(tuple(np.round(f.place or (), 1)) for f in _frames(path, header))
                alone, key = not all(places), (*key, *places)
            groups[(path,) if alone else key][path] = header
    named: dict[str, dict[Path, object]] = {}
    for headers in groups.values():
        name = number = str(next(iter(headers.values())).get("SeriesNumber") or 0)
        while name in named:
            name = f"{number}_{sum(known.partition('_')[0] == number for known in named) + 1}"
        named[name] = headers
    return named


def list_series(paths: Iterable[Path]) -> dict[str, list[Path]]:
    with warnings.catch_warnings(action="ignore"):
        return {name: list(headers) for name, headers in _series(paths).items()}


def open_stack(path: Path, request: Request) -> Stack:
    with warnings.catch_warnings(action="ignore"):  # scanners break the standard in small ways
        series = _series(filter(is_dicom, path.iterdir()) if path.is_dir() else [path])
        if not series:
            raise NoImageError("it holds a report, a plan or the like, and no image.")
        for header in (header for headers in series.values() for header in headers.values()):
            request.check_size(int(header.get("NumberOfFrames") or 1))
        stacks = {}
        for name, headers in series.items():
            found = _stacks([f for path, header in headers.items() for f in _frames(path, header)])
            for number, frames in enumerate(found, 1):
                stacks[f"{name}_stack{number}" if found[1:] else name] = headers, frames
        if len(stacks) > 1 and request.variable is None:
            raise NeedsHelpError(
                f"it holds {len(stacks)} {'series' if len(stacks) == len(series) else 'stacks'}.\n"
                f"Name one by its number, with image.variable=N. {choices(stacks)}"
            )
        wanted = request.variable if len(stacks) > 1 else None
        headers, frames = stacks[choose_variable(dict.fromkeys(stacks, (2, 2)), wanted)]
        return _stack(headers[frames[0].path], frames, request)


def _stacks(frames: list[_FrameRef]) -> list[list[_FrameRef]]:
    """The frames of each stack that an enhanced file tells apart, by its ID or its orientation."""
    found: dict[object, list[_FrameRef]] = defaultdict(list)
    for frame in frames:
        found[frame.stack].append(frame)
    # Some scanners give each slice of one volume an ID of its own.
    is_flat = all(len({frame.place for frame in stack}) == 1 for stack in found.values())
    return [frames] if is_flat and len({f.stack[1] for f in frames}) == 1 else list(found.values())


def _stack(first: Any, frames: list[_FrameRef], request: Request) -> Stack:
    request.check_size(first.Rows, first.Columns)
    thickness = _lookup(first, frames[0].number, "PixelMeasuresSequence", "SliceThickness")
    grid, step, notes = _arranged(frames, float(thickness or 0))
    kind = first.get("PhotometricInterpretation")
    channels = 3 if kind == "PALETTE COLOR" else first.get("SamplesPerPixel", 1)
    if kind == "MONOCHROME1":
        notes.append("a viewer shows its low values as white; they are read as they are stored")
    sides = _lookup(first, frames[0].number, "PixelMeasuresSequence", "PixelSpacing")
    sides = sides or first.get("ImagerPixelSpacing") or ()
    spacing = valid_spacing({"z": step} | dict(zip("yx", sides, strict=False)))
    shape = (*grid.shape, first.Rows, first.Columns, channels)
    stored = pixels.utils.pixel_dtype(first, as_float="PixelData" not in first)
    if kind == "PALETTE COLOR" or "ModalityLUTSequence" in first:
        stored = np.dtype("u2")
    dtype = np.result_type(*{frame.packing.dtype(stored) for frame in grid.flat})
    return Stack(
        Layout("DICOM", "tzyxc", shape, spacing, "mm" if spacing else None),
        dtype,
        partial(_read, grid, dtype),
        maskable=any(frame.packing.marks for frame in grid.flat),
        colour=True,
        volume=True,
        notes=tuple(notes),
    )


def _lookup(header: Any, frame: int, sequence: str, name: str) -> Any:
    """An attribute of a frame: its own, or that which all frames share, or the file's."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for group in (*own, *header.get("SharedFunctionalGroupsSequence", [])):
        for item in group.get(sequence, []):
            if name in item:
                return item.get(name)
    return header.get(name)


def _frames(path: Path, header: Any) -> list[_FrameRef]:
    count, marks, frames = int(header.get("NumberOfFrames") or 1), _padding(header), []
    offsets = header.get("GridFrameOffsetVector") if count > 1 else None
    for number in range(count):
        look = partial(_lookup, header, number)
        slope = look("PixelValueTransformationSequence", "RescaleSlope")
        intercept = look("PixelValueTransformationSequence", "RescaleIntercept")
        packing = Packing(
            float(slope or header.get("DoseGridScaling") or 1), float(intercept or 0), marks
        )
        place = look("PlanePositionSequence", "ImagePositionPatient")
        facing = look("PlaneOrientationSequence", "ImageOrientationPatient")
        depth, corner = None, None
        if offsets:
            depth = float(offsets[number])
        elif place and facing and (count == 1 or "PerFrameFunctionalGroupsSequence" in header):
            across, down = np.reshape(np.array(facing, float), (2, 3))
            depth = float(np.cross(across, down) @ np.array(place, float))
            corner = tuple(map(float, place))
        elif header.get("SpacingBetweenSlices") and "FrameTime" not in header:
            depth = number * abs(float(header.SpacingBetweenSlices))
        moment = look("FrameContentSequence", "TemporalPositionIndex")
        counters = (moment, *map(header.get, ("TemporalPositionIdentifier", "InstanceNumber")))
        order = (*(float(n or 0) for n in counters), number)
        stack = look("FrameContentSequence", "StackID"), tuple(np.round(facing or (), 2) + 0.0)
        time = int(order[0] or order[1])
        frames.append(_FrameRef(path, number, packing, depth, order, corner, time, stack))
    return frames


def _padding(header: Any) -> tuple[int, ...]:
    """The stored values that lie outside the scanner's field of view."""
    ends = [header.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    ends = [
        int.from_bytes(n, "little") if isinstance(n, bytes) else n for n in ends if n is not None
    ]
    if not ends:
        return ()
    # Scanners often write it with the wrong sign of type.
    stored = np.array(ends).astype("i2" if header.get("PixelRepresentation") else "u2")
    return tuple(range(int(stored.min()), int(stored.max()) + 1))


def _arranged(
    frames: list[_FrameRef], thickness: float
) -> tuple[np.ndarray, float | None, list[str]]:
    """The frames on a (t, z) grid, the step in z, and notes. Frames at one place are times."""
    moments = Counter(frame.moment for frame in frames)
    span = np.ptp([frame.depth or 0 for frame in frames])
    if span < _DRIFT * thickness or (len(moments) == len(frames) and 0 not in moments):
        frames = [replace(frame, depth=0) for frame in frames]  # one slice, which may have moved
    slices: list[list[_FrameRef]] = []
    depths: list[float] = []
    for frame in sorted(frames, key=lambda frame: frame.depth or 0):
        if not depths or (frame.depth or 0) - depths[-1] > _SAME_PLACE:
            depths.append(frame.depth or 0)
            slices.append([])
        slices[-1].append(frame)
    if len(moments) > 1 and len(set(moments.values())) == 1 and len(slices[0]) < len(moments):
        # Time points whose slices have moved between them: the first one gives the places.
        ordered = sorted(frames, key=lambda frame: (frame.moment, frame.depth or 0))
        count = len(frames) // len(moments)
        slices = [ordered[k::count] for k in range(count)]
        depths = [alike[0].depth or 0 for alike in slices]
    if len({len(alike) for alike in slices}) > 1:
        raise InputError(
            "some of its slices are there more often than others.\n"
            "Remove the copies, or add the files that are missing."
        )
    grid = np.array([sorted(alike, key=lambda frame: frame.order) for alike in slices], object).T
    if len(depths) == 1:
        moved = f"its frames are taken for time points, though they lie {span:g} mm apart"
        return grid, None, [moved] if span > _SAME_PLACE else []
    gaps = np.diff(depths)
    step, notes = float(np.median(gaps)), []
    if np.ptp(gaps) > _UNEVEN * step:
        notes.append(
            f"its slices lie {gaps.min():g} to {gaps.max():g} mm apart, as if some were missing; "
            f"they are taken to be {step:g} mm apart"
        )
    first, last = grid[0, 0].place, grid[0, -1].place
    stretch = math.dist(first, last) / gaps.sum() if first and last else 1
    if stretch > 1 + _UNTILTED:
        step *= stretch
        notes.append(
            f"its slices are sheared by {math.degrees(math.acos(1 / stretch)):.1f}°, as by a "
            f"tilted gantry, and are not resampled; the spacing in z is their shift, {step:g} mm"
        )
    return grid, step, notes


def _read(grid: np.ndarray, dtype: np.dtype, index: Index) -> np.ndarray:
    values = np.ma.empty([part.stop - part.start for part in index], dtype)
    with warnings.catch_warnings(action="ignore"):
        header = None
        for place, frame in np.ndenumerate(grid[index[:2]]):
            if header is None or header.filename != str(frame.path):
                header = pydicom.dcmread(str(frame.path), stop_before_pixels=True, force=True)
            stored = decode_frame(frame.path, header, frame.number)
            if header.get("PhotometricInterpretation") == "PALETTE COLOR":
                stored = pixels.apply_color_lut(stored, header)
            elif "ModalityLUTSequence" in header:
                stored = pixels.apply_modality_lut(stored, header)
            values[place] = frame.packing.unpack(np.atleast_3d(stored)[index[2:]])
    return values


def decode_frame(path: Path, header: Any, number: int) -> np.ndarray:
    """Decode one frame to its stored values. Colours are RGB."""
    syntax = header.file_meta.get("TransferSyntaxUID")
    if syntax is None or syntax.is_deflated:  # these cannot be read frame by frame
        whole = pydicom.dcmread(path, force=True)
        whole.file_meta.TransferSyntaxUID = syntax or uid.ImplicitVRLittleEndian
        return pixels.pixel_array(whole, index=number)
    try:
        decoder = pixels.get_decoder(syntax)
    except NotImplementedError:
        raise InputError(
            f"its compression, {syntax.name}, cannot be read.\nExport it without compression."
        ) from None
    if syntax in _DECODERS and _PLUGIN not in decoder.available_plugins:
        decoder.add_plugin(_PLUGIN, (__name__, "decode"))
    plugin = _PLUGIN if syntax in _DECODERS else ""
    return pixels.pixel_array(path, index=number, decoding_plugin=plugin)


def is_available(syntax: str) -> bool:
    """Whether a transfer syntax can be decoded, as pydicom asks of a plug-in."""
    return syntax in _DECODERS


def _jpeg2k_pixels(data: bytes) -> int:
    right, bottom, left, top = struct.unpack_from(">8x4I", data, data.index(b"\xff\x4f\xff\x51"))
    return int((right - left) * (bottom - top))


def decode(data: bytes, runner: Any) -> bytes:
    codec = _DECODERS[runner.transfer_syntax]
    options: dict[str, object] = {}
    if codec == "jpeg8" and runner.samples_per_pixel == 3:  # pydicom converts the colours
        options = {"colorspace": "RGB", "outcolorspace": "RGB"}
    # The header's size was held against the limit, so the stream may not ask for more.
    if codec != "jpeg2k":
        options["out"] = bytearray(2 * runner.rows * runner.columns * runner.samples_per_pixel)
    elif _jpeg2k_pixels(bytes(data)) > runner.rows * runner.columns:
        raise ValueError("a frame is larger than its header says")
    values = getattr(imagecodecs, f"{codec}_decode")(bytes(data), **options)
    runner.set_option("planar_configuration", 0)
    return values.astype(f"<{values.dtype.kind}{runner.bits_allocated // 8}").tobytes()


def display(path: Path, variable: str | None, page: int) -> Display:
    """The frame interval of a cine file."""
    if path.is_dir():
        return Display()
    with warnings.catch_warnings(action="ignore"):
        interval = _header(path).get("FrameTime")
    return Display(interval=float(interval) / 1000 if interval else None)

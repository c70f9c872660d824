"""Telling a file's format by its first bytes, since extensions are often wrong."""

from __future__ import annotations

import re
import zlib
from pathlib import Path

from tvsweep._core.errors import InputError

KNOWN = (
    "PNG, TIFF, JPEG, PGM/PPM, BMP, WebP, GIF, .npy, .mat, "
    "NIfTI, DICOM, MRC, FITS, NRRD, HDF5, NetCDF or Zarr"
)
PICTURE_EXTENSIONS = frozenset(
    {".png", ".apng", ".tif", ".tiff", ".btf", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".dib"}
    | {".pgm", ".ppm", ".pbm", ".pnm", ".pam", ".webp", ".gif", ".npy", ".mat", ".lsm"}
)
# Formats of which some files have no signature, or one that lies further in.
_BY_EXTENSION = (
    dict.fromkeys([".dcm", ".dicom", ".ima"], "DICOM")
    | dict.fromkeys([".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali"], "MRC")
    | dict.fromkeys([".h5", ".hdf5", ".he5", ".nxs"], "HDF5")
    | dict.fromkeys([".nc", ".nc4", ".cdf"], "NetCDF")
    | dict.fromkeys([".fits", ".fit", ".fts", ".fz"], "FITS")
    | dict.fromkeys([".nrrd", ".nhdr"], "NRRD")
    | {".nii": "NIfTI", ".czi": "CZI", ".nd2": "ND2", ".lif": "LIF"}
)
_AMBIGUOUS_EXTENSIONS = (
    ".map",
    ".rec",
    ".st",
    ".ali",
    ".fit",
    ".ima",
    ".cdf",
)  # others use them too
UNSUPPORTED_EXTENSIONS = frozenset(
    {".heic", ".heif", ".avif", ".jxl", ".jp2", ".exr", ".psd", ".npz"}
    | {".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".tga", ".pfm", ".mha"}
)
_SIDECARS = (".db", ".ini", ".ovr", ".msk")  # thumbnails, and GDAL's overviews and masks
_SIGNATURES = {
    rb".{128}DICM": "DICOM",  # first, as its preamble may hold a TIFF header
    rb"\x89PNG\r\n\x1a\n": "PNG",
    rb"II[*+]\x00|MM\x00[*+]": "TIFF",
    rb"\xff\xd8\xff": "JPEG",
    rb"GIF8[79]a": "GIF",
    rb"RIFF....WEBP": "WebP",
    rb"\x93NUMPY": "NumPy",
    rb"MATLAB": "MATLAB",
    rb"\x89HDF\r\n\x1a\n": "HDF5",
    rb"CDF[\x01\x02\x05]": "NetCDF",
    rb"SIMPLE  =": "FITS",
    rb"NRRD000\d": "NRRD",
    rb"ZISRAWFILE": "CZI",
    rb"\xda\xce\xbe\x0a": "ND2",
    rb".{344}n\+1\x00|.{4}n\+2\x00": "NIfTI",
    rb".{208}MAP[ \x00]": "MRC",
    rb"BM": "BMP",
    rb"P[1-7][\s#]": "Netpbm",
}
# A pair's header begins with its own length, 348 or 540, in either order of bytes.
_PAIR_SIGNATURE = {rb"\\\x01\0\0|\0\0\x01\\|\x1c\x02\0\0|\0\0\x02\x1c": "NIfTI"}
_GZIP, _MAY_BE_GZIPPED = b"\x1f\x8b", ("NIfTI", "MRC", "FITS")
_HEAD_BYTES = 4096
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_S3 = "s3://"


class Address(type(Path())):  # type: ignore[misc]
    """The URL of a Zarr store on S3, as a path that keeps the two slashes of its scheme."""

    def __str__(self) -> str:
        return re.sub("^s3:/+", _S3, super().__str__())


def is_address(text: str) -> bool:
    """Whether this is an S3 URL that may be a Zarr store's. Other files are not read from there."""
    suffix = extension(Path(text))
    known = suffix in PICTURE_EXTENSIONS | UNSUPPORTED_EXTENSIONS or suffix in _BY_EXTENSION
    return text.startswith(_S3) and not known


def path_of(text: str) -> Path:
    return Address(text) if is_address(text) else Path(text).expanduser().absolute()


def format_of(path: Path) -> str:
    """The name of a file's format. A folder is a Zarr store or a DICOM series."""
    try:
        if is_zarr(path):
            return "Zarr"
        if path.is_dir() and any(map(is_dicom, path.iterdir())):
            return "DICOM"
        if path.exists() and not path.is_file():
            raise InputError("this is a folder or a device, not an image file.")
        head = _head(path)
    except FileNotFoundError:
        raise InputError("no such file.") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}).") from error
    if not head:
        raise InputError("the file is empty.\nCopy or export it again.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the image.\nRun `git lfs pull`.")
    if head.startswith((b"\xcd\xf3\x00\x01", b"\xcd\xf2\x60\x02")):
        raise InputError("this is NASA's CDF, which is not NetCDF.\nConvert it to NetCDF.")
    if pair_of(path):
        return "NIfTI"
    signed, named = _by_signature(head), _BY_EXTENSION.get(extension(path))
    if signed == "HDF5" and named == "NetCDF":
        return named
    if not signed and extension(path) == ".mat" and b"\0" in head[:4]:  # level 4 has no signature
        return "MATLAB"
    if kind := signed or named:
        return kind
    raise InputError(f"not an image in a known format.\nUse {KNOWN}.")


def extension(path: Path) -> str:
    """A path's extension, in lower case and without a last `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stem(path: Path) -> str:
    """A file's name without its extension. A DICOM folder's name is kept whole."""
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    return path.name if path.is_dir() and not is_zarr(path) else path.stem


def pair_of(path: Path) -> tuple[Path, Path] | None:
    """The header and the voxels of an Analyze or NIfTI pair, if this is one of the two."""
    if not (named := re.fullmatch(r"(.*)\.(hdr|img)(\.gz)?", path.name, re.IGNORECASE)):
        return None

    def beside(suffix: str) -> Path:
        name = f"{named[1]}.{suffix.upper() if named[2].isupper() else suffix}"
        paths = [path.with_name(name + ending) for ending in (named[3] or "", "", ".gz")]
        return next((each for each in paths if each.is_file()), paths[0])

    header = beside("hdr")
    return (header, beside("img")) if _signed(header, _PAIR_SIGNATURE) else None


def affine_file(header: Path) -> Path:
    """The file in which SPM may keep an Analyze image's affine."""
    return header.with_name(re.sub(r"(?i)\.hdr(?=(\.gz)?$)", ".mat", header.name))


def split_variable(path: Path) -> tuple[Path, str | None]:
    """The MATLAB file and the variable of a kernel's path such as `kernels.mat/shakes/2`."""
    file = next((p for p in path.parents if extension(p) == ".mat" and p.is_file()), None)
    return (file, path.relative_to(file).as_posix()) if file else (path, None)


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def is_zarr(path: Path) -> bool:
    return isinstance(path, Address) or any((path / mark).is_file() for mark in _ZARR_MARKS)


def is_dicom(path: Path) -> bool:
    """Whether a file of a folder is a DICOM image. Scanners give them any extension, or none."""
    if path.name.startswith(".") or path.name.upper() == "DICOMDIR" or not path.is_file():
        return False
    if extension(path) in PICTURE_EXTENSIONS:
        return False
    return extension(path) in (".dcm", ".dicom") or _signed(path) == "DICOM"


def is_image_file(path: Path) -> bool:
    """Whether a file of a folder counts as an image, which mostly its extension decides."""
    suffix = extension(path)
    if pair_of(path) or split_variable(path)[1]:
        return True
    if suffix in _AMBIGUOUS_EXTENSIONS or path.suffix.lower() == ".gz":
        return suffix in _BY_EXTENSION and _signed(path) is not None
    return suffix in PICTURE_EXTENSIONS or suffix in _BY_EXTENSION


def may_be_image(path: Path) -> bool:
    """Whether a file that is not taken for an image is worth a word: it is no text or sidecar."""
    if path.suffix.lower() in UNSUPPORTED_EXTENSIONS:
        return True
    if path.suffix.lower() in _SIDECARS or path.name.upper() == "DICOMDIR" or not path.is_file():
        return False
    try:
        return b"\0" in _head(path)
    except OSError:
        return True


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _signed(path: Path, signatures: dict[bytes, str] = _SIGNATURES) -> str | None:
    try:
        return _by_signature(_head(path), signatures) if path.is_file() else None
    except OSError:
        return None


def _by_signature(head: bytes, signatures: dict[bytes, str] = _SIGNATURES) -> str | None:
    gzipped = head.startswith(_GZIP)
    if gzipped:
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
        except zlib.error:
            return None
    kinds = (kind for mark, kind in signatures.items() if re.match(mark, head, re.DOTALL))
    return next((kind for kind in kinds if not gzipped or kind in _MAY_BE_GZIPPED), None)

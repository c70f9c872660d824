"""The file of `tv_weight`, read so that it covers the same pixels as its image."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tvsweep._core.digests import digest_of, verified
from tvsweep._core.errors import InputError, prefix_errors
from tvsweep._core.image import Geometry, Image
from tvsweep._core.plan import PlannedImage
from tvsweep._core.regions import Lazy, Region, Sliceable, shape_of
from tvsweep._core.text import printable
from tvsweep._io import formats
from tvsweep._io.prepare import Options, resize
from tvsweep._io.raw import Request
from tvsweep._io.read import Reader
from tvsweep._io.scale import Scale

_WITH_OWN_VALUES = ("NumPy", "MATLAB")  # bare arrays of integers are weights, and not pictures


def read_weight(
    path: Path, like: PlannedImage, options: Options, max_pixels: int, by_region: bool = False
) -> PlannedImage:
    """Read a weight for each pixel of `like`, which was read with `options`."""
    geometry, file = like.geometry.without_channels(), like.provenance["file"]
    sizes = dict(zip(file["dims"], file["shape"], strict=True))
    own, depth = Options(crop=options.crop, volume=geometry.is_volume), like.position.get("z")
    read = partial(_read, path, own, max_pixels, by_region, sizes, depth, geometry.shape)
    hashed = replace(geometry, spacing=None)
    with prefix_errors(f"tv_weight={path}"):
        digest = digest_of(read(), hashed)
    load = partial(_load, read, hashed, digest)
    return PlannedImage(
        printable(path.name), digest, geometry, load, {"source": printable(str(path))}
    )


def _load(read: Callable[[], Sliceable], geometry: Geometry, digest: str) -> Image:
    return Image(verified(read(), geometry, digest, "tv_weight"), geometry)


def _read(
    path: Path,
    options: Options,
    max_pixels: int,
    by_region: bool,
    sizes: dict[str, int],
    depth: int | None,
    shape: tuple[int, ...],
) -> Sliceable:
    """Read the weights. One picture serves every slice of a volume; a stack gives each its own."""
    request = Request(max_pixels=max_pixels, volume="z" in sizes, by_region=by_region)
    stack = formats.open_stack(path, request)
    if stack.bare and len(stack.layout.shown_dims) == 3 and "z" in sizes:
        stack = replace(stack, bare=False, guessed=False)
    reader = Reader(stack, options, max_pixels, by_region)
    raw = reader.raw(0)
    found = {dim: stack.layout.sizes[dim] for dim in stack.layout.shown_dims if dim != "c"}
    if found not in [{dim: sizes.get(dim) for dim in dims} for dims in ("yx", "zyx")]:
        wanted = [sizes[dim] for dim in "zyx" if sizes.get(dim, 0) > 1 or dim != "z"]
        raise InputError(
            f"it is {'×'.join(map(str, found.values()))}, and the image is "
            f"{'×'.join(map(str, wanted))}.\nGive one weight for each pixel."
        )
    if raw.pages > (1 if raw.volume else found.get("z", 1)):
        raise InputError("it has several channels.\nGive one grey picture.")
    raw = reader.raw(depth) if raw.pages > 1 and depth else raw
    is_picture = stack.layout.format not in (*formats.WITHOUT_WHITE, *_WITH_OWN_VALUES)
    weight = reader.image(raw, Scale(0.0, raw.white if is_picture else 1.0)).pixels
    spatial = 2 + raw.volume
    if isinstance(weight, Lazy) and weight.shape[:spatial] == shape[-spatial:]:
        chunks = (1,) * (len(shape) - spatial) + weight.chunks[:spatial]
        return Lazy(shape, partial(_region, weight, spatial), chunks)
    reader.check_whole(raw)
    resized = resize(_checked(weight[()], spatial), *shape[-spatial:]).clip(0)
    return np.ascontiguousarray(np.broadcast_to(resized, shape))


def _region(weight: Lazy, spatial: int, region: Region) -> np.ndarray:
    return np.broadcast_to(_checked(weight[region[-spatial:]], spatial), shape_of(region))


def _checked(weight: np.ndarray, spatial: int) -> np.ndarray:
    if weight.ndim > spatial:
        if np.ptp(weight, axis=-1).any():
            raise InputError("it has several channels.\nGive one grey picture.")
        weight = weight[..., 0]
    if not (weight >= 0).all():
        raise InputError("it has negative or missing values.\nGive weights of 0 or more.")
    return weight

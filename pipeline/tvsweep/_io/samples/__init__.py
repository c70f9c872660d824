"""Built-in images: photographs, and generated scenes whose true cartoon is known."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Literal

import numpy as np

from tvsweep._core.errors import InputError, suggestion
from tvsweep._core.image import Geometry, Image
from tvsweep._io.prepare import Options, resize
from tvsweep._io.raw import MAX_PIXELS, Request
from tvsweep._io.read import Reader
from tvsweep._io.samples.scenes import SCENES, VOLUMES, Canvas

__all__ = ["NAMES", "PREFIX", "draw", "is_sample", "sample"]

PHOTOGRAPHS = ("astronaut", "brick", "camera", "chelsea")
NAMES = (*PHOTOGRAPHS, *SCENES, *VOLUMES)
PREFIX = "sample:"
_SCENE_SIZE, _VOLUME_SIZE = 256, 64
# Values are multiples of this step, so cartoon + texture is exact in float32, and the last bit
# of a machine's cosine does not reach the image's digest.
_STEP = 2.0**-12
_SPEC = re.compile(rf"(?:{PREFIX})?([a-z_]+)(?::([1-9]\d{{0,8}}(?:[x×][1-9]\d{{0,8}})*))?")


def sample(
    name: str,
    size: int | tuple[int, ...] | None = None,
    *,
    part: Literal["image", "cartoon", "texture"] = "image",
) -> np.ndarray:
    """Return a built-in image.

    Parameters
    ----------
    name : str
        A photograph (``astronaut``, ``brick``, ``camera``, ``chelsea``) or a generated scene
        (``shapes``, ``square``, ``stripes``, ``tiles``, ``ellipses``, ``cone``, ``ridges``,
        ``engraving``, ``mosaic``), or the generated volume ``cells``.
    size : int or (int, int), optional
        The longer side, or (height, width). Scenes are drawn at that size, 256 by default;
        photographs are resampled. A volume takes (depth, height, width), and is 64³ by default.
    part : {"image", "cartoon", "texture"}
        A scene is the sum of its true cartoon and its true texture. Photographs have no parts.

    Returns
    -------
    numpy.ndarray
        float32 in [0, 1] (the texture is signed), (H, W), (H, W, 3) or (D, H, W).

    Examples
    --------
    >>> tvsweep.sample("stripes", 64, part="cartoon").shape
    (64, 64)
    """
    if size is not None:
        name += ":" + "x".join(map(str, np.atleast_1d(size)))
    scene = draw(name)
    if part == "image":
        return scene.pixels[()]
    if part not in ("cartoon", "texture"):
        raise InputError(f"part={part!r} is not one of image, cartoon and texture.")
    if scene.cartoon is None:
        raise InputError(
            f"{name} has no true {part}.\nThese have: {', '.join([*SCENES, *VOLUMES])}."
        )
    return scene.cartoon[()] if part == "cartoon" else scene.pixels[()] - scene.cartoon[()]


def is_sample(spec: str) -> bool:
    """Whether `spec` names a sample, as `camera`, `sample:camera` or `stripes:64x96` do."""
    return spec.startswith(PREFIX) or spec.lower().partition(":")[0] in NAMES


def draw(spec: str, max_pixels: int = MAX_PIXELS) -> Image:
    """The sample that `spec` names."""
    match = _SPEC.fullmatch(spec.lower())
    if match is None:
        raise InputError(f"{spec!r} is not a sample.\nWrite NAME, NAME:SIZE or NAME:HEIGHTxWIDTH.")
    name, given = match[1], [int(side) for side in re.findall(r"\d+", match[2] or "")]
    if name not in NAMES:
        raise InputError(f"There is no sample named {name}. {suggestion(name, NAMES)}")
    axes, size = ("zyx", _VOLUME_SIZE) if name in VOLUMES else ("yx", _SCENE_SIZE)
    if len(given) not in (0, 1, len(axes)):
        form = "DEPTHxHEIGHTxWIDTH" if name in VOLUMES else "HEIGHTxWIDTH"
        raise InputError(f"{spec!r} is not a sample.\nWrite {name}:SIZE or {name}:{form}.")
    sides = given if len(given) > 1 else (given or [size]) * len(axes)
    if given:
        Request(max_pixels=max_pixels).check_size(*sides)
    if name not in PHOTOGRAPHS:
        cartoon, texture = map(_rounded, _generate(name, sides))
        geometry = Geometry(cartoon.shape, (axes + "c")[: cartoon.ndim])
        return Image(cartoon + texture, geometry, cartoon=cartoon)
    reader = Reader(Path(__file__).with_name(f"{name}.png"), Options(), max_pixels)
    pixels = reader.image(reader.raw(0)).pixels[()]
    if len(given) == 1:
        longer = max(pixels.shape[:2])
        sides = [max(1, round(side * given[0] / longer)) for side in pixels.shape[:2]]
    pixels = resize(pixels, *sides) if given else pixels
    return Image(pixels, Geometry(pixels.shape))


def _generate(name: str, sides: list[int]) -> tuple[np.ndarray, np.ndarray]:
    return VOLUMES[name](*sides) if name in VOLUMES else SCENES[name](Canvas(*sides))


def _rounded(part: np.ndarray) -> np.ndarray:
    return (np.rint(part / _STEP) * _STEP + 0.0).astype(np.float32)

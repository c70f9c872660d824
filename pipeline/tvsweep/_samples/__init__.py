"""Built-in images: photographs, and generated scenes whose true cartoon is known."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Literal

import numpy as np

from tvsweep._errors import InputError, suggestion
from tvsweep._images.prepare import Options, reshape, resize
from tvsweep._images.raw import MAX_PIXELS, Request
from tvsweep._images.read import read_page
from tvsweep._plan import Scene
from tvsweep._samples.scenes import SCENES, generate

__all__ = ["NAMES", "PREFIX", "is_sample", "load_sample", "sample"]

PHOTOGRAPHS = ("astronaut", "brick", "camera", "chelsea")
NAMES = (*PHOTOGRAPHS, *SCENES)
PREFIX = "sample:"
_SCENE_SIZE = 256
_SPEC = re.compile(rf"(?:{PREFIX})?([a-z_]+)(?::([1-9]\d{{0,8}})(?:[x×]([1-9]\d{{0,8}}))?)?")


def sample(
    name: str,
    size: int | tuple[int, int] | None = None,
    *,
    part: Literal["image", "cartoon", "texture"] = "image",
) -> np.ndarray:
    """Return a built-in image.

    Parameters
    ----------
    name : str
        A photograph (``astronaut``, ``brick``, ``camera``, ``chelsea``) or a generated scene
        (``shapes``, ``square``, ``stripes``, ``tiles``, ``ellipses``, ``cone``, ``ridges``,
        ``engraving``, ``mosaic``).
    size : int or (int, int), optional
        The longer side, or (height, width). Scenes are drawn at that size, 256 by default;
        photographs are resampled.
    part : {"image", "cartoon", "texture"}
        A scene is the sum of its true cartoon and its true texture. Photographs have no parts.

    Returns
    -------
    numpy.ndarray
        float32 in [0, 1] (the texture is signed), (H, W) or (H, W, 3).

    Examples
    --------
    >>> tvsweep.sample("stripes", 64, part="cartoon").shape
    (64, 64)
    """
    if size is not None:
        name += ":" + "x".join(map(str, np.atleast_1d(size)))
    scene = load_sample(name, Options())
    if part == "image":
        return scene.pixels
    if part not in ("cartoon", "texture"):
        raise InputError(f"part={part!r} is not one of image, cartoon and texture.")
    if scene.cartoon is None:
        raise InputError(f"{name} has no true {part}.\nThese have: {', '.join(SCENES)}.")
    return scene.cartoon if part == "cartoon" else scene.pixels - scene.cartoon


def is_sample(spec: str) -> bool:
    """Whether `spec` names a sample, as `camera`, `sample:camera` or `stripes:64x96` do."""
    return spec.startswith(PREFIX) or spec.lower().partition(":")[0] in NAMES


def load_sample(spec: str, options: Options, max_pixels: int = MAX_PIXELS) -> Scene:
    """The sample that `spec` names, cropped, made grey and shrunk as `options` say."""
    match = _SPEC.fullmatch(spec.lower())
    if match is None:
        raise InputError(f"{spec!r} is not a sample.\nWrite NAME, NAME:SIZE or NAME:HEIGHTxWIDTH.")
    name, first, second = match.groups()
    if name not in NAMES:
        raise InputError(f"There is no sample named {name}. {suggestion(name, NAMES)}")
    height, width = int(first or _SCENE_SIZE), int(second or first or _SCENE_SIZE)
    if first:
        Request(max_pixels=max_pixels).check_size(height, width)
    if name in SCENES:
        cartoon, texture = generate(name, height, width)
        return Scene(reshape(cartoon + texture, options), reshape(cartoon, options))
    path = Path(__file__).with_name(f"{name}.png")
    pixels = read_page(path, name, Options(), 0, max_pixels).pixels
    if first and not second:
        longer = max(pixels.shape[:2])
        height, width = (max(1, round(side * int(first) / longer)) for side in pixels.shape[:2])
    return Scene(reshape(resize(pixels, height, width) if first else pixels, options))

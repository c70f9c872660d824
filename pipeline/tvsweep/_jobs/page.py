"""The before-and-after page of a job: one HTML file, with its pictures inside."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvsweep._core.image import Image
from tvsweep._core.regions import Sliceable, cut
from tvsweep._io.parts import preview
from tvsweep._io.pictures import to_display, value_range
from tvsweep._io.prepare import resize

MOST_PICTURED = 40  # files; the rest are only listed, so that the page stays a few megabytes
_SIDE = 640  # pixels: two such pictures fill a screen
_QUALITY = 92


@dataclass(frozen=True)
class View:
    caption: str
    before: str  # the addresses of two pictures
    after: str


@dataclass(frozen=True)
class FileOutcome:
    """The result of one file, or its problem."""

    label: str
    result: Path | None = None
    recipes: Sequence[str] = ()
    problem: str | None = None  # why it has no result, or a warning about it
    views: Sequence[View] = ()


def _address(pixels: np.ndarray, black: float, white: float) -> str:
    import PIL.Image

    levels, file = to_display(pixels - black, gain=1 / ((white - black) or 1)), io.BytesIO()
    PIL.Image.fromarray(levels).save(file, "JPEG", quality=_QUALITY, subsampling=0)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"


def views_of(f: Image, u: Sliceable, white: float | None) -> list[View]:
    """The whole picture, and the middle of a large one pixel for pixel. Of a volume, one slice.

    Without the value of `white`, both pictures are stretched to the range of the first.
    """
    geometry, both = f.geometry, (f.pixels, u)
    size = geometry.spatial_shape[-2:]
    shrink = max(size) / _SIDE
    planes = [preview(image, geometry, _SIDE) for image in both]
    if max(planes[0].shape) > _SIDE < max(size):
        planes = [resize(plane, *(max(round(n / shrink), 1) for n in size)) for plane in planes]
    pairs = {"": planes}
    if shrink > 1.25:
        middle = (slice(max(n - _SIDE, 0) // 2, min(n, (n + _SIDE) // 2)) for n in size)
        region = (slice(None), *middle)[-geometry.spatial_ndim :]
        parts = [cut(image, region) for image in both]
        detail = replace(geometry, shape=parts[0].shape)
        pairs["The middle, pixel for pixel"] = [preview(part, detail, _SIDE) for part in parts]
    window = (0.0, white) if white else value_range(planes[0])
    return [View(caption, *(_address(x, *window) for x in pair)) for caption, pair in pairs.items()]


def write_page(path: Path, job: str, entries: Sequence[FileOutcome]) -> None:
    from urllib.parse import quote

    import jinja2

    text = Path(__file__).with_name("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text)

    def link(result: Path) -> str:
        return quote(bytes(result.relative_to(path.parent)))

    page = template.render(job=job, entries=entries, link=link)
    path.write_text(page, "utf-8", errors="replace")

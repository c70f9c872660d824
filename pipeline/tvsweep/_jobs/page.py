"""The before-and-after page of a job: one HTML file, with its pictures inside."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvsweep._core.regions import Lazy, Sliceable, cut, thinned
from tvsweep._io.pictures import to_display
from tvsweep._io.prepare import resize
from tvsweep._io.scale import known_values, robust_range

MOST_PICTURED = 40  # files; the rest are only listed, so that the page stays a few megabytes
_SIDE = 640  # pixels: two such pictures fill a screen
_QUALITY = 92
_SAMPLE = 2**16


@dataclass(frozen=True)
class View:
    caption: str
    before: str  # the addresses of two pictures
    after: str


@dataclass(frozen=True)
class FileOutcome:
    """What became of one file."""

    label: str
    result: Path | None = None
    recipes: Sequence[str] = ()
    problem: str | None = None  # why it has no result, or what to doubt about it
    views: Sequence[View] = ()


def _address(pixels: np.ndarray, black: float, white: float) -> str:
    from PIL import Image

    levels, file = to_display(pixels - black, gain=1 / ((white - black) or 1)), io.BytesIO()
    Image.fromarray(levels).save(file, "JPEG", quality=_QUALITY, subsampling=0)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"


def views_of(f: Sliceable, u: Sliceable, axes: str, white: float | None) -> list[View]:
    """The whole picture, and the middle of a large one pixel for pixel. Of a volume, one slice.

    Without the value of `white`, both pictures are stretched to the range of the first.
    """
    first = int("z" in axes)
    lead = (slice(f.shape[0] // 2, f.shape[0] // 2 + 1),) * first
    size = f.shape[first : first + 2]
    shrink = max(size) / _SIDE

    def whole(image: Sliceable) -> np.ndarray:
        plane = cut(image, lead) if lead else image
        if isinstance(plane, Lazy):
            plane = thinned(plane, [1] * first + [math.ceil(shrink)] * 2)
        plane = plane[(0,) * first]
        return (
            resize(plane, *(max(round(n / shrink), 1) for n in size))
            if max(plane.shape) > _SIDE < max(size)
            else plane
        )

    middle = tuple(slice(max(n - _SIDE, 0) // 2, min(n, (n + _SIDE) // 2)) for n in size)
    pairs = {"": (whole(f), whole(u))}
    if shrink > 1.25:
        pairs["The middle, pixel for pixel"] = tuple(
            x[(*lead, *middle)][(0,) * first] for x in (f, u)
        )
    window = (0.0, white) if white else robust_range(known_values(pairs[""][0], _SAMPLE))[1:3]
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

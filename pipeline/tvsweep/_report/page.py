"""Self-contained pages: templates, styles, scripts and the plotting library in one file."""

from __future__ import annotations

import base64
import json
import os
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import jinja2
from markupsafe import Markup

from tvsweep._core.errors import InputError
from tvsweep._core.text import plural
from tvsweep._results.entries import MetricFormat

MEGABYTE = 10**6
# They need a `source` of chains and pictures, which a further script defines and starts them with.
EXPLORER_SCRIPTS = (
    *("table.js", "means.js", "paint.js", "panels.js", "gestures.js", "pictures.js"),
    *("curves.js", "units.js", "readout.js", "keep.js", "address.js", "explorer.js"),
)
_ASSETS = Path(__file__).with_name("assets")
_SHELL_BYTES = 120_000  # our own markup, styles and scripts, with room to spare


def render(template: str, **context: object) -> Markup:
    """Render a template. Every value is escaped, so a name is only ever text."""
    return Markup(_environment().get_template(template).render(**context))


def render_page(
    template: str,
    scripts: Sequence[str],
    data: dict[str, object],
    metrics: Mapping[str, MetricFormat],
    **context: object,
) -> bytes:
    """A whole page. Its scripts share one scope, and read `data` as `DATA`."""
    page = render(
        template,
        style=_asset("style.css"),
        script=Markup("\n").join(map(_asset, ["common.js", "charts.js", *scripts])),
        data=Markup(as_json({**data, "metrics": metric_records(metrics)})),
        METRICS=metrics,
        plotly=_plotly(),
        **context,
    )
    return page.encode(errors="replace")


def metric_records(metrics: Mapping[str, MetricFormat]) -> dict[str, dict[str, object]]:
    return {name: metric._asdict() for name, metric in metrics.items()}


def fixed_bytes() -> int:
    """The size of a page before it has any content."""
    return len(_plotly()) + _SHELL_BYTES


def as_json(value: object) -> str:
    """JSON that cannot end the script element that it stands in."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def as_text(data: bytes) -> str:
    return base64.b64encode(data).decode("ascii")


def folder_name(location: str) -> str:
    return location.replace(os.sep, "/").rstrip("/").rpartition("/")[2] or location


def save_page(page: bytes, out: str) -> Path:
    """Write a page to the file that a user named. Only another page is ever overwritten."""
    if "://" in out or not out.lower().endswith((".html", ".htm")):
        raise InputError(f"--out {out} does not name a local page. Give a file such as page.html.")
    path = Path(out).expanduser().absolute()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(page)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from None
    return path


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(plural=plural)
    return environment


def _asset(name: str) -> Markup:
    return Markup((_ASSETS / name).read_text(encoding="utf-8"))


@cache
def _plotly() -> Markup:
    """plotly.js, deflated: that leaves 2.7 MB more for pictures, and the table shows sooner."""
    from imagecodecs import deflate_encode
    from plotly.offline import get_plotlyjs

    return Markup(as_text(bytes(deflate_encode(get_plotlyjs().encode(), level=1))))

"""The folder of a reproduction, and the page that covers every paper in it."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import jinja2
from filelock import FileLock

from tvsweep import InputError

PAGE, TABLE, FINDINGS = "index.html", "verdicts.md", "findings.json"
_MARK = ".tvpapers"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


def claim_folder(out: str | os.PathLike[str]) -> Path:
    """Make the folder, or take over an earlier reproduction's. Any other is left alone."""
    remedy = "Give --out a new or empty folder."
    if "://" in os.fspath(out):
        raise InputError(f"Figures and their page need a local folder, not {out}. {remedy}")
    root = Path(out).expanduser().absolute()
    try:
        root.mkdir(parents=True, exist_ok=True)
        names = {path.name for path in root.iterdir()} - _LITTER
        if names and _MARK not in names:
            raise InputError(f"{root} holds other files, such as {min(names)}. {remedy}")
        (root / _MARK).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {root} as a folder: {error.strerror}. {remedy}") from None
    return root


def publish(root: Path, findings: dict[str, Any]) -> Path:
    """Save one paper's findings, and write the page again from those of all."""
    with FileLock(root / _MARK / "lock"):
        text = json.dumps(findings, indent=1, ensure_ascii=False, allow_nan=False)
        _replace(root / findings["name"] / FINDINGS, text)
        papers = [paper for path in sorted(root.glob(f"*/{FINDINGS}")) if (paper := _read(path))]
        for name in (PAGE, TABLE):
            _replace(root / name, _template(name).render(papers=papers))
    return root / PAGE


def _read(path: Path) -> dict[str, Any] | None:
    """None for a damaged file, which that paper's next run replaces."""
    try:
        findings = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        return None
    return findings if findings.get("name") == path.parent.name else None


def _replace(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text, encoding="utf-8", errors="replace")
    partial.replace(path)


def _number(value: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:.{2 if abs(value) < 10 else 1}f}".replace("-", "−")


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("_templates")),
        autoescape=jinja2.select_autoescape(),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    return environment.get_template(name)

"""Paths as they are written in arguments and config files. They are never interpolated."""

from __future__ import annotations

import os
import unicodedata
from pathlib import Path


def find_path(text: str, folder: Path) -> Path:
    """The absolute path that `text` names, from `folder`. It need not exist.

    The text as written wins. Then come `~`, Windows' backslashes and the other Unicode form of
    accents, which differs between macOS and the rest.
    """
    home = os.path.expanduser(text)  # noqa: PTH111  (Path's raises for an unknown user)
    spellings = [text, home, home.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, s) for form in ("NFC", "NFD") for s in spellings[1:]]
    found = next((s for s in spellings if os.path.lexists(folder / s)), home)
    return (folder / found).absolute()


def exists(path: Path | str) -> bool:
    """Like Path.exists, but False for text that cannot be a path at all."""
    return os.path.exists(path)  # noqa: PTH110

"""Text for people and for file systems: counts, aligned tables, and safe names."""

from __future__ import annotations

import codecs
import re
import sys
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

SPELL_OUT = "tvsweep-spell-out"  # for the `errors` of a stream
_SIGNS = {
    "λ": "lambda",
    "‖": "||",
    "∇": "grad ",
    "∞": "inf",
    "√": "sqrt",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "−": "-",
    "–": "-",
    "²": "^2",
    "Σ": "sum",
}

_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_MLFLOW_KEY_BYTES = 240


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A line for each row, with its cells in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def say(text: str, end: str = "\n") -> None:
    """Print to the standard output of a program that is not ours, whatever its encoding."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, SPELL_OUT).decode(encoding), end=end)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(symbol: str) -> str:
    if symbol in _SIGNS:
        return _SIGNS[symbol]
    if (name := unicodedata.name(symbol, "")).startswith("GREEK SMALL LETTER "):
        return name.split()[3].lower()
    return unicodedata.normalize("NFKD", symbol).encode("ascii", "ignore").decode() or "?"


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str) -> str:
    """The text in composed form, without control characters or undecodable bytes."""
    if text.isascii() and text.isprintable():
        return text
    return "".join(
        "\ufffd" if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") else char
        for char in unicodedata.normalize("NFC", text)
    )


@lru_cache(1024)  # a sweep asks for the same few, once for each chain
def slug(text: str, limit: int = 48) -> str:
    """A safe path component of at most `limit` UTF-8 bytes. Letters of any script are kept.

    Different texts may share a slug: add a hash where names must stay apart.
    """
    kept = "".join(
        char if char.isalnum() or char in ".-" or unicodedata.category(char)[0] == "M" else "_"
        for char in unicodedata.normalize("NFKC", text)
    )
    name = re.sub(r"\.{2,}", ".", re.sub(r"_{2,}", "_", kept)).strip("._-")
    if _WINDOWS_DEVICE.match(name) or name.lower() == "zarr.json":
        name = f"x{name}"
    return name.encode()[:limit].decode(errors="ignore").rstrip("._-") or "x"


def mlflow_key(text: str) -> str:
    """An ASCII key that MLflow takes for a parameter, metric, tag or image."""
    spelt = text.replace("λ", "lam").replace("σ", "sigma").replace("e+", "e")
    plain = "".join(
        char if char.isascii() else f"u{ord(char):x}"
        for char in unicodedata.normalize("NFKD", spelt)
        if not unicodedata.combining(char)
    )
    return slug(plain, _MLFLOW_KEY_BYTES)

"""Counts and tables in plain text, and symbols for a terminal that cannot show them."""

from __future__ import annotations

import codecs
import sys
import unicodedata
from collections.abc import Sequence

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

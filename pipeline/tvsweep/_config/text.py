"""Text files in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from tvsweep._errors import InputError, one_line

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ODD_CHARACTERS = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None})
_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # copied along from a page or a chat
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_COMMENT = re.compile(r"""(?:[^'"#\n]|'[^'\n]*'|"[^"\n]*"|(?<=\S)#)*+#""")
# Western text has few accents in a row. Cyrillic, Greek and Asian code pages give whole runs.
_WESTERN = re.compile(r"[À-ÖØ-öø-ÿœŒµ°±×²³€\u2013\u2014\u2019]")
_RUN = re.compile(r"[^\0-\x7f]{3}")


def read_text(path: Path, max_bytes: int) -> tuple[str, list[int]]:
    """The file's text, with `\\n` line ends, and where in it a code page was guessed.

    Errors do not name the file: the caller does.
    """
    try:
        with path.open("rb") as file:
            data = file.read(min(max_bytes, 2**31) + 1)
    except FileNotFoundError:
        raise InputError("no such file.") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}).") from error
    if len(data) > max_bytes:
        raise InputError(
            f"the file is over the limit of {max_bytes:,} bytes.\n"
            "Raise it with limits.config_bytes=N on the command line."
        )
    try:
        text = _decode(data)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("this is not text in a known encoding.\nSave it as UTF-8.")
    text = text.translate(_ODD_CHARACTERS).replace("\r\n", "\n").replace("\r", "\n")
    text = _CODE_FENCE.sub("", text)
    # Whatever is not UTF-8 is read as cp1252: all of an old file, or a line pasted into a new one.
    guesses = [match.start() for match in _NOT_UTF8.finditer(text)]
    return _NOT_UTF8.sub(_as_cp1252, text), guesses


def check_guesses(text: str, guesses: list[int]) -> str | None:
    """Refuse a YAML file whose code page matters and cannot be told; warn where it is likely."""
    doubt = None
    for place in guesses:
        start = text.rfind("\n", 0, place) + 1
        if _COMMENT.match(text, start, place) or text[place] == "\xa0":
            continue
        line = text.count("\n", 0, place) + 1
        if not _WESTERN.match(text, place) or _RUN.search(text, max(0, place - 2), place + 3):
            raise InputError(
                f"line {line} is not UTF-8, and its encoding cannot be told.\nSave it as UTF-8."
            )
        reading = one_line(text[start:].partition("\n")[0], 60)
        doubt = doubt or (
            f"line {line} is not UTF-8, and was read in the Western encoding cp1252, as "
            f"{reading!r}. If that is wrong, save it as UTF-8."
        )
    return doubt


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data:  # UTF-16 without a mark: the zeros are the high bytes of ASCII
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    return data.decode(errors="surrogateescape")


def _as_cp1252(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")

"""Text files in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from tvsweep._errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ODD_CHARACTERS = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None})


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with `\\n` line ends. Errors do not name the file: the caller does."""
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
    return text.translate(_ODD_CHARACTERS).replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data:  # UTF-16 without a mark: the zeros are the high bytes of ASCII
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    # Whatever is not UTF-8 is cp1252: all of an old file, or a line pasted into a new one.
    return re.sub(
        "[\udc80-\udcff]+",
        lambda match: match[0].encode(errors="surrogateescape").decode("cp1252"),
        data.decode(errors="surrogateescape"),
    )

"""Paths and text files as people write them: their spellings, encodings and tables of numbers."""

from __future__ import annotations

import codecs
import csv
import os
import re
import unicodedata
from pathlib import Path

import numpy as np

from tvsweep._core.errors import InputError, one_line
from tvsweep._core.values import parse_number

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
# An atomic group, since a possessive repeat of a group is faulty in early releases of Python 3.11.
_COMMENT = re.compile(r"""(?>(?:[^'"#\n]|'[^'\n]*'|"[^"\n]*"|(?<=\S)#)*)#""")
# Western text has few accents in a row. Cyrillic, Greek and Asian code pages give whole runs.
_WESTERN = re.compile(r"[À-ÖØ-öø-ÿœŒµ°±×²³€\u2013\u2014\u2019]")
_RUN = re.compile(r"[^\0-\x7f]{3}")

_SHEET_ERROR = r"#(?:N/A|[A-Z][A-Z/0]+[!?]|#{3,}[,;\t])"  # as in #DIV/0!
_CELL = rf"[-+\u2212.<>~]*\d.*|[-+]?(?:nan|inf|n/?a|null|none)|[-?]|{_SHEET_ERROR}"
_COMMA_NUMBER = r"[-+\u2212]?\d+,\d+(?:[eE][-+]?\d+)?"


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
    """Whether a path exists. Text that cannot be a path at all gives False."""
    return os.path.exists(path)  # noqa: PTH110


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
    warning = None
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
        warning = warning or (
            f"line {line} is not UTF-8, and was read in the Western encoding cp1252, as "
            f"{reading!r}. If that is wrong, save it as UTF-8."
        )
    return warning


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data:  # UTF-16 without a mark: the zeros are the high bytes of ASCII
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    return data.decode(errors="surrogateescape")


def _as_cp1252(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def parse_table(text: str) -> np.ndarray:
    """Rows of numbers, separated by commas, semicolons, tabs or spaces.

    A comma is a decimal mark where something else separates the numbers.
    """
    lines = _data_lines(text)
    if not lines:
        raise InputError("it holds no numbers.")
    if all(re.fullmatch(r"-?0,\d+", line) for _, line in lines):
        raise InputError(
            f"line {lines[0][0]}: {lines[0][1]} may be one number or two.\nUse decimal points."
        )
    separator = _separator([line for _, line in lines])
    rows = [(number, _cells(line, separator)) for number, line in lines]
    margin = min(next((k for k, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    table = [[_number(cell, number) for cell in cells[margin:]] for number, cells in rows]
    for (number, _), row in zip(rows, table, strict=True):
        if len(row) != len(table[0]):
            raise InputError(
                f"line {number} has {len(row)} values and line {rows[0][0]} has {len(table[0])}.\n"
                "Give rows of one length, with decimal points."
            )
    values = np.array(table, np.float64)
    counts = rows[0][1][margin:] == [str(k) for k in range(values.shape[1])]
    if counts and values.shape[1] > 2 and (values % 1).any():  # what pandas writes by default
        raise InputError(f"line {rows[0][0]} looks like column numbers.\nRemove it.")
    _check_thousands([(number, cell) for number, cells in rows for cell in cells if cell])
    return values


def _check_thousands(cells: list[tuple[int, str]]) -> None:
    """Refuse counts such as 120 and 1,500, in which the mark may not be a decimal one."""
    marked = [(line, cell) for line, cell in cells if not cell.isdigit()]
    if marked and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked):
        line, cell = min(marked, key=lambda found: _number(found[1], found[0]))
        # Beside whole numbers of its own size, as in 1 1.414 2, it is a decimal.
        if any(int(whole) > 10 * _number(cell, line) for _, whole in cells if whole.isdigit()):
            raise InputError(
                f"line {line}: {cell} may be a decimal, or have a thousands separator.\n"
                f"Write {re.sub('[.,]', '', cell)}, or {cell.replace(',', '.')}0 for the decimal."
            )


def _data_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, without comments, brackets, empty rows, and titles above the numbers."""
    text = re.sub(rf"((?!{_SHEET_ERROR})#|^ *%|//).*", "", text, flags=re.MULTILINE)
    # Python and MATLAB literals may put several rows on one line.
    row_end = r"\]\s*,?\s*\[|;" if text.lstrip().startswith("[") else r"\]\s*,?\s*\["
    lines: list[tuple[int, str]] = []
    for number, whole in enumerate(text.split("\n"), 1):
        for part in re.split(row_end, whole):
            line = re.sub(r"[\[\]]|[^\S\t]", " ", part).strip(" ")
            words = re.findall(r"[^\s,;|\"']+", line)
            if words and (lines or not _is_title(words)):
                lines.append((number, line))
    return lines


def _is_title(words: list[str]) -> bool:
    """Whether a line is text, rather than a row of numbers with a bad cell."""
    cells = [bool(re.fullmatch(_CELL, word, re.IGNORECASE)) for word in words]
    return not cells[0] and 2 * sum(cells) <= len(cells)


def _separator(lines: list[str]) -> str:
    """The mark between cells; a space stands for any white space."""
    body = "\n".join(line.strip() for line in lines)
    for mark in ";|":
        if re.search(rf"\{mark}.", body):
            return mark
    spaced = re.search(r"[^\s,][ \t]+[^\s,]", body)
    return "," if "," in body and not spaced else "\t" if "\t" in body and " " not in body else " "


def _cells(line: str, separator: str) -> list[str]:
    line = line.rstrip(" \t,;|").replace("'", '"')
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip('"') for cell in cells]


def _number(cell: str, line: int) -> float:
    if re.fullmatch(r"-?0\d+", cell) and int(cell):
        raise InputError(f"line {line}: {cell} looks cut off at a decimal comma.\nUse points.")
    number = parse_number(cell.replace(",", ".") if re.fullmatch(_COMMA_NUMBER, cell) else cell)
    if number is None or not abs(number) < 1e300:
        what = f"{one_line(cell, 40)!r} is not a finite number" if cell else "a cell is empty"
        raise InputError(f"line {line}: {what}.\nA kernel file holds rows of numbers only.")
    return float(number)

"""A table of numbers in a text file, as people and spreadsheets write it."""

from __future__ import annotations

import csv
import re

import numpy as np

from tvsweep._errors import InputError, one_line
from tvsweep._values import parse_number

_SHEET_ERROR = r"#(?:N/A|[A-Z][A-Z/0]+[!?]|#{3,}[,;\t])"  # as in #DIV/0!
_CELL = rf"[-+\u2212.<>~]*\d.*|[-+]?(?:nan|inf|n/?a|null|none)|[-?]|{_SHEET_ERROR}"
_COMMA_NUMBER = r"[-+\u2212]?\d+,\d+(?:[eE][-+]?\d+)?"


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

"""Kernels and spectra, from a name, a nested list or a file."""

from __future__ import annotations

import csv
import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import tvsolve
from tvsweep._config.paths import find_path
from tvsweep._config.schema import Limits
from tvsweep._config.text import read_text
from tvsweep._errors import InputError, one_line
from tvsweep._images.formats.identify import is_image_file, is_zarr
from tvsweep._images.read import blaming, read_matrix
from tvsweep._values import parse_number, shown

BLUR_KEYS = ("model.blur", "degrade.kernel")
MATRIX_KEYS = (*BLUR_KEYS, "model.kernel", "model.spectrum")
_SMALLEST_MEASURED = 7  # the side from which a kernel's border can be told from its peak
_NEGLIGIBLE = 0.05  # as a share of a kernel's sum
_SHEET_ERROR = r"#(?:N/A|[A-Z][A-Z/0]+[!?]|#{3,}[,;\t])"  # as in #DIV/0!
_CELL = rf"[-+\u2212.<>~]*\d.*|[-+]?(?:nan|inf|n/?a|null|none)|[-?]|{_SHEET_ERROR}"
_COMMA_NUMBER = r"[-+\u2212]?\d+,\d+(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class MatrixValue:
    """A matrix with the way it was given."""

    label: str  # for tables
    spec: Any = field(compare=False)  # for the resolved config
    values: list[Any] = field(compare=False, repr=False)
    digest: str
    note: str | None = None

    def on(self, axes: str, spacing: tuple[float, ...] | None) -> list[Any]:
        """Its values for an image with these axes. A named kernel takes a volume's third axis."""
        if "z" in axes and self.spec == self.label:
            return tvsolve.blur_kernel(self.label, axes="zyx", spacing=spacing).tolist()
        return self.values


def load_matrix(key: str, spec: Any, folder: Path, limits: Limits) -> MatrixValue:
    """The matrix that `spec` gives. Blur kernels are scaled to sum to 1."""
    label = None
    if isinstance(spec, str | os.PathLike):
        path = find_path(os.fsdecode(spec), folder)
        if key in BLUR_KEYS and re.fullmatch(r"[\w-]+(:.*)?", str(spec)) and not path.is_file():
            label, values = str(spec), _named_kernel(key, str(spec))
        elif "${" in str(spec) and not path.is_file():
            raise InputError(
                f"{key}={shown(spec)} is no file, and a file's name is not interpolated.\n"
                "By default, model.blur is the degradation's kernel already."
            )
        else:
            with blaming(f"{key}={os.fsdecode(spec)}"):
                label, spec, values = path.name, str(path), _read_file(path, limits)
    else:
        values = _from_list(key, spec)
        spec = values.tolist()
    stack = values.ndim == 3 and label and key in BLUR_KEYS  # a volume's kernel, from a file
    if (values.ndim != 2 and not stack) or values.size == 0 or not np.isfinite(values).all():
        raise InputError(f"{key} must be a 2-D array of finite numbers, such as [[1,2],[3,4]].")
    values, note = _normalised(key, values) if key in BLUR_KEYS else (values, None)
    digest = hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()
    label = label or "{}x{}-{}".format(*values.shape, digest[:6])
    return MatrixValue(label, spec, values.tolist(), digest, note)


def _normalised(key: str, kernel: np.ndarray) -> tuple[np.ndarray, str | None]:
    """A blur kernel that sums to 1, with a note if it did not, or seems wrong otherwise."""
    total, note = float(kernel.sum()), None
    if total <= 1e-9 * np.abs(kernel).sum():
        raise InputError(f"{key} sums to {total:.3g}. A blur kernel must have a positive sum.")
    if background := _background(kernel):
        note = (
            f"{key}: the kernel seems to lie on a background of {background:.4g}, which is "
            f"{min(1, background * kernel.size / total):.0%} of its sum and would blur too much. "
            "Subtract the background from a measured point spread function."
        )
    elif abs(total - 1) > 1e-3:
        note = f"{key}: the kernel sums to {total:.6g}, and was scaled to sum to 1."
    return kernel / total if abs(total - 1) > 1e-12 else kernel, note


def _background(kernel: np.ndarray) -> float:
    """The even level that a peak stands on, such as a camera's offset, where it matters; else 0."""
    if min(kernel.shape) < _SMALLEST_MEASURED:
        return 0.0
    inner = np.zeros(kernel.shape, bool)
    inner[(slice(1, -1),) * kernel.ndim] = True
    low, level, high = np.quantile(kernel[~inner], [0.1, 0.5, 0.9])
    is_even = high - low < level / 2 and kernel.max() > 2 * level
    return float(level) if is_even and level * kernel.size > _NEGLIGIBLE * kernel.sum() else 0.0


def _named_kernel(key: str, name: str) -> np.ndarray:
    try:
        return np.asarray(tvsolve.blur_kernel(name), np.float64)
    except ValueError as error:
        raise InputError(f"{key}={shown(name)} is no file, and: {one_line(error)}") from None


def _from_list(key: str, rows: Any) -> np.ndarray:
    if not isinstance(rows, list):
        raise InputError(f"{key} must be a name, a file or a nested list, not {shown(rows)}.")
    if padded := re.search(r"\d,0\d+", getattr(rows, "text", "")):
        raise InputError(f"{key}: {padded[0]} looks like a decimal comma.\nWrite a point.")
    try:
        cells = np.atleast_2d(np.array(rows, object))
        return np.vectorize(lambda x: float(parse_number(x) if isinstance(x, str) else x))(cells)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{key} must have rows of numbers, all of one length.") from None


def _read_file(path: Path, limits: Limits) -> np.ndarray:
    if not (is_image_file(path) or is_zarr(path)):
        return parse_table(read_text(path, limits.config_bytes)[0])
    return read_matrix(path, limits.pixels)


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

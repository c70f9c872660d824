"""CSV that a spreadsheet reads as data, whatever the names in it."""

from __future__ import annotations

import csv
import re

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")


def csv_text(table: pd.DataFrame) -> str:
    """All text is quoted, so a spreadsheet that splits at semicolons finds no formula either."""
    inert = {name: table[name].map(_inert) for name in table if table[name].dtype.kind == "O"}
    return table.assign(**inert).to_csv(
        index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

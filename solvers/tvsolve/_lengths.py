"""Units of length, under the names that OME, ImageJ and OME-Zarr give them."""

from __future__ import annotations

import re
from typing import Any

# Each SI prefix, with its name and its power of ten.
_PREFIXES = {"Y": ("yotta", 24), "Z": ("zetta", 21), "E": ("exa", 18), "P": ("peta", 15)}
_PREFIXES |= {"T": ("tera", 12), "G": ("giga", 9), "M": ("mega", 6), "k": ("kilo", 3)}
_PREFIXES |= {"h": ("hecto", 2), "da": ("deca", 1), "": ("", 0), "d": ("deci", -1)}
_PREFIXES |= {"c": ("centi", -2), "m": ("milli", -3), "µ": ("micro", -6), "n": ("nano", -9)}
_PREFIXES |= {"p": ("pico", -12), "f": ("femto", -15), "a": ("atto", -18)}
_PREFIXES |= {"z": ("zepto", -21), "y": ("yocto", -24)}
_INCH = 0.0254
# By OME's symbols.
_METRES = {f"{prefix}m": float(f"1e{power}") for prefix, (_, power) in _PREFIXES.items()}
_METRES |= {"Å": 1e-10, "thou": _INCH / 1000, "pt": _INCH / 72, "li": _INCH / 12, "in": _INCH}
_METRES |= {"ft": 12 * _INCH, "yd": 36 * _INCH, "mi": 63360 * _INCH}
_METRES |= {"ua": 149597870700.0, "ly": 9460730472580800.0, "pc": 3.0856775814913673e16}
_SYMBOLS = {f"{name}meter": f"{prefix}m" for prefix, (name, _) in _PREFIXES.items()}
_SYMBOLS |= {"um": "µm", "\u03bcm": "µm", "micron": "µm", "angstrom": "Å", "å": "Å", "mile": "mi"}
_SYMBOLS |= {"inch": "in", "inches": "in", "foot": "ft", "feet": "ft", "yard": "yd", "parsec": "pc"}


def symbol_of(unit: str | None) -> str | None:
    """OME's symbol for a unit, or None if it is no known length."""
    if unit is None or unit in _METRES:
        return unit
    name = re.sub("metre", "meter", unit.lower())
    return _SYMBOLS.get(name) or _SYMBOLS.get(name.removesuffix("s"))


def converted(length: Any, unit: str | None, to: str | None) -> float | None:
    """A length in another unit, or None if the two cannot be compared."""
    if unit in (None, to):
        return float(length)
    old, new = symbol_of(unit), symbol_of(to)
    return float(length) * _METRES[old] / _METRES[new] if old and new else None

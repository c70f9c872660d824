"""Warnings about settings that are allowed, but were probably meant on another scale."""

from __future__ import annotations

from collections.abc import Sequence

import tvsolve
from tvsweep._core.image import Provenance

# How far beyond a model's default grid a λ may lie before it earns a warning.
_ABOVE, _BELOW = 5.0, 1000.0
_PAPER_SIZED = 10.0  # from here on, any λ well above the grid may be on the 0-255 scale
_WIDEST = 3.0  # an image's values lie within this many of its units from their offset


def about_lams(
    info: tvsolve.ModelInfo, lams: Sequence[float], default: Sequence[float], units: tvsolve.Units
) -> str | None:
    """A warning if some λ is far outside the model's range, as a paper's value often is."""
    ceiling = _ABOVE * default[-1]
    if units.scale == 1:
        ceiling = min(ceiling, max(_PAPER_SIZED, 2 * default[-1]))
    large = [lam for lam in lams if lam > ceiling]
    small = [lam for lam in lams if 0 < lam < default[0] / _BELOW]
    if not large and not small:
        return None
    lam = large[-1] if large else small[0]
    problem = (
        f"λ = {lam:g} is far {'above' if large else 'below'} the usual range of {info.name}, "
        f"{default[0]:.3g} to {default[-1]:.3g}"
    )
    if units.scale != 1:
        return (
            f"{problem}, for an image with {units.scale:.3g} times a photograph's contrast. "
            "Leave λ out, or rescale the image with image.scale=auto."
        )
    worked = f" ({lam:g}/255 = {lam / 255:.3g})" if large and "/255" in info.lam_conversion else ""
    return f"{problem}, where full scale is 1. {info.lam_conversion}{worked}"


def about_degradation(name: str, units: tvsolve.Units) -> str | None:
    """A warning for an image in other units, since strengths of noise do not follow them."""
    if name in ("blur", "missing"):
        return None
    return (
        f"degrade={name} assumes values from 0 to 1, and this image has {units.scale:.3g} times "
        f"that contrast, near {units.offset:.4g}. Rescale it with image.scale=auto."
    )


def about_bounds(
    bounds: Sequence[float | None] | None, units: tvsolve.Units, provenance: Provenance
) -> str | None:
    """A warning if the bounds may be in the file's units, and not in those that are solved."""
    if bounds is None:
        return None
    (low, high), reach = bounds, _WIDEST * units.scale
    scale, offset = provenance.get("scale", 1), provenance.get("offset", 0)
    too_high = low is not None and low > units.offset + reach
    too_low = high is not None and high < units.offset - reach
    if not (too_high or too_low or offset):
        return None
    return (
        f"bounds {'lie outside' if too_high or too_low else 'apply to'} the scaled image, in "
        f"which 0 stands for the file's {offset:.6g} and 1 for its {offset + scale:.6g}. "
        "To give bounds in the file's own units, add image.scale=1."
    )

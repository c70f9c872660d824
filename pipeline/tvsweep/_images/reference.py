"""Reading a clean image in the shape and the scale of the image that it is paired with."""

from __future__ import annotations

import numpy as np

from tvsweep._errors import InputError
from tvsweep._images.raw import Raw
from tvsweep._images.scale import Scale, known_values, robust_range

_SAMPLE = 2**16
_UNLIKE = 20  # no noise changes an image's magnitude by this factor; a change of depth does


def check_alike(other: Raw, image: Raw, image_label: str) -> None:
    """Refuse a page whose pixels are not the image's, which a crop or a shrink would hide."""
    sides, wanted = _sides(other), _sides(image)
    if sides != wanted:
        raise InputError(
            f"it is {'×'.join(map(str, sides))}, and {image_label} is "
            f"{'×'.join(map(str, wanted))}.\nGive one of the same shape."
        )


def _sides(raw: Raw) -> list[int]:
    assert raw.layout is not None
    return [raw.layout.sizes[dim] for dim in ("zyx" if raw.volume else "yx")]


def scale_like(reference: Raw, image: Raw, scale: Scale) -> Scale:
    """The image's scale, for its reference.

    Where their types differ, the two may share their units (a mean of counts, as floats) or their
    white (8 bits and 16). These differ by a large factor, so the values tell which is meant.
    """
    theirs, ours = _magnitude(reference), _magnitude(image)
    factors = (1.0, reference.white / image.white)
    factor = factors[-1]
    if theirs and ours:
        factor = min(factors, key=lambda each: abs(np.log(theirs / (ours * each))))
    note = None
    if theirs and ours and not 1 / _UNLIKE < theirs / (ours * factor) < _UNLIKE:
        note = (
            f"its reference has values of about {theirs:.3g}, against {ours:.3g} here, so its "
            "scores may mean nothing; save both in the same units"
        )
    return Scale(scale.offset * factor, scale.divisor * factor, note)


def _magnitude(raw: Raw) -> float:
    span = robust_range(known_values(raw.values, _SAMPLE))
    return max(abs(span.low), abs(span.high))

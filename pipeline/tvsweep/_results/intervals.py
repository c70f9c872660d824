"""Confidence intervals of a mean."""

from __future__ import annotations

import math

import numpy as np

_CONFIDENCE = 0.95


def margin(values: np.ndarray) -> float:
    """Half the width of Student's t interval. NaN for one value, or for any that is not finite."""
    from scipy.special import stdtrit  # slow to import, and one image needs no interval

    count = len(values)
    if count < 2 or not np.isfinite(values).all():
        return math.nan
    return float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * values.std(ddof=1) / math.sqrt(count))

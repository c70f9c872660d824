"""Converts what a page shows from the values that were solved to those of the image's file."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from tvsweep._store import ChainReader

# The numbers in tvsolve's account of the noise that are in units of the pixels.
_NUMBER = r"[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?"
_DEVIATIONS = re.compile(
    rf"(?:(?<=deviation of )|(?<=one count is )){_NUMBER}|{_NUMBER}(?= in the (?:dark|bright))"
)


class FileUnits(NamedTuple):
    """For each channel, the file's value is scale * value + offset. A difference has no offset."""

    scales: list[float]
    offsets: list[float]

    @classmethod
    def of(cls, chain: ChainReader) -> FileUnits:
        provenance, channels = chain.f(np.empty(0)).provenance, chain.metadata.geometry.channels
        file = provenance.get("file") or {}

        def by_channel(factor: float | list[float]) -> np.ndarray:
            """As in the files that are written: bands that were made grey share their mean."""
            return np.full(channels, factor if np.size(factor) == channels else np.mean(factor))

        slope, intercept = by_channel(file.get("slope", 1.0)), by_channel(file.get("intercept", 0))
        scale, offset = provenance.get("scale") or 1.0, provenance.get("offset") or 0.0
        return cls((scale * slope).tolist(), (offset * slope + intercept).tolist())


def noise_in_words(chain: ChainReader) -> str | None:
    """The account of the noise that was fitted, if any was, in the file's units."""
    if not (noise := chain.metadata.noise):
        return None
    summary, sigma = str(noise["summary"]), noise["sigma"]
    scale, *others = {abs(scale) for scale in FileUnits.of(chain).scales}
    if not sigma or (scale == 1 and not others):
        return summary
    if others:
        return f"{summary} These figures are in the units of λ, since each channel has its own."

    def converted(number: re.Match[str]) -> str:
        value = sigma if number[0] == f"{sigma:.3g}" else float(number[0])
        return f"{float(f'{scale * value:.3g}'):g}"

    return f"In the file's units, t{_DEVIATIONS.sub(converted, summary)[1:]}"

"""What a viewer shows of a stack besides its pixels: its channels, and its frame interval.

None of it is stored with a sweep. It is read from the input when a result is written.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Channel:
    name: str | None = None
    table: np.ndarray | None = None  # its look-up table, as (3, 256) bytes
    limits: tuple[float, float] | None = None  # the values at the two ends of the table
    optics: dict[str, str] = field(default_factory=dict)  # OME's wavelengths and dye, by its names

    @property
    def colour(self) -> bytes | None:
        """The red, green and blue of its brightest value."""
        return None if self.table is None else self.table[:, -1].tobytes()


def table_of(colour: bytes) -> np.ndarray:
    """The look-up table from black to a colour's red, green and blue."""
    return np.rint(np.outer(list(colour[:3]), np.linspace(0, 1, 256))).astype(np.uint8)


@dataclass(frozen=True)
class Display:
    channels: tuple[Channel, ...] = ()
    interval: float | None = None  # from one frame to the next
    time_unit: str = "s"
    mode: str = "composite"  # ImageJ's word for how the channels are shown together

    def without_limits(self) -> Display:
        return replace(self, channels=tuple(replace(c, limits=None) for c in self.channels))

    def calibrated(self, slope: float, intercept: float) -> Display:
        """The same for values that are `slope` times these, plus `intercept`."""

        def moved(channel: Channel) -> Channel:
            if channel.limits is None:
                return channel
            low, high = sorted(slope * end + intercept for end in channel.limits)
            return replace(channel, limits=(low, high))

        return replace(self, channels=tuple(map(moved, self.channels)))

"""A claim, what was measured for it, and the verdict that follows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

HOLDS, FAILS, INCONCLUSIVE = "holds", "does not hold", "inconclusive"

# Differences below these are ties: another seed or a finer grid could reverse them.
RATIO_MARGIN = 0.02
DECIBEL_MARGIN = 0.05


class Measurement(NamedTuple):
    """A claim's measure on one case. With a doubt, it counts for neither side."""

    value: float
    doubt: str | None = None


@dataclass(frozen=True)
class Claim:
    """A statement of a paper, and the range in which its measure must lie."""

    statement: str
    measure: str
    at_least: float = -math.inf
    at_most: float = math.inf
    margin: float = RATIO_MARGIN
    unit: str = ""
    on_meyer: bool = False  # whether it bears on Meyer's model against ROF
    follow_up: bool = False  # whether it was stated with the other claims' values known
    remark: str = ""  # a limit of the test, true whatever its outcome

    @property
    def threshold(self) -> str:
        if self.at_least == -math.inf:
            bounds = f"≤ {self.at_most:g}"
        elif self.at_most == math.inf:
            bounds = f"≥ {self.at_least:g}"
        else:
            bounds = f"{self.at_least:g} to {self.at_most:g}"
        return f"{bounds} {self.unit}".strip().replace("-", "−")

    def passes(self, reading: Measurement) -> bool | None:
        """None for a reading that is in doubt, unknown, or within the margin of the threshold."""
        value = reading.value
        if reading.doubt or math.isnan(value):
            return None
        if math.isinf(value):
            return self.at_least <= value <= self.at_most
        room = min(value - self.at_least, self.at_most - value)
        return None if abs(room) < self.margin else room >= 0

    def verdict(self, readings: Mapping[str, Measurement]) -> str:
        """It holds if every case passes, and does not if some case fails and none passes."""
        outcomes = {self.passes(reading) for reading in readings.values()}
        if outcomes == {True}:
            return HOLDS
        return FAILS if False in outcomes and True not in outcomes else INCONCLUSIVE

    def record(self, readings: Mapping[str, Measurement]) -> dict[str, Any]:
        """All that the page shows of this claim, as JSON values."""
        cases = [
            {
                "case": case,
                "value": float(reading.value) if math.isfinite(reading.value) else None,
                "passes": self.passes(Measurement(float(reading.value), reading.doubt)),
                "doubt": reading.doubt,
            }
            for case, reading in readings.items()
        ]
        return {
            "statement": self.statement,
            "measure": self.measure,
            "threshold": self.threshold,
            "margin": self.margin,
            "on_meyer": self.on_meyer,
            "follow_up": self.follow_up,
            "remark": self.remark,
            "cases": cases,
            "verdict": self.verdict(readings),
        }


def lower(statement: str, measure: str, **options: Any) -> Claim:
    """The claim that a ratio of two errors, or of two costs, is below 1."""
    return Claim(statement, measure, at_most=1, **options)


def in_decibels(statement: str, measure: str, **options: Any) -> Claim:
    return Claim(statement, measure, margin=DECIBEL_MARGIN, unit="dB", **options)

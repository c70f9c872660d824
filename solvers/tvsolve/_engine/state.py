"""The named arrays and numbers that stages read and write."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import dataclass_transform

from tvsolve._arrays import Array

BINDINGS = "_bindings"  # where in a state its compiled stages are kept
Sums = tuple[Array, ...]  # what a stage returns: values of `total` and `largest`


@dataclass_transform(eq_default=False, kw_only_default=True)
class State:
    """The base of a typed record that stages work on. Subclasses become dataclasses.

    A field holds an array, a float, or any other hashable value, such as None or a `Prior`. A
    stage may branch on the last kind only, as it is compiled once for each such value. An array
    that starts as None is allocated when a stage first assigns it. Stages overwrite arrays in
    place, so two fields must not share one.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(eq=False, repr=False, kw_only=True)(cls)


class PerStep(float):
    """A float field's values in successive steps of one run."""

    values: list[float]

    def __new__(cls, values: Iterable[float]) -> PerStep:
        listed = list(values)
        schedule = super().__new__(cls, listed[-1])
        schedule.values = listed
        return schedule

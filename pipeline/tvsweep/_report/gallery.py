"""Choosing which pictures the report holds, within so many bytes and seconds.

Chains take turns, each adding its most useful picture that is left, until either runs out.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from tvsweep._core.background import begin
from tvsweep._core.errors import DamagedError
from tvsweep._report import coding
from tvsweep._report.framing import FARTHEST_LEVEL, Framing, frame
from tvsweep._report.page import as_json
from tvsweep._report.records import display_record
from tvsweep._results.display import SHOWN_CHANNELS, Display
from tvsweep._results.entries import Entry

_BYTES_A_VALUE = 0.35  # of a picture far from its neighbours, in base64
_BYTES_A_RECORD = 400
_FEWEST_PIXELS, _MOST_PIXELS = 200**2, 900**2
_FEWEST_FRAMES, _ENOUGH_FRAMES = 7, 12
_FEWEST_READS = 3  # for a chain: f, its selected picture and another
_MOST_CHAINS_A_MEGABYTE = 8
# Time is reckoned and not read from a clock, so that one store always gives one report.
_CODING_SECONDS = 12e-9  # a value
_READING_SECONDS = {True: (3e-4, 8e-9), False: (0.03, 40e-9)}  # local or not: a picture, a value
# Threads that read and code pictures, as long as those are small enough to hold several.
_TURNS_AT_ONCE, _MOST_VALUES_AT_ONCE = 8, 2**22

_Charge = Callable[[], None]  # takes a coded picture from the budget, and keeps it if there is room


@dataclass
class Gallery:
    inputs: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)  # by case
    # By the chain's name, the index and the variable. Where v is absent it is f - u.
    frames: dict[str, dict[int, dict[str, coding.Coded]]] = field(default_factory=dict)
    reduced: int = 0  # inputs
    unreadable: int = 0


@dataclass
class _PendingFrames:
    """A chain whose pictures are being added."""

    entry: Entry
    waiting: deque[int]
    stacks: dict[str, coding.CodedPictures] = field(default_factory=dict)


def collect(entries: Sequence[Entry], size: int, seconds: float, *, is_local: bool) -> Gallery:
    chosen = _within_budget(_one_seed_first(entries), size, seconds, is_local)
    values = sum(_values_a_pixel(entry, _ENOUGH_FRAMES) for entry in chosen)
    pixels = min(max(size / _BYTES_A_VALUE / max(values, 1), _FEWEST_PIXELS), _MOST_PIXELS)
    return _Collector(size, seconds, pixels, is_local).run(chosen)


def _one_seed_first(entries: Sequence[Entry]) -> list[Entry]:
    """Sort further seeds last: another image says more than another draw of the same noise."""
    seeds: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)

    def rank(entry: Entry) -> int:
        seen = seeds[entry.image, entry.degradation]
        return seen.setdefault(entry.seed, len(seen))

    return sorted(entries, key=rank)


def _within_budget(
    entries: Sequence[Entry], size: float, seconds: float, is_local: bool
) -> list[Entry]:
    """The first entries, as many as can each have a few small pictures."""
    chosen: list[Entry] = []
    most = max(1, size / 1e6 * _MOST_CHAINS_A_MEGABYTE)
    for entry in entries:
        pixels = min(_shown_pixels(entry), _FEWEST_PIXELS)
        size -= pixels * _values_a_pixel(entry, _FEWEST_FRAMES) * _BYTES_A_VALUE
        seconds -= _FEWEST_READS * _reading_seconds(entry.metadata.geometry.size, is_local)
        if chosen and (min(size, seconds) < 0 or len(chosen) >= most):
            break
        chosen.append(entry)
    return chosen


def _reading_seconds(values: int, is_local: bool) -> float:
    a_picture, a_value = _READING_SECONDS[is_local]
    return a_picture + values * a_value


def _variables(entry: Entry) -> tuple[str, ...]:
    return ("u",) if entry.metadata.v_is_f_less_u else ("u", "v")


def _values_a_pixel(entry: Entry, frames: int) -> int:
    frames = min(frames, int(entry.chain.has_pictures.sum()))
    # f has no neighbours, and costs as much as two of the others.
    return (2 + frames * len(_variables(entry))) * min(
        entry.metadata.geometry.channels, SHOWN_CHANNELS
    )


def _shown_pixels(entry: Entry) -> int:
    """The number of pixels of a picture, or of a volume's three slices."""
    return sum(a * b for a, b in combinations(entry.metadata.geometry.spatial_shape, 2))


class _Collector:
    def __init__(self, size: int, seconds: float, pixels: float, is_local: bool) -> None:
        self._size, self._seconds, self._pixels = size, seconds, pixels
        self._is_local = is_local
        self._inputs: dict[tuple[str, str], tuple[Framing, np.ndarray]] = {}
        self._gallery = Gallery()

    def run(self, entries: Sequence[Entry]) -> Gallery:
        turns = deque(_PendingFrames(entry, _frames_by_importance(entry)) for entry in entries)
        are_small = all(entry.metadata.geometry.size <= _MOST_VALUES_AT_ONCE for entry in entries)
        while turns and self._has_room():
            # The next few turns are coded side by side, and then charged in their order.
            batch = [turns.popleft()]
            while are_small and turns and len(batch) < _TURNS_AT_ONCE:
                if turns[0].entry.case in {p.entry.case for p in batch} - self._inputs.keys():
                    break  # it needs an input that is yet to be read
                batch.append(turns.popleft())
            for charges in [turn.result() for turn in [begin(self._turn, p) for p in batch]]:
                for charge in charges if self._has_room() else ():
                    charge()
            turns.extend(p for p in batch if p.waiting and p.entry.case in self._inputs)
        return self._gallery

    def _has_room(self) -> bool:
        # However large it is, one picture is worth waiting for.
        return self._size > 0 and (self._seconds > 0 or not self._gallery.inputs)

    def _turn(self, pending: _PendingFrames) -> list[_Charge]:
        charges = []
        try:
            if pending.entry.case not in self._inputs:
                charges.append(self._code_input(pending.entry))
            if pending.waiting:
                charges.append(self._code_frame(pending, pending.waiting.popleft()))
        except DamagedError:  # or removed since, by a run with store.arrays=selected
            charges.append(self._count_unreadable)
        return charges

    def _count_unreadable(self) -> None:
        self._gallery.unreadable += 1

    def _code_input(self, entry: Entry) -> _Charge:
        image = entry.chain.f()
        f, display = image.pixels, Display.of(entry.chain, image)
        framing = frame(display, f, self._pixels, v_is_noise=entry.v_is_noise)
        levels = framing.levels(values := framing.values(f))
        self._inputs[entry.case] = framing, levels
        picture = {
            "display": display_record(display, entry.chain) | {"focus": framing.focus},
            "tiles": list(map(asdict, framing.tiles)),
            "f": coding.code_alone(levels),
            "missing": display.has_missing and coding.code_mask(np.isnan(values)),
        }

        def charge() -> None:
            if self._spend(len(as_json(picture)), entry.metadata.geometry.size, levels.size):
                self._gallery.inputs[entry.case] = picture
                self._gallery.reduced += framing.is_reduced

        return charge

    def _code_frame(self, pending: _PendingFrames, index: int) -> _Charge:
        chain = pending.entry.chain
        framing, f = self._inputs[pending.entry.case]
        # The page cannot take u from an f that was clipped, or averaged over fewer pixels.
        is_f_partial = np.abs(f).max() >= FARTHEST_LEVEL or (
            framing.is_reduced and framing.display.has_missing
        )
        levels = {
            name: framing.levels(framing.values(chain.picture(name, index)), signed=name == "v")
            for name in (("u", "v") if is_f_partial else _variables(pending.entry))
        }
        if not pending.stacks:
            pending.stacks = {
                n: coding.CodedPictures(f if n == "u" else np.zeros_like(f)) for n in levels
            }
        coded = {name: pending.stacks[name].add(index, levels[name]) for name in levels}
        size = sum(len(picture.residue) for picture in coded.values())

        def charge() -> None:
            if self._spend(size, len(coded) * chain.metadata.geometry.size, len(coded) * f.size):
                self._gallery.frames.setdefault(chain.name, {})[index] = coded

        return charge

    def _spend(self, size: int, values_read: int, values_coded: int) -> bool:
        """Whether there was room."""
        self._seconds -= (
            _reading_seconds(values_read, self._is_local) + values_coded * _CODING_SECONDS
        )
        self._size -= size + _BYTES_A_RECORD
        return self._size >= 0


def _frames_by_importance(entry: Entry) -> deque[int]:
    stored = np.flatnonzero(entry.chain.has_pictures).tolist()
    return deque(coding.by_importance(stored, entry.shown, entry.best) if stored else ())

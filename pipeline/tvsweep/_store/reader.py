"""Reads one stored chain."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from tvsweep._core.errors import DamagedError
from tvsweep._core.image import Image
from tvsweep._core.metadata import HISTORY, METRIC_COLUMNS, ScoreRecord, SweepMetadata
from tvsweep._core.regions import Lazy, Region, Sliceable
from tvsweep._store.chain_state import ChainState, chain_files, read_state
from tvsweep._store.chunks import is_sound_group
from tvsweep._store.inputs import input_metadata, read_input
from tvsweep._store.layout import HISTORIES, SCALARS, SCORED, Columns

_CURVES = dict.fromkeys(("lam", *METRIC_COLUMNS, "tol", "device"))


class _Curves(Mapping[str, np.ndarray]):
    """The finished part of each column, cut out when asked for: copies would double the memory."""

    def __init__(self, columns: Columns, slots: np.ndarray, metrics: Collection[str]) -> None:
        self._columns, self._slots = columns, slots
        self._names = _CURVES | dict.fromkeys(metrics) if metrics else _CURVES

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._names:
            raise KeyError(name)
        return self._columns[name][self._slots]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class ChainReader:
    """The finished solves of a chain at the time that it was read, by ascending λ.

    An `index` is a position in `curves`. Reading a damaged picture raises DamagedError.
    """

    def __init__(self, state: ChainState, sweep: SweepMetadata | None = None) -> None:
        """With the `sweep`, scores that are not by its present reference and metrics are NaN."""
        self._state, self._slots, self.name = state, state.finished(), state.name
        self.metadata = metadata = (
            state.metadata if sweep is None else sweep.current(state.metadata)
        )
        self.outdated_scores: set[str] = set()  # the columns in which some were left blank
        columns = state.columns
        if sweep is not None and (metadata.reference or metadata.metrics):
            columns = self._without_outdated_scores()
        self.curves: Mapping[str, np.ndarray] = _Curves(columns, self._slots, metadata.user_metrics)
        # An image whose name has passed to other pixels is told apart by its digest.
        name, digest = metadata.image, metadata.image_digest
        is_replaced = sweep is not None and sweep.images.get(name, digest) != digest
        self.image = metadata.image_key if is_replaced else name

    def __len__(self) -> int:
        return len(self._slots)

    def compact(self, sweep: SweepMetadata) -> ChainReader:
        """A copy that holds no histories and no stored bytes, for those who hold thousands."""
        state = self._state
        columns = {name: values for name, values in state.columns.items() if name not in HISTORIES}
        files = chain_files(state.folder, state.name, state.metadata)
        return ChainReader(ChainState(files, columns), sweep)

    def indices(self, lams: Sequence[float]) -> np.ndarray:
        """The index of each λ, or -1 where it has no finished solve."""
        by_slot = np.full(len(self._state.columns["lam"]) + 1, -1)
        by_slot[self._slots] = np.arange(len(self))
        return by_slot[self._state.slots_of(lams)]

    @property
    def has_pictures(self) -> np.ndarray:
        return self._state.columns["stored_bytes"][self._slots] > 0

    @property
    def max_iters(self) -> np.ndarray:
        """The limit on the steps of each solve, or NaN where none was set."""
        return self._state.columns["max_iter"][self._slots]

    @cached_property
    def selected(self) -> int | None:
        """The index of the selected λ."""
        if (selection := self.metadata.selection) is None:
            return None
        matches = np.flatnonzero(self.curves["lam"] == selection["lam"])
        return int(matches[0]) if len(matches) else None

    @cached_property
    def at_end(self) -> str | None:
        """The end of the grid at which the selected λ lies, if any: "smallest" or "largest"."""
        if (index := self.selected) is None or self.metadata.manual_lam is not None:
            return None
        columns = self._state.columns
        # The grid counts the λ that a rule left unsolved, but not those where it saw no value.
        blind = columns["done"] & np.isnan(columns[self.metadata.rule["curve"]].astype(float))
        grid = columns["lam"][~blind & ~np.isnan(columns["lam"])]
        if len(grid) < 2:
            return None
        return {grid.min(): "smallest", grid.max(): "largest"}.get(self.curves["lam"][index])

    def nearest(self, lam: float) -> int:
        """The index of the solve whose λ is nearest by ratio. The chain must have one."""
        tiny = np.finfo(float).tiny
        logs = np.log(np.maximum(self.curves["lam"], tiny))
        return int(np.abs(logs - np.log(max(lam, tiny))).argmin())

    def score_record(self, index: int) -> ScoreRecord:
        return self._state.scored(self._slots[index])

    @property
    def metric_errors(self) -> dict[str, str]:
        """The error of each of the user's metrics that raised, at the smallest such λ."""
        records = map(self._state.scored, self._slots[::-1] if self.metadata.metrics else ())
        return {name: error for record in records for name, error in record.errors.items()}

    @cached_property
    def histories(self) -> dict[str, np.ndarray]:
        """The convergence histories, as arrays of (index, check) that are padded with NaN."""
        return self.read_histories()

    def read_histories(self) -> dict[str, np.ndarray]:
        """Read `histories` without keeping them, which would take five times the rest's memory."""
        wanted = {"lam": SCALARS["lam"], "done": SCALARS["done"], **HISTORIES}
        if (state := read_state(self._state.folder, self.name, wanted)) is None:
            raise DamagedError(f"The chain {self.name} is damaged. Run the sweep again.")
        return {name: state.columns[f"history_{name}"][self._slots] for name in HISTORY}

    @property
    def traced(self) -> np.ndarray:
        """Whether each solve has its trace, or took no steps.

        A trace leaves out the time of the checks, so it ends before the solve's `seconds`.
        """
        ends = np.fmax.reduce(self.histories["seconds"], axis=1)
        return (ends < self.curves["seconds"]) | (self.curves["iterations"] == 0)

    def history(self, index: int) -> dict[str, np.ndarray]:
        """One solve's convergence, as in `tvsolve.Result.history`."""
        checked = ~np.isnan(self.histories["iteration"][index])
        return {name: values[index][checked] for name, values in self.histories.items()}

    def lazy_picture(self, name: str, index: int = 0) -> Lazy | None:
        """A picture that is read by region, or None if the chain lacks it.

        `name` is "u", "v" or "w" of a solve; or "f", "clean", "cartoon" or "tv_weight".
        """
        metadata, files = self.metadata, self._state.files
        if name not in ("u", "v", "w"):
            return self._input(name)
        if name in metadata.pictures and self.has_pictures[index]:
            read = partial(files.picture, name, int(self._slots[index]))
            return Lazy(files.grid.shape, read, files.grid.chunk, np.dtype(metadata.dtype))
        if name == "v" and (u := self.lazy_picture("u", index)):
            return replace(u, read=partial(self._f_less_ku, u))
        return None

    def find_picture(self, name: str, index: int = 0) -> Sliceable | None:
        """A picture or None, as from `lazy_picture`, but read unless it was solved in tiles."""
        lazy = self.lazy_picture(name, index)
        return lazy if lazy is None or self.metadata.chunks else lazy[()]

    def picture(self, name: str, index: int = 0) -> Sliceable:
        """A picture that the chain is known to have, as from `find_picture`."""
        if (picture := self.find_picture(name, index)) is None:
            raise DamagedError(f"The chain {self.name} lacks {name}. Run the sweep again.")
        return picture

    def f(self, pixels: Sliceable | None = None) -> Image:
        """The image that was decomposed, after any degradation. A caller may have its `pixels`."""
        metadata, provenance = self.metadata, self.metadata.provenance
        if provenance is None:  # the first release kept it with the source alone
            source = input_metadata(self._state.folder, metadata.source)
            provenance = (source.provenance if source else None) or {}
        pixels = self.picture("f") if pixels is None else pixels
        return Image(pixels, metadata.geometry, provenance, metadata.position)

    def damaged_solves(self, *, checksums: bool) -> np.ndarray:
        """Whether each solve's pictures differ from its record in size, or in checksum."""
        return np.isin(self._slots, self._state.damaged_slots(checksums=checksums))

    def is_damaged(self) -> bool:
        """Whether records have been lost, or pictures are missing or cut short."""
        lost = self.metadata.state == "finished" and self.metadata.solves > len(self)
        return lost or bool(self.damaged_solves(checksums=False).any())

    @property
    def stored_inputs(self) -> set[str]:
        """The inputs that its files name, which may include a reference that is outdated."""
        return self._state.metadata.input_groups

    @property
    def grid(self) -> list[float]:
        """All the values of λ that it has room for, whether they were solved or not."""
        return sorted(self._state.columns["lam"][: self.metadata.slots].tolist())

    def file_faults(self) -> list[str]:
        """What is wrong with its files other than pictures, if it is a `Store.checked_chain`."""
        state, metadata = self._state, self._state.metadata
        faults = [
            f"{key.removeprefix(state.files.path)[1:]} is damaged"
            for key in state.files.outdated_documents()
        ]
        if not is_sound_group(state.folder.get(f"{state.files.path}/zarr.json")):
            faults.append("its attributes are damaged")
        if metadata.state == "finished" and (lost := metadata.solves - len(self)) > 0:
            faults.append(f"the records of {lost} of its {metadata.solves} solves are damaged")
        if metadata.state == "finished" and SCORED in state.columns:
            faults += [] if all(state.columns[SCORED][self._slots]) else ["its scores are damaged"]
        return faults

    def meets(self, request: str | None) -> bool:
        """Whether it finished under this request, and its records are still as they were left."""
        metadata, state = self.metadata, self._state
        if (metadata.state, metadata.request, metadata.solves) != ("finished", request, len(self)):
            return False
        return not state.journalled and not state.files.outdated_documents()

    def _without_outdated_scores(self) -> Columns:
        """The columns with NaN for outdated scores. A selection that rests on those is dropped."""
        columns, metadata, stored = dict(self._state.columns), self.metadata, self._state.metadata
        if metadata.state == "finished" and (metadata.reference, metadata.metrics) == (
            stored.reference,
            stored.metrics,
        ):
            return columns
        for slot in self._slots.tolist():
            for name in self._state.scored(slot).outdated_columns(metadata):
                if not np.isnan(columns[name][slot]):
                    columns[name] = np.where(
                        np.arange(len(columns[name])) == slot, np.nan, columns[name]
                    )
                    self.outdated_scores.add(name)
        curve = metadata.rule.get("curve") if metadata.manual_lam is None else None
        if metadata.selection and curve in self.outdated_scores:
            reason = f"Its {curve} is by an earlier reference or metric. Run it again."
            self.metadata = replace(
                metadata, selection=metadata.selection | {"lam": None, "reason": reason}
            )
        return columns

    def _input(self, name: str) -> Lazy | None:
        metadata = self.metadata
        clean = metadata.reference or (
            metadata.source if metadata.source != metadata.input else None
        )
        groups = {"f": metadata.input, "clean": clean, "cartoon": metadata.source}
        if (group := (groups | {"tv_weight": metadata.tv_weight})[name]) is None:
            return None
        return read_input(self._state.folder, group).get("cartoon" if name == "cartoon" else "f")

    def _f_less_ku(self, u: Lazy, region: Region) -> np.ndarray:
        f = read_input(self._state.folder, self.metadata.input)["f"][region]
        if (kernel := self.metadata.params.get("blur")) is None:
            return np.asarray(f - u[region], u.dtype)
        import tvsolve

        blurred = tvsolve.blur(u[()], kernel, axes=self.metadata.geometry.axes)
        return np.asarray(f - blurred[region], u.dtype)

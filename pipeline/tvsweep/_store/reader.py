"""One stored chain, for readers."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tvsweep._core.regions import Lazy, Sliceable
from tvsweep._store import inputs
from tvsweep._store.chain_state import Group, read_group
from tvsweep._store.chunks import DamagedError
from tvsweep._store.grid import Region
from tvsweep._store.layout import (
    HISTORIES,
    HISTORY,
    METRICS,
    SCALARS,
    axes_of,
    metric_names,
)

if TYPE_CHECKING:
    import tvsolve


_CURVES = dict.fromkeys(("lam", *METRICS, "tol", "device"))


class _Curves(Mapping[str, np.ndarray]):
    """The finished part of each column, cut out when asked for: copies would double the memory."""

    def __init__(self, group: Group, slots: np.ndarray, metrics: Collection[str]) -> None:
        self._columns, self._slots = group.columns, slots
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


class StoredChain:
    """The finished solves of a chain at the time it was read, by ascending λ.

    An `index` is a position in `curves`. Pictures are read when asked for, whole or by `region`;
    one that is damaged raises OSError.
    """

    def __init__(self, group: Group, current_images: Mapping[str, str]) -> None:
        self._group = group
        self._slots = group.finished()
        attrs = group.attrs
        self.name = group.name
        self.attrs: Mapping[str, Any] = attrs
        self.model: str = attrs["model"]
        self.method: str = attrs["method"]
        self.degrade: str = attrs["degrade"]
        self.labels: Mapping[str, Any] = attrs["labels"]
        self.typed: Mapping[str, str] = attrs.get("typed", {})  # labels as text, such as "15/255"
        self.shape: tuple[int, ...] = tuple(attrs["shape"])
        self.axes = axes_of(attrs)  # yx, yxc, zyx or zyxc
        self.spacing: tuple[float, ...] | None = tuple(attrs.get("spacing") or ()) or None
        self.position: Mapping[str, int] = attrs.get("position", {})  # a page's z, c and t
        self.missing: int = attrs.get("missing", 0)  # of the pixels of the image as it was given
        self.bounds: tuple[float | None, ...] | None = tuple(attrs.get("bounds") or ()) or None
        self.reference: str | None = attrs.get("reference_digest")
        # A job, like a filter, has no history of steps.
        self.is_filter: bool = attrs.get("revision") is not None or "recipes" in attrs
        # The user's metrics, which are among the curves: whether "lower" or "higher" is better.
        self.metrics: dict[str, str] = {
            n: attrs["metrics"][n]["better"] for n in metric_names(attrs)
        }
        self.state: str = attrs["state"]  # unfinished, finished or failed
        self.error: str | None = attrs["error"]
        # rule, lam (None when nothing was found) and reason; None until the chain ends
        self.selection: Mapping[str, Any] | None = attrs["selection"]
        # An image whose name has passed to other pixels is told apart by its digest.
        name, digest = attrs["image"], attrs["image_digest"]
        superseded = current_images.get(name, digest) != digest
        self.image: str = f"{name}@{digest[:8]}" if superseded else name
        self.curves: Mapping[str, np.ndarray] = _Curves(group, self._slots, self.metrics)

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def has_pictures(self) -> np.ndarray:
        return self._group.columns["stored_bytes"][self._slots] > 0

    @cached_property
    def selected(self) -> int | None:
        """The index of the selected λ."""
        if self.selection is None:
            return None
        matches = np.flatnonzero(self.curves["lam"] == self.selection["lam"])
        return int(matches[0]) if len(matches) else None

    @cached_property
    def at_end(self) -> str | None:
        """The end of the grid at which the selected λ lies, if any: "smallest" or "largest"."""
        if (index := self.selected) is None:
            return None
        columns = self._group.columns
        # The grid counts the λ that a rule left unsolved, but not those where it saw no value.
        blind = columns["done"] & np.isnan(columns[self.attrs["rule"]["curve"]].astype(float))
        grid = columns["lam"][~blind & ~np.isnan(columns["lam"])]
        if len(grid) < 2:
            return None
        return {grid.min(): "smallest", grid.max(): "largest"}.get(self.curves["lam"][index])

    @property
    def noise(self) -> Mapping[str, Any] | None:
        """The noise model that was fitted to f, as `tvsolve.Rule.noise`."""
        return self.attrs.get("rule", {}).get("noise") or self.attrs.get("sure_noise")

    def recipe(self, index: int) -> str | None:
        """What a job measured and did; None for any other model."""
        return self.attrs.get("recipes", {}).get(f"{self.curves['lam'][index]:.6g}")

    @property
    def metric_errors(self) -> dict[str, str]:
        """For each of the user's metrics that raised, the error at the smallest such λ."""
        scores = map(self._group.scored, self._slots[::-1] if self.metrics else ())
        return {name: error for scored in scores for name, error in scored.errors.items()}

    @property
    def provenance(self) -> Mapping[str, Any]:
        """Where the image came from, and how it was scaled."""
        if "provenance" in self.attrs:
            return self.attrs["provenance"]
        source = inputs.input_attributes(self._group.folder, self.attrs["source"])
        return (source or {}).get("provenance", {})

    @property
    def units(self) -> tvsolve.Units:
        import tvsolve

        return tvsolve.Units(*self.attrs.get("units", ()))

    @cached_property
    def histories(self) -> dict[str, np.ndarray]:
        """Arrays of (index, check), padded with NaN."""
        return self.read_histories()

    def read_histories(self) -> dict[str, np.ndarray]:
        """For a pass over many chains: kept, they would take five times the memory of the rest."""
        wanted = {"lam": SCALARS["lam"], "done": SCALARS["done"], **HISTORIES}
        group = read_group(self._group.folder, self.name, wanted)
        if group is None:
            raise DamagedError(f"The chain {self.name} is damaged. Run the sweep again.")
        return {name: group.columns[f"history_{name}"][self._slots] for name in HISTORY}

    def history(self, index: int) -> dict[str, np.ndarray]:
        """One solve's convergence, as in `tvsolve.Result.history`."""
        checked = ~np.isnan(self.histories["iteration"][index])
        return {name: values[index][checked] for name, values in self.histories.items()}

    def f(self, region: Region | None = None) -> np.ndarray:
        """The image that was decomposed, after any degradation."""
        return inputs.stored(self._group.folder, self.attrs["input"])[region or ()]

    def clean(self, region: Region | None = None) -> np.ndarray | None:
        """What u was scored against: the user's reference, or else the undegraded image."""
        name = self.attrs.get("reference") or self.attrs["source"]
        if name == self.attrs["input"]:
            return None
        return inputs.stored(self._group.folder, name)[region or ()]

    def tv_weight(self, region: Region | None = None) -> np.ndarray | None:
        if (name := self.attrs.get("tv_weight")) is None:
            return None
        return inputs.stored(self._group.folder, name)[region or ()]

    def cartoon(self, region: Region | None = None) -> np.ndarray | None:
        """The true cartoon of a generated scene."""
        cartoon = inputs.stored_cartoon(self._group.folder, self.attrs["source"])
        return None if cartoon is None else cartoon[region or ()]

    def u(self, index: int, region: Region | None = None) -> np.ndarray | None:
        """The cartoon, or None where `store.arrays` left it out."""
        return self._picture("u", index, region)

    def w(self, index: int, region: Region | None = None) -> np.ndarray | None:
        """The by-product of `phi_dual`."""
        return self._picture("w", index, region)

    def v(self, index: int, region: Region | None = None) -> np.ndarray | None:
        """The texture: stored, or else f - K u. It is NaN where a pixel is missing."""
        if "v" in self.attrs["pictures"]:
            return self._picture("v", index, region)
        kernel = self.attrs["params"].get("blur")
        u = self.u(index, region if kernel is None else None)  # a blur reaches beyond the region
        if u is None:
            return None
        if kernel is not None:
            import tvsolve

            u = tvsolve.blur(u, kernel, **axes_option(self.axes))[region or ()]
        return np.asarray(self.f(region) - u, self.attrs["dtype"])

    def picture(self, name: str, index: int = 0) -> Sliceable:
        """What the method of that name returns; `Lazy` if the chain was solved in tiles."""
        method = getattr(self, name)
        read = partial(method, index) if name in ("u", "v", "w") else method
        if "chunks" not in self.attrs:
            return read()
        shape = (
            self.shape[: len(self.axes.removesuffix("c"))] if name == "tv_weight" else self.shape
        )
        if (corner := read((slice(0, 1),) * len(shape))) is None:
            return None
        return Lazy(shape, read, self._group.pixels.chunk[: len(shape)], corner.dtype)

    def is_damaged(self) -> bool:
        """Whether records have been lost, or pictures are missing or cut short."""
        lost = self.state == "finished" and self.attrs["solves"] > len(self)
        return lost or bool(self._group.damaged_slots(checksums=False))

    def _picture(self, name: str, index: int, region: Region | None) -> np.ndarray | None:
        if name not in self.attrs["pictures"] or not self.has_pictures[index]:
            return None
        return self._group.picture(name, self._slots[index], region)


def axes_option(axes: str) -> dict[str, Any]:
    """The keyword by which tvsolve's functions are told these axes."""
    return {"axes": axes} if "z" in axes else {"channel_axis": -1 if "c" in axes else None}


def varying_labels(chains: Iterable[StoredChain]) -> list[str]:
    """The parameters that tell chains of the same model and degradation apart."""
    values: dict[tuple[str, str, str], set[str]] = {}
    for chain in chains:
        for key, value in chain.labels.items():
            values.setdefault((key, chain.model, chain.degrade), set()).add(repr(value))
    return sorted({key for (key, _, _), seen in values.items() if len(seen) > 1})

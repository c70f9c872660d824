"""One stored chain, for readers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tvsweep._store import inputs
from tvsweep._store.chunks import DamagedError
from tvsweep._store.columns import Group, read_group
from tvsweep._store.layout import HISTORIES, HISTORY, METRICS, SCALARS


class StoredChain:
    """The finished solves of a chain at the time it was read, by ascending λ.

    An `index` is a position in `curves`. Pictures are read when asked for; one that is damaged
    raises OSError.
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
        self.shape: tuple[int, ...] = tuple(attrs["shape"])
        self.state: str = attrs["state"]  # unfinished, finished or failed
        self.error: str | None = attrs["error"]
        # rule, lam (None when nothing was found) and reason; None until the chain ends
        self.selection: Mapping[str, Any] | None = attrs["selection"]
        # An image whose name has passed to other pixels is told apart by its digest.
        name, digest = attrs["image"], attrs["image_digest"]
        superseded = current_images.get(name, digest) != digest
        self.image: str = f"{name}@{digest[:8]}" if superseded else name
        self.curves: dict[str, np.ndarray] = {
            name: group.columns[name][self._slots] for name in ("lam", *METRICS, "tol", "device")
        }
        self.has_pictures: np.ndarray = group.columns["stored_bytes"][self._slots] > 0

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def selected(self) -> int | None:
        """The index of the selected λ."""
        if self.selection is None:
            return None
        matches = np.flatnonzero(self.curves["lam"] == self.selection["lam"])
        return int(matches[0]) if len(matches) else None

    @cached_property
    def histories(self) -> dict[str, np.ndarray]:
        """Arrays of (index, check), padded with NaN."""
        wanted = {"lam": SCALARS["lam"], "done": SCALARS["done"], **HISTORIES}
        group = read_group(self._group.folder, self.name, wanted)
        if group is None:
            raise DamagedError(f"The chain {self.name} is damaged. Run the sweep again.")
        return {name: group.columns[f"history_{name}"][self._slots] for name in HISTORY}

    def history(self, index: int) -> dict[str, np.ndarray]:
        """One solve's convergence, as in `tvsolve.Result.history`."""
        checked = ~np.isnan(self.histories["iteration"][index])
        return {name: values[index][checked] for name, values in self.histories.items()}

    def f(self) -> np.ndarray:
        """The image that was decomposed, after any degradation."""
        return inputs.read_input(self._group.folder, self.attrs["input"], "f", self.shape)

    def clean(self) -> np.ndarray | None:
        """The image before degradation, or None where there was none."""
        if self.attrs["source"] == self.attrs["input"]:
            return None
        return inputs.read_input(self._group.folder, self.attrs["source"], "f", self.shape)

    def cartoon(self) -> np.ndarray | None:
        """The true cartoon of a generated scene."""
        return inputs.read_cartoon(self._group.folder, self.attrs["source"], self.shape)

    def u(self, index: int) -> np.ndarray | None:
        """The cartoon, or None where `store.arrays` left it out."""
        return self._picture("u", index)

    def w(self, index: int) -> np.ndarray | None:
        """The by-product of `phi_dual`."""
        return self._picture("w", index)

    def v(self, index: int) -> np.ndarray | None:
        """The texture: stored, or else f - K u."""
        if "v" in self.attrs["pictures"]:
            return self._picture("v", index)
        u = self.u(index)
        if u is None:
            return None
        if (kernel := self.attrs["params"].get("blur")) is not None:
            import tvsolve

            u = tvsolve.blur(u, tvsolve.blur_kernel(kernel))
        return np.asarray(self.f() - u, self.attrs["dtype"])

    def is_damaged(self) -> bool:
        """Whether records have been lost, or pictures are missing or cut short."""
        lost = self.state == "finished" and self.attrs["solves"] > len(self)
        return lost or bool(self._group.damaged_slots(checksums=False))

    def _picture(self, name: str, index: int) -> np.ndarray | None:
        if name not in self.attrs["pictures"] or not self.has_pictures[index]:
            return None
        group = self._group
        return group.pixels.read(group.folder, f"{group.path}/{name}", int(self._slots[index]))


def varying_labels(chains: Iterable[StoredChain]) -> list[str]:
    """The parameters that tell chains of the same model and degradation apart."""
    values: dict[tuple[str, str, str], set[str]] = {}
    for chain in chains:
        for key, value in chain.labels.items():
            values.setdefault((key, chain.model, chain.degrade), set()).add(repr(value))
    return sorted({key for (key, _, _), seen in values.items() if len(seen) > 1})

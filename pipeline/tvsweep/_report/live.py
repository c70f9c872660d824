"""Reads a store for the viewer: its list of chains, and their pictures on demand."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache

from tvsweep._core.regions import Lazy, Sliceable
from tvsweep._core.text import plural
from tvsweep._report.framing import Tile
from tvsweep._report.page import metric_records
from tvsweep._report.records import chain_record, display_record, pack_histories
from tvsweep._results.display import SHOWN_CHANNELS, Display
from tvsweep._results.entries import by_case, describe, v_is_f_less_u
from tvsweep._results.metrics import all_metrics
from tvsweep._store import Store, StoredChain
from tvsweep._store.lock import running_driver

TILE_SIDE = 512
# Room for three pictures of a volume of 512³, or for two dozen pictures of 4096².
_CACHED_BYTES = 3 * 2**29
# Small pictures are quick to read again, so a sweep of them need not fill a shared node's memory.
_MOST_CACHED_PICTURES = 32
_CACHED_CHAINS = 64


class NotFoundError(LookupError):
    """The store has no such chain, picture or tile."""


class TileRequest(NamedTuple):
    chain: str
    variable: str
    lam: float  # and not an index, which moves as a running chain gains solves
    tile: Tile
    at: dict[str, int]  # where a volume is cut
    channel: int | None  # or the first few, as colours


class ChainCache:
    """For one thread at a time."""

    def __init__(self, open_store: Callable[[], Store]) -> None:
        self._open_store = open_store
        self._chains: LRUCache[str, tuple[StoredChain, Display]] = LRUCache(_CACHED_CHAINS)
        self._pictures: LRUCache[Hashable, np.ndarray] = LRUCache(
            _CACHED_BYTES, lambda image: max(image.nbytes, _CACHED_BYTES // _MOST_CACHED_PICTURES)
        )

    def record(self, name: str) -> dict[str, Any]:
        """All that the page needs of a chain but its pictures, as the store is now."""
        chain, display = self._read_chain(name)
        [entry] = describe([chain])
        record = chain_record(entry)
        del record["variant"]  # which takes the other chains to tell
        return record | {
            "lams": chain.curves["lam"].tolist(),
            "histories": pack_histories(entry),
            "variables": _variables(chain),
            "display": display_record(display),
        }

    def tile(self, request: TileRequest) -> bytes:
        """A plane for each channel, of grey levels as float16, with NaN where they are missing."""
        chain, display = self._chains.get(request.chain) or self._read_chain(request.chain)
        _check(request, chain, display)
        section = display.sections[request.tile.section]
        first, count = (0, SHOWN_CHANNELS) if request.channel is None else (request.channel, 1)
        images = [self._picture(chain, t, request.lam) for t in _terms(chain, request.variable)]
        channels = slice(first, first + count)
        planes = [display.cut(image, section, request.at, channels) for image in images]
        values = request.tile.cut(*planes)
        with np.errstate(over="ignore"):
            levels = display.levels(values, signed=request.variable in ("v", "error"))
            return levels.astype("<f2").tobytes()

    def _read_chain(self, name: str) -> tuple[StoredChain, Display]:
        store = self._open_store()
        chain = store.chain(name) if name in store.names() else None
        if chain is None or not len(chain):
            raise NotFoundError("The store has no solves of this chain.")
        self._chains[name] = found = chain, Display.of(chain, self._picture(chain, "f"))
        return found

    def _picture(self, chain: StoredChain, variable: str, lam: float = 0.0) -> Sliceable:
        attrs = chain.attrs
        if variable == "f":
            return self._cached(("f", attrs["input"]), lambda: chain.picture("f"))
        if variable == "reference":
            return self._cached(
                ("reference", attrs["input"], chain.reference), lambda: _truth(chain)
            )
        matches = np.flatnonzero(chain.curves["lam"] == lam)
        if not len(matches):
            raise NotFoundError("The chain has no solve at this λ.")
        index = int(matches[0])
        # A solve that is done again, to a tighter tolerance, takes another time.
        key = variable, chain.name, lam, chain.curves["seconds"][index]
        return self._cached(key, lambda: chain.picture(variable, index))

    def _cached(self, key: Hashable, read: Callable[[], Sliceable | None]) -> Sliceable:
        if key in self._pictures:
            return self._pictures[key]
        if (image := read()) is None:
            raise NotFoundError("This picture was not stored.")
        if not isinstance(image, Lazy):
            with suppress(ValueError):  # it is larger than the whole cache
                self._pictures[key] = image
        return image


def _terms(chain: StoredChain, variable: str) -> tuple[str, ...]:
    """The picture that a variable is, or the two whose difference it is."""
    if variable == "error":
        return "u", "reference"
    return ("f", "u") if variable == "v" and v_is_f_less_u(chain) else (variable,)


def _truth(chain: StoredChain) -> Sliceable | None:
    """What u should be: the clean image, or else a generated scene's cartoon."""
    return chain.picture("cartoon") if (clean := chain.picture("clean")) is None else clean


def _variables(chain: StoredChain) -> list[str]:
    is_scored = not all(np.isnan(chain.curves[name]).all() for name in ("rmse", "cartoon_rmse"))
    extras = ["reference", "error"] if is_scored else []
    if "w" in chain.attrs["pictures"]:
        extras.append("w")
    return ["f", "u", "v", *extras]


def _check(request: TileRequest, chain: StoredChain, display: Display) -> None:
    tile = request.tile
    if request.variable not in _variables(chain):
        raise NotFoundError("The chain has no such picture.")
    if not 0 <= tile.section < len(display.sections):
        raise NotFoundError("The image has no such slice.")
    section = display.sections[tile.section]
    spans = [
        (tile.top, tile.height, tile.down, section.height),
        (tile.left, tile.width, tile.across, section.width),
    ]
    if not (
        all(
            0 < n <= TILE_SIDE and 0 <= start < start + n * by <= end for start, n, by, end in spans
        )
        and all(0 <= request.at.get(axis, -1) < side for axis, side in display.sides.items())
        and 0 <= (request.channel or 0) < display.channels
    ):
        raise NotFoundError("This tile is outside the image.")


def catalogue(store: Store) -> dict[str, Any]:
    """`stamp` changes whenever anything that the page shows may have."""
    run = run_state(store)  # first, so that a run which has ended is seen whole
    chains = [chain for name in store.names() if (chain := _glance(store, name)) is not None]
    entries = [entry for entry in describe(chains) if _solves(entry.chain)]
    planned = store.attrs["planned"]
    stored = sum(map(_solves, chains))
    finished = {chain.name for chain in chains if chain.state == "finished"}
    begun = {chain.name: _solves(chain) for chain in chains}
    left = sum(
        max(0, n - begun.get(name, 0)) for name, n in planned.items() if name not in finished
    )
    total, failed = len({*planned, *begun}), sum(chain.state == "failed" for chain in chains)
    facts = [
        plural(len({chain.image for chain in chains}), "image"),
        plural(len({chain.model for chain in chains}), "model"),
        f"{len(finished):,} of {plural(total, 'chain')} finished",
        *([f"{failed:,} failed"] if failed else []),
        f"{plural(stored, 'solve')} stored" + (f", {left:,} to go" if left else ""),
        *(["running"] if run["isRunning"] else ["not running"] if left else []),
    ]
    states = [(c.name, c.state, _solves(c), c.selection, c.reference) for c in chains]
    return {
        "stamp": hashlib.sha256(repr([states, facts, store.attrs]).encode()).hexdigest(),
        "run": run,
        "facts": facts,
        "progress": stored / max(stored + left, 1),
        "metrics": metric_records(all_metrics(chains)),
        "cases": [
            {
                "name": rivals[0].case_name,
                "chains": [{"name": e.chain.name, "variant": e.variant} for e in rivals],
            }
            for rivals in by_case(entries).values()
        ],
    }


def run_state(store: Store) -> dict[str, Any]:
    """Cheap enough to ask for all day."""
    is_running = running_driver(store.folder) is not None
    return {"isRunning": is_running, "updated": store.attrs.get("updated")}


def _glance(store: Store, name: str) -> StoredChain | None:
    outline = store.outline(name)
    return outline if outline is None or outline.state == "finished" else store.chain(name)


def _solves(chain: StoredChain) -> int:
    return chain.attrs["solves"] if chain.state == "finished" else len(chain)

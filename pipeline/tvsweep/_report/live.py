"""Reads a store for the viewer: its list of chains, and their pictures on demand."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from tvsweep._core.regions import Sliceable
from tvsweep._core.text import plural
from tvsweep._report.coarse import CoarseLevel, reduction
from tvsweep._report.framing import Tile
from tvsweep._report.page import metric_records
from tvsweep._report.records import chain_record, display_record, pack_histories
from tvsweep._results.display import SHOWN_CHANNELS, Display
from tvsweep._results.entries import all_metrics, by_case, describe
from tvsweep._results.health import Health
from tvsweep._store import ChainReader, Store

TILE_SIDE = 512
# Room for three pictures of a volume of 512³, or for two dozen pictures of 4096².
_CACHED_BYTES = 3 * 2**29
# Small pictures are quick to read again, so a sweep of them need not fill a shared node's memory.
_MOST_CACHED_PICTURES = 32
_CACHED_CHAINS = 64
_CACHED_LEVEL_BYTES = 2**29  # 32 grey pictures
_STORED_LEVELS = ("f", "u")
_MOST_REDUCED = 2**31  # values, which take the driver about half a minute to read


class NotFoundError(LookupError):
    """The store has no such chain, picture or tile."""


class TileRequest(NamedTuple):
    chain: str
    variable: str
    lam: float  # and not an index, which moves as a running chain gains solves
    tile: Tile
    at: dict[str, int]  # where a volume is cut
    channel: int | None  # or the first few, as colours


class TileAnswer(NamedTuple):
    levels: bytes
    share_read: float  # below 1, the tile is rough, and asking again reads more


class ChainCache:
    """A store's chains and pictures, read on demand and kept for a while, by one thread."""

    def __init__(self, open_store: Callable[[], Store]) -> None:
        self._open_store = open_store
        self._chains: LRUCache[str, tuple[ChainReader, Display]] = LRUCache(_CACHED_CHAINS)
        self._pictures: LRUCache[Hashable, np.ndarray] = LRUCache(
            _CACHED_BYTES, lambda image: max(image.nbytes, _CACHED_BYTES // _MOST_CACHED_PICTURES)
        )
        self._levels: LRUCache[Hashable, CoarseLevel] = LRUCache(
            _CACHED_LEVEL_BYTES, lambda level: level.nbytes
        )

    def record(self, name: str) -> dict[str, object]:
        """The record of a chain for the page, as the store is now. It has no pictures."""
        chain, display = self._read_chain(name)
        [entry] = describe([chain])
        record = chain_record(entry)
        del record["variant"]  # which takes the other chains to tell
        return record | {
            "lams": chain.curves["lam"].tolist(),
            "histories": pack_histories(entry),
            "variables": _variables(chain),
            "display": display_record(display, chain),
        }

    def tile(self, request: TileRequest) -> TileAnswer:
        """A plane of grey levels for each channel, with NaN where they are missing.

        Real pixels, whose values the page reads out, are float32. Means of blocks are float16.
        """
        chain, display = self._chains.get(request.chain) or self._read_chain(request.chain)
        _check(request, chain, display)
        tile, terms, share_read = request.tile, _terms(chain, request.variable), 1.0
        first, count = (0, SHOWN_CHANNELS) if request.channel is None else (request.channel, 1)
        section, channels = display.sections[tile.section], slice(first, first + count)
        images = [self._picture(chain, term, request.lam) for term in terms]
        planes = [display.cut(image, section, request.at, channels) for image in images]
        if _is_coarse(chain, tile):
            keys = [(_key(chain, term, request.lam), request.channel) for term in terms]
            # With no pixel missing, the means of a difference are the difference of the means.
            groups = [slice(None)] if display.has_missing else [slice(1), slice(1, 2)][: len(terms)]
            levels = [
                self._level(chain, terms[group], tuple(keys[group]), *planes[group])
                for group in groups
            ]
            min(levels, key=lambda level: level.share_read).read_more(tile, self._open_store())
            share_read = min(level.share_read for level in levels)
            if len(terms) > 1 and share_read < 1:  # a rough difference would pass for texture
                values = np.zeros((planes[0].shape[2], tile.height, tile.width))
            else:
                values = reduce(np.subtract, (level.cut(tile) for level in levels))
        else:
            values = tile.cut(*planes)
        with np.errstate(over="ignore"):
            grey = display.levels(values, signed=request.variable in ("v", "error"))
            dtype = "<f4" if tile.down * tile.across == 1 else "<f2"
            return TileAnswer(grey.astype(dtype).tobytes(), share_read)

    def _level(
        self,
        chain: ChainReader,
        terms: tuple[str, ...],
        key: Hashable,
        plane: Sliceable,
        less: Sliceable | None = None,
    ) -> CoarseLevel:
        if key not in self._levels:
            self._levels[key] = level = CoarseLevel(plane, less, chain.metadata.chunks[0])
            if less is None and terms[0] in _STORED_LEVELS:
                data = self._open_store().read_level(chain.name, terms[0]) or b""
                if data.startswith(stamp := _stamp(key)):
                    level.restore(data.removeprefix(stamp))
        return self._levels[key]

    def store_levels(self, name: str) -> None:
        """Store the reduced copies that a large chain opens on. The caller holds the lock."""
        store, (chain, display) = self._open_store(), self._read_chain(name)
        index = describe([chain])[0].shown
        lam, channels = float(chain.curves["lam"][index]), slice(SHOWN_CHANNELS)
        for variable in _STORED_LEVELS if chain.has_pictures[index] else ():
            stamp = _stamp(((_key(chain, variable, lam), None),))
            if not (store.read_level(name, variable) or b"").startswith(stamp):
                image = self._picture(chain, variable, lam)
                plane = display.cut(image, display.sections[0], {}, channels)
                level = CoarseLevel(plane, None, chain.metadata.chunks[0])
                store.write_level(name, variable, stamp + level.read_all())

    def _read_chain(self, name: str) -> tuple[ChainReader, Display]:
        chain = solved_chain(self._open_store(), name)
        self._chains[name] = found = chain, Display.of(chain, chain.f(self._picture(chain, "f")))
        return found

    def _picture(self, chain: ChainReader, variable: str, lam: float = 0.0) -> Sliceable:
        key = _key(chain, variable, lam)
        if variable == "f":
            return self._cached(key, lambda: chain.picture("f"))
        if variable == "reference":
            return self._cached(key, lambda: _truth(chain))
        return self._cached(key, lambda: chain.find_picture(variable, index_of(chain, lam)))

    def _cached(self, key: Hashable, read: Callable[[], Sliceable | None]) -> Sliceable:
        if key in self._pictures:
            return self._pictures[key]
        if (image := read()) is None:
            raise NotFoundError("This picture was not stored.")
        if isinstance(image, np.ndarray):
            with suppress(ValueError):  # it is larger than the whole cache
                self._pictures[key] = image
        return image


def solved_chain(store: Store, name: str) -> ChainReader:
    chain = store.chain(name) if name in store.names() else None
    if chain is None or not len(chain):
        raise NotFoundError("The store has no solves of this chain.")
    return chain


def index_of(chain: ChainReader, lam: float) -> int:
    if not len(matches := np.flatnonzero(chain.curves["lam"] == lam)):
        raise NotFoundError("The chain has no solve at this λ.")
    return int(matches[0])


def _key(chain: ChainReader, variable: str, lam: float) -> Hashable:
    """What tells a picture from all others."""
    metadata = chain.metadata
    if variable in ("f", "reference"):
        return variable, metadata.input, variable == "reference" and metadata.reference_digest
    # A solve that is done again, to a tighter tolerance, takes another time.
    return variable, chain.name, lam, chain.curves["seconds"][index_of(chain, lam)]


def _stamp(key: Hashable) -> bytes:
    """The start of a stored level, by which that of an earlier solve is never shown."""
    return hashlib.sha256(repr(key).encode()).digest()


def _has_levels(chain: ChainReader) -> bool:
    geometry = chain.metadata.geometry
    return bool(chain.metadata.chunks) and not geometry.is_volume and reduction(geometry.shape) > 1


def _is_coarse(chain: ChainReader, tile: Tile) -> bool:
    """Whether a tile is of a picture in tiles, and made of whole samples of its reduced copy."""
    step = reduction(chain.metadata.geometry.shape)
    is_whole = not any(n % step for n in (tile.top, tile.left, tile.down, tile.across))
    return _has_levels(chain) and is_whole


def store_levels(store: Store, chains: Iterable[ChainReader]) -> None:
    """Let the viewer open these chains at once, where their pictures are large."""
    for chain in chains:
        if _has_levels(chain) and len(chain) and chain.metadata.geometry.size <= _MOST_REDUCED:
            with suppress(OSError):  # it only saves time
                ChainCache(lambda: store).store_levels(chain.name)


def _terms(chain: ChainReader, variable: str) -> tuple[str, ...]:
    """The picture that a variable is, or the two whose difference it is."""
    if variable == "error":
        return "u", "reference"
    return ("f", "u") if variable == "v" and chain.metadata.v_is_f_less_u else (variable,)


def _truth(chain: ChainReader) -> Sliceable | None:
    """The picture that u should be: the clean image, or else a generated scene's cartoon."""
    return (
        chain.find_picture("cartoon") if (clean := chain.find_picture("clean")) is None else clean
    )


def _variables(chain: ChainReader) -> list[str]:
    is_scored = not all(np.isnan(chain.curves[name]).all() for name in ("rmse", "cartoon_rmse"))
    extras = ["reference", "error"] if is_scored else []
    if "w" in chain.metadata.pictures:
        extras.append("w")
    return ["f", "u", "v", *extras]


def _check(request: TileRequest, chain: ChainReader, display: Display) -> None:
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


def catalogue(store: Store) -> dict[str, object]:
    """The store's chains and progress. `stamp` changes whenever the page may have to."""
    run = run_state(store)  # first, so that a run which has ended is seen whole
    chains = [
        chain for name in store.names() if (chain := _outline_or_chain(store, name)) is not None
    ]
    entries = [entry for entry in describe(chains) if _solves(entry.chain)]
    health = Health(store, chains)
    stored, left = sum(map(_solves, chains)), health.solves_left
    finished, failed, total = health.finished, len(health.failed), len(chains) + len(health.unread)
    facts = [
        plural(len({chain.image for chain in chains}), "image"),
        plural(len({chain.metadata.model for chain in chains}), "model"),
        f"{len(finished):,} of {plural(total, 'chain')} finished",
        *([f"{failed:,} failed"] if failed else []),
        f"{plural(stored, 'solve')} stored" + (f", {left:,} to go" if left else ""),
        *(["running"] if run["isRunning"] else ["stopped"] if left else []),
    ]
    states = [
        (c.name, c.metadata.state, _solves(c), c.metadata.selection, c.metadata.reference_digest)
        for c in chains
    ]
    return {
        "stamp": hashlib.sha256(repr([states, facts, store.metadata]).encode()).hexdigest(),
        "run": run,
        "facts": facts,
        "isStopped": bool(left) and not run["isRunning"],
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


def run_state(store: Store) -> dict[str, object]:
    """Whether a run is in progress, and its time. This is cheap enough to ask for all day."""
    is_running = store.running_driver() is not None
    commands = len(store.file_names(Store.HISTORY))  # a `select` may be over between two looks
    return {"isRunning": is_running, "updated": store.metadata.updated, "commands": commands}


def _outline_or_chain(store: Store, name: str) -> ChainReader | None:
    outline = store.outline(name)
    return outline if outline is None or outline.metadata.state == "finished" else store.chain(name)


def _solves(chain: ChainReader) -> int:
    return chain.metadata.solves if chain.metadata.state == "finished" else len(chain)

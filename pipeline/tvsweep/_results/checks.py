"""Checks the inputs and the solves that a store holds. Each check may run on any worker."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from tvsweep._core.degrade import degrade, is_measurement
from tvsweep._core.digests import digest_of
from tvsweep._core.errors import DamagedError, InputError
from tvsweep._core.image import Geometry, Image
from tvsweep._core.measurement import Scan, instrument, is_registered
from tvsweep._core.plan import Degradation
from tvsweep._core.regions import Sliceable, bands
from tvsweep._core.values import Keywords
from tvsweep._results.recompute import Recomputed, recompute
from tvsweep._store import Store

_GAP_ROUNDING = 1e-6
_METRIC_ROUNDING = 1e-6


@dataclass
class ChainFindings:
    """The outcome of checking one chain."""

    name: str
    faults: list[str] = field(default_factory=list)  # of the chain as a whole
    bad_solves: list[tuple[float, float, str]] = field(default_factory=list)  # λ, seconds and why
    counts: Counter[str] = field(default_factory=Counter)  # of solves: all, "pictures", "energy"


def check_input(
    store: Store, name: str, spacing: tuple[float, ...] | None
) -> tuple[str, bool] | None:
    """An input's fault, if any, and whether it is certain. `spacing` is that of its chains."""
    if (metadata := store.input_metadata(name)) is None or not store.input_is_sound(name):
        return "its files are missing or damaged", True
    f = store.read_input(name)["f"]
    if metadata.digest is not None:
        spacings = dict.fromkeys([spacing, None])  # that of a weight is not hashed
        digests = (digest_of(f, replace(metadata.geometry, spacing=sides)) for sides in spacings)
        return (
            None if metadata.digest in digests else ("its pixels do not match their digest", True)
        )
    about: Keywords = dict(metadata.other)
    if (source := store.input_metadata(about["source"])) is None or not store.input_is_sound(
        about["source"]
    ):
        return None  # which is named itself
    if is_measurement(about["degrade"]) and not _can_measure(
        about["degrade"], about["degrade_params"], metadata.geometry
    ):
        return None
    image = Image(store.read_input(about["source"])["f"], metadata.geometry)
    again = degrade(
        image,
        Degradation(about["degrade"], about["degrade_params"]),
        about["seed"],
        str(source.digest),
    )
    if all(
        np.allclose(f[at], band, rtol=1e-5, atol=1e-5, equal_nan=True) for at, band in bands(again)
    ):
        return None
    return "it is not what its degradation gives", False  # another NumPy may draw other noise


def _can_measure(name: str, params: Mapping[str, object], geometry: Geometry) -> bool:
    with suppress(InputError):  # a library may be lacking
        return is_registered(name, params) and bool(instrument(name, params, geometry))
    return False


def check_chain(
    store: Store, name: str, metrics: Mapping[str, Callable[..., object]]
) -> ChainFindings:
    """Read all of a chain, and recompute its solves. `metrics` are the user's current ones."""
    if (stored := store.checked_chain(name)) is None:
        return ChainFindings(
            name, faults=["its attributes or its values of λ are missing or damaged"]
        )
    metadata, curves = stored.metadata, stored.curves
    found = ChainFindings(name, stored.file_faults())
    pictures: dict[str, Sliceable] = {}
    with suppress(DamagedError):  # the input is named by its own check
        arrays = {key: stored.find_picture(key) for key in ("f", "clean", "cartoon", "tv_weight")}
        pictures = {key: array for key, array in arrays.items() if array is not None}
    scan = None
    if metadata.is_inverse and pictures:
        if _can_measure(metadata.degrade, metadata.degrade_params, metadata.geometry):
            with suppress(DamagedError, InputError):
                source = store.read_input(metadata.source)["f"][()]
                scan = Scan.of_chain(metadata, source, pictures["f"][()])
        found.counts["unmeasured"] += scan is None
    damaged = stored.damaged_solves(checksums=True)
    for index, lam in enumerate(curves["lam"].tolist()):
        row = {key: values[index] for key, values in curves.items()}
        faults = list(_certificate_faults(row)) if metadata.is_iterative else []
        found.counts["all"] += 1
        if damaged[index]:
            faults.append("its pictures are missing, damaged or changed")
        elif stored.has_pictures[index] and pictures:
            try:
                own = {key: stored.picture(key, index) for key in metadata.pictures}
                values = recompute(metadata, lam, pictures | own, scan)
            except DamagedError:
                faults.append("its pictures or its inputs cannot be read")
            else:
                unscored = stored.score_record(index).outdated_columns(metadata)
                values |= _user_metrics(
                    metrics, pictures | own, metadata.user_metrics.keys() - unscored
                )
                faults += _disagreements(
                    row, {k: v for k, v in values.items() if k not in unscored}
                )
                found.counts.update(["pictures", *{"energy"} & values.keys()])
        if faults:
            found.bad_solves.append((lam, float(row["seconds"]), "; ".join(faults)))
    return found


def _certificate_faults(row: Mapping[str, float]) -> Iterator[str]:
    energy, bound, gap = row["energy"], row["lower_bound"], row["gap"]
    if bound > energy + _GAP_ROUNDING * abs(energy):
        yield f"its lower bound, {bound:.8g}, is above its energy, {energy:.8g}"
    if gap > 0 and energy > 0 and gap > (1 - bound / energy) * (1 + _GAP_ROUNDING) + 1e-12:
        yield f"its gap, {gap:.2g}, is not that of its energy and its bound"
    if row["converged"] and gap > row["tol"] * (1 + _GAP_ROUNDING):
        yield f"it is marked converged at a gap of {gap:.2g}"


def _disagreements(row: Mapping[str, float], values: Mapping[str, Recomputed]) -> list[str]:
    faults = []
    for name, found in values.items():
        if name not in row and not found.agrees_with(0.0):
            faults.append(f"u passes its {name} by {found.value:.3g}")
        elif name in row and not found.agrees_with(float(row[name])):
            faults.append(f"{name} is stored as {row[name]:.8g}, and is {found.value:.8g}")
    return faults if len(faults) < 3 else [*faults[:2], f"{len(faults) - 2} more values differ"]


def _user_metrics(
    functions: Mapping[str, Callable[..., object]],
    pictures: Mapping[str, Sliceable],
    names: Collection[str],
) -> dict[str, Recomputed]:
    values = {}
    for name in functions.keys() & names:
        arrays = (pictures[k][()].copy() if k in pictures else None for k in ("u", "f", "clean"))
        value = math.nan
        with suppress(Exception):  # it was NaN then too
            value = float(np.asarray(functions[name](*arrays)).item())
        values[name] = Recomputed(value, _METRIC_ROUNDING * abs(value))
    return values

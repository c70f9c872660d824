"""Where things are in a store, and what a chain records."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvsweep._store import chunks
from tvsweep._store.backend import PRIVATE

# The versions of the format. A store has the latest that any of its chains has.
UNPACKED, PACKED = 1, 2
ZARR = "results.zarr"
CHAINS = f"{ZARR}/chains"
INPUTS = f"{ZARR}/inputs"
LOGS = "logs"
JOURNALS = f"{PRIVATE}/journals"
LOCKS = f"{PRIVATE}/locks"
CLAIMS = f"{PRIVATE}/claims"
TILES = f"{PRIVATE}/tiles"  # the state of tiled solves between their rounds
LOOSE = f"{PRIVATE}/loose"  # pictures that wait to be packed

# A group's name ends in this many characters of its identity.
ID_LENGTH = 12
# Values of λ in one chunk of a column. It is fixed, so that growing changes shapes and no chunk.
BLOCK = 64
# The length of a solve's convergence history.
CHECKS = 64

# Spelt out, not taken from tvsolve: the format must not change when that package does.
METRICS = (
    *("energy", "lower_bound", "gap", "converged", "iterations", "seconds", "corr", "psnr"),
    *("ssim", "rmse", "cartoon_rmse", "tv", "v_l1", "v_l2", "v_linf", "v_std", "v_gnorm"),
    *("residual_linf", "psnr_w", "sure"),
)
HISTORY = ("iteration", "seconds", "energy", "lower_bound", "gap", "change")
# Those that compare a result with the clean image.
QUALITY = ("psnr", "ssim", "rmse", "psnr_w")


@dataclass(frozen=True)
class Column:
    """A variable with one number, or one short row, for each λ."""

    dtype: str = "float64"
    row: tuple[int, ...] = ()


Columns = dict[str, np.ndarray]  # the values, by name, padded to whole blocks

SCALARS = {
    "lam": Column(),
    **dict.fromkeys(METRICS, Column()),
    "converged": Column("bool"),
    "iterations": Column("int64"),
    "tol": Column(),
    "max_iter": Column(),
    "device": Column(chunks.STRING),
    "stored_bytes": Column("int64"),
    "kept": Column("bool"),
    "selected": Column("bool"),
    "done": Column("bool"),
}
HISTORIES = {f"history_{name}": Column(row=(CHECKS,)) for name in HISTORY}
COLUMNS = SCALARS | HISTORIES
# Only in a chain with a reference or users' metrics: what each solve has been scored by, as JSON.
SCORED = "scored"

# A user's metric names a variable of a chain, a column of the table and a key in MLflow.
METRIC_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")
_OTHER_NAMES = (
    *("f", "u", "v", "w", "x", "y", "z", "c", "t", "channel", "check", SCORED),
    *("image", "degrade", "model", "method", "seed", "select", "rule", "chain", "image_digest"),
    *("at_end", "solves", "unconverged", "total_seconds", "noise_sigma"),
    *("best_.*", "selected_.*", "convergence_.*"),
)
TAKEN_NAMES = re.compile("|".join((*COLUMNS, *_OTHER_NAMES)), re.IGNORECASE)


def metric_names(attrs: Mapping[str, Any]) -> list[str]:
    """The users' metrics that a chain with these attributes holds."""
    return [name for name in attrs.get("metrics", ()) if METRIC_NAME.fullmatch(name)]


def user_columns(attrs: Mapping[str, Any]) -> dict[str, Column]:
    """The columns that a reference and users' metrics add to a chain."""
    columns = dict.fromkeys(metric_names(attrs), Column())
    return columns | {SCORED: Column(chunks.STRING)} if columns or "reference" in attrs else {}


def shape_attributes(shape: Sequence[int], axes: str) -> dict[str, Any]:
    return {"shape": list(shape)} | ({"axes": axes} if "z" in axes else {})


def axes_of(attrs: Mapping[str, Any]) -> str:
    """The axes of a chain or an input. A group that does not name them holds a 2-D picture."""
    return attrs.get("axes") or "yxc"[: len(attrs["shape"])]


def coordinates(attrs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The positions of a volume's voxels along each axis. A 2-D picture has none."""
    if "z" not in axes_of(attrs):
        return {}
    steps = zip("zyx", attrs["shape"], attrs.get("spacing") or (1, 1, 1), strict=False)
    return {axis: np.arange(size) * float(step) for axis, size, step in steps}


def all_columns(attrs: Mapping[str, Any]) -> dict[str, Column]:
    return user_columns(attrs) | COLUMNS


def blank_columns(attrs: Mapping[str, Any]) -> Columns:
    rows = capacity(attrs["slots"])
    return {name: chunks.blank((rows, *c.row), c.dtype) for name, c in all_columns(attrs).items()}


def capacity(slots: int) -> int:
    """So many slots, rounded up to whole blocks."""
    return math.ceil(slots / BLOCK) * BLOCK

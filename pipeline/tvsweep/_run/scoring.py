"""Scoring solves against the user's reference, and by the user's metrics.

Neither is part of a chain's identity. Each solve records what it was scored by, so that a new
reference or an edited metric is applied to the stored pictures.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

import tvsolve
from tvsolve._pipeline_api import Frame, MetricSums, metrics_from_sums
from tvsweep._cluster.plugin_bundle import Functions
from tvsweep._core.errors import describe_error
from tvsweep._core.regions import Lazy, Region, Sliceable, block_shape, regions
from tvsweep._run.inputs import Inputs
from tvsweep._store.chain_state import Group, Scored
from tvsweep._store.journal import Row
from tvsweep._store.layout import QUALITY, SCORED, axes_of, metric_names
from tvsweep._store.writer import ChainWriter


def is_scored(group: Group, metrics: Collection[str]) -> bool:
    return "reference" in group.attrs or bool(metrics)


def needs_scoring(group: Group, slot: int, metrics: Collection[str]) -> bool:
    """Whether a finished solve lacks a score by the chain's reference, or by one of `metrics`.

    A metric that raised is tried again only where there is a picture: it is not worth a solve.
    """
    if not is_scored(group, metrics):
        return False
    valid = _still_valid(group, slot)
    if valid.reference != group.attrs.get("reference_digest"):
        return True
    retried = valid.errors if group.columns["stored_bytes"][slot] else ()
    return any(name not in valid.revisions or name in retried for name in metrics)


def withdraw_stale_scores(writer: ChainWriter) -> None:
    """Blank the scores by an earlier reference or metric, so that no curve mixes old and new."""
    group = writer.group
    if SCORED not in group.columns:
        return
    valid = {slot: _still_valid(group, slot) for slot in group.finished()}
    for slot, scored in valid.items():
        group.columns[SCORED][slot] = scored.text()
    writer.flush()  # first, so that a crash leaves no mark that vouches for a blank
    for slot, scored in valid.items():
        stale = {*metric_names(group.attrs)} - {*scored.revisions}
        if scored.reference != group.attrs.get("reference_digest"):
            stale |= {*QUALITY}
        group.set_row(slot, dict.fromkeys(stale, math.nan))
    writer.flush()


def tile_sums(
    attrs: Mapping[str, Any], inputs: Inputs, u: Sliceable, core: Region, v: Sliceable | None = None
) -> MetricSums:
    """For `metrics_from_sums`. `u` and `v` are whole, but little beyond `core` is read."""
    frame = Frame.of(tuple(attrs["shape"]), axes=axes_of(attrs), spacing=attrs.get("spacing"))
    spans = core[: len(frame.spatial)]
    return MetricSums.of(frame, spans, inputs.f, u, v=v, clean=inputs.clean, cartoon=inputs.cartoon)


class ReferenceScorer:
    """Gives the values of a chain's columns that depend on the reference and the user's metrics."""

    def __init__(self, group: Group, inputs: Inputs, functions: Functions) -> None:
        self._group, self._inputs, self._functions = group, inputs, functions

    @property
    def is_needed(self) -> bool:
        return SCORED in self._group.columns

    def of_new(self, u: Sliceable) -> Row:
        """For a solve that has just been made, and so already has the built-in scores."""
        # As it will be stored, so that scoring it later gives the same value.
        stored = u if isinstance(u, Lazy) else np.asarray(u, self._group.attrs["dtype"])
        return self._users(stored, Scored(self._group.attrs.get("reference_digest")))

    def of_stored(self, slot: int) -> Row:
        """For what a stored solve lacks."""
        group = self._group
        stored = Lazy(self._inputs.f.shape, partial(group.picture, "u", slot))
        scored = _still_valid(group, slot)
        u: Sliceable = stored if isinstance(self._inputs.f, Lazy) else stored[()]
        row: Row = {}
        if scored.reference != (reference := group.attrs.get("reference_digest")):
            scored.reference = reference
            row = self._quality(u)
            if "w" in group.attrs["pictures"]:
                row["psnr_w"] = self._quality(group.picture("w", slot))["psnr"]
        return row | self._users(u, scored)

    def _quality(self, picture: Sliceable) -> dict[str, Any]:
        if isinstance(picture, Lazy):
            attrs, whole = self._group.attrs, picture.shape
            cores = regions(whole, block_shape(whole, self._group.pixels.chunk))
            metrics = metrics_from_sums(
                [tile_sums(attrs, self._inputs, picture, core) for core in cores]
            )
            return {name: metrics[name] for name in ("psnr", "ssim", "rmse")}
        return dict(tvsolve.quality(picture, self._inputs.clean, axes=axes_of(self._group.attrs)))

    def _users(self, u: Sliceable, scored: Scored) -> Row:
        row: Row = {}
        for name, function in self._functions.items():
            if name in scored.revisions and name not in scored.errors:
                continue
            scored.revisions[name] = self._group.attrs["metrics"][name]["revision"]
            scored.errors.pop(name, None)
            # Copies, since the function may write to them, and compiled code may insist on that.
            arrays = [a if a is None else a.copy() for a in (u, self._inputs.f, self._inputs.clean)]
            try:
                row[name] = _one_number(function(*arrays))
            except (Exception, SystemExit) as error:
                hint = (
                    " (clean is None: there is no reference)" if self._inputs.clean is None else ""
                )
                row[name], scored.errors[name] = math.nan, describe_error(error) + hint
        return row | {SCORED: scored.text()}


def _still_valid(group: Group, slot: int) -> Scored:
    """The part of a solve's record that the chain's present reference and metrics bear out."""
    scored = group.scored(slot)
    if scored.reference != group.attrs.get("reference_digest"):
        return Scored()
    current = {name: metric["revision"] for name, metric in group.attrs.get("metrics", {}).items()}
    revisions = {name: r for name, r in scored.revisions.items() if current.get(name) == r}
    errors = {name: error for name, error in scored.errors.items() if name in revisions}
    return Scored(scored.reference, revisions, errors)


def _one_number(value: Any) -> float:
    if math.prod(shape := getattr(value, "shape", ())) != 1:
        raise TypeError(f"it returned an array of shape {tuple(shape)}, not one number")
    value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, int | float):
        raise TypeError(f"it returned {type(value).__name__}, not a number")
    return float(value)

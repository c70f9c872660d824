"""Scoring solves against the user's reference, and by the user's metrics.

Neither is part of a chain's identity. Each solve records what it was scored by, so that a new
reference or an edited metric is applied to the stored pictures.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

import tvsolve
from tvsolve._pipeline_api import quality_by_region
from tvsweep._cluster.plugin_bundle import Functions
from tvsweep._core.errors import describe_error
from tvsweep._core.image import Image
from tvsweep._core.metadata import ChainMetadata, ScoreRecord
from tvsweep._core.regions import Lazy, Sliceable, block_shape, regions
from tvsweep._core.values import Keywords
from tvsweep._store import ChainReader


def needs_scoring(
    stored: ChainReader, index: int, wanted: ChainMetadata, metrics: Collection[str]
) -> bool:
    """Whether a solve lacks a score by the `wanted` reference, or by one of `metrics`.

    A metric that raised is tried again only where there is a picture: it is not worth a solve.
    """
    if not (wanted.reference or metrics):
        return False
    valid = stored.score_record(index).valid_for(wanted)
    if valid.reference != wanted.reference_digest:
        return True
    retried = valid.errors if valid.errors and stored.has_pictures[index] else ()
    return any(name not in valid.revisions or name in retried for name in metrics)


class ReferenceScorer:
    """Computes the scores of a chain that depend on its reference, or on the user's metrics."""

    def __init__(self, metadata: ChainMetadata, image: Image, functions: Functions) -> None:
        self._metadata, self._image, self.functions = metadata, image, functions

    def of_new(self, u: np.ndarray | None) -> tuple[dict[str, float], ScoreRecord]:
        """Score a solve that has just been made, and so already has the built-in scores."""
        record = ScoreRecord(self._metadata.reference_digest)
        # As it will be stored, so that scoring it later gives the same value.
        return (
            ({}, record) if u is None else self._users(np.asarray(u, self._metadata.dtype), record)
        )

    def of_stored(self, stored: ChainReader, index: int) -> tuple[dict[str, float], ScoreRecord]:
        """Compute the scores that a stored solve lacks."""
        record, scores = stored.score_record(index).valid_for(self._metadata), {}
        u = stored.picture("u", index)
        if record.reference != (reference := self._metadata.reference_digest):
            record, scores = ScoreRecord(reference), self._quality(u)
            if (w := stored.find_picture("w", index)) is not None:
                scores["psnr_w"] = self._quality(w)["psnr"]
        own, record = self._users(u, record)
        return scores | own, record

    def of_plain(self) -> Keywords:
        """The scores of f, which under a measurement is its plain reconstruction."""
        scores = {k: v for k, v in self._quality(self._image.pixels).items() if math.isfinite(v)}
        return {"reference": self._metadata.reference_digest, **scores}

    def _quality(self, picture: Sliceable) -> dict[str, float]:
        clean, axes = self._image.clean, self._image.geometry.axes
        assert clean is not None
        if isinstance(picture, Lazy) or isinstance(clean, Lazy):
            chunks = picture.chunks if isinstance(picture, Lazy) else picture.shape
            cores = regions(picture.shape, block_shape(picture.shape, chunks))
            return quality_by_region(picture, clean, cores, axes)
        return dict(tvsolve.quality(picture, clean, axes=axes))

    def _users(self, u: Sliceable, record: ScoreRecord) -> tuple[dict[str, float], ScoreRecord]:
        scores, revisions, errors = {}, dict(record.revisions), dict(record.errors)
        f, clean = self._image.pixels, self._image.clean
        for name, function in self.functions.items():
            if name in revisions and name not in errors:
                continue
            revisions[name] = self._metadata.metrics[name]["revision"]
            errors.pop(name, None)
            # Copies, since the function may write to them, and compiled code may insist on that.
            arrays = [None if array is None else array[()].copy() for array in (u, f, clean)]
            try:
                scores[name] = _one_number(function(*arrays))
            except (Exception, SystemExit) as error:
                hint = " (clean is None: there is no reference)" if clean is None else ""
                scores[name], errors[name] = math.nan, describe_error(error) + hint
        return scores, ScoreRecord(record.reference, revisions, errors)


def _one_number(value: object) -> float:
    if math.prod(shape := getattr(value, "shape", ())) != 1:
        raise TypeError(f"it returned an array of shape {tuple(shape)}, not one number")
    value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, int | float):
        raise TypeError(f"it returned {type(value).__name__}, not a number")
    return float(value)

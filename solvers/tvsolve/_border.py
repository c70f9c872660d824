"""Open borders: the image is padded with missing pixels, and the solution is cropped back."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from tvsolve._arrays import Array, namespace, to_host, type_name
from tvsolve._certificates.score import Score
from tvsolve._problem import Problem

BORDERS = ("reflect", "open")
Margins = tuple[tuple[int, int], ...]  # before and after the image, along each spatial axis


def padded(array: Array, margins: Margins, mode: Any = "edge", **options: Any) -> Array:
    """Apply `numpy.pad` to the last axes of an array of any library."""
    if not margins:
        return array
    widths = [(0, 0)] * (array.ndim - len(margins)) + list(margins)
    wider = np.pad(to_host(array), widths, mode, **options)
    return namespace(array).asarray(wider, device=array.device)


def padded_problem(image: Problem, margins: Margins) -> Problem:
    """The image's problem, padded with margins of missing pixels."""
    if not margins:
        return image
    f = padded(image.with_holes(image.f), margins, "constant", constant_values=math.nan)
    weight = None if image.tv_weight is None else padded(image.tv_weight, margins)
    frame = dataclasses.replace(
        image.frame, shape=tuple(f.shape), axes="c" + image.frame.spatial, library=None
    )
    return Problem(f, frame, image.threads, weight, image.bounds)


def inside(array: Array, margins: Margins) -> Array:
    """A view of a (C, *space) array without its margins."""
    sides = zip(margins, array.shape[1:], strict=False)
    return array[:, *(slice(before, n - after) for (before, after), n in sides), ...]


def cropped(score: Score, image: Problem, margins: Margins) -> Score:
    """Crop the solution of a padded problem to the image."""
    if not margins:
        return score

    def crop(array: Array) -> Array:
        return image.workspace(type_name(array)).copy(inside(array, margins))

    return score._replace(u=crop(score.u), ku=None if score.ku is None else crop(score.ku))

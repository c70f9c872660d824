"""Blends cartoons of several λ into one, with the weights that minimise a local SURE.

The risk of a weighted sum of estimates is quadratic in the weights, so the best ones solve a small
linear system. There is one for each channel and each cell of the image.

References
----------
Blu and Luisier (2007), "The SURE-LET approach to image denoising".
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tvsolve._engine.grid import Grid
from tvsolve._frame import Frame
from tvsolve._jobs.motion import Motion, find_motion
from tvsolve._jobs.normalised import Normalised
from tvsolve._jobs.rounds import FixedStepSolves, model_for
from tvsolve._operators.convolution import blurred_plane, gaussian_blur
from tvsolve._operators.resampling import cell_means, interpolated
from tvsolve._problem import Problem
from tvsolve._selection.noise import Noise
from tvsolve._selection.risk import has_few_counts, probe
from tvsolve._selection.rule import Rule

# Brightness, red against blue, and green against both. The last two are scaled down, so that in a
# solve that couples the channels, the edges of brightness lead those of hue.
_OPPONENT = np.array([[1, 1, 1], [0.6, 0, -0.6], [0.6, -1.2, 0.6]]) / np.sqrt([[3], [2], [6]])
LAMS = (0.45, 0.9, 1.8, 3.6)  # in deviations of the noise
# In a movie, those are solved frame by frame, and these with each weight of t. Where something
# moves, only the former are blended.
TIME_LAMS = {1.0: (0.45, 0.9), 4.0: (0.15, 0.35)}
_STEPS = 12  # of a solve, times the root of that multiple; twice as many gain 0.02 dB
# The place of a cartoon among those, and a blur's width in pixels. A blurred cartoon has no steps,
# and a cartoon with its blurred remainder has the shading and the contrast that it had lost.
_SOFTENED = ((0, 0.7), (1, 1.2), (2, 2.5))
_RESTORED = ((1, 1.2), (2, 1.7), (3, 4.0))
_CELL_PIXELS = 64
_WINDOW_PIXELS = 2000  # whose evidence sets the weights of a cell: a Gaussian 13 pixels wide
# The deviations that are expected of the weights: of the whole image's from equal ones, and of a
# cell's from those. They keep the noise of the risk itself out of the result.
_GLOBAL_SPREAD, _LOCAL_SPREAD = 0.02, 0.15
_FEW_COUNTS_SPREAD = 0.03  # the risk of whole counts is far less steady
# Negative weights gain 0.2 dB. Unbounded, they lose 3 dB where the noise is overrated by a fifth.
_LEAST_WEIGHT = -0.08
_ACTIVE_SET_ROUNDS = 3
_LEAST_VARIANCE = 0.05  # of the mean, in dark regions


class Blend(NamedTuple):
    u: np.ndarray
    steps: int


def is_movie(frame: Frame) -> bool:
    """Whether t is an axis beside those of space."""
    return frame.at_one_time() is not frame


def _with_time_weight(problem: Problem, f: np.ndarray, weight: float) -> Problem:
    weights = zip(problem.grid.weights, problem.frame.spatial, strict=True)
    grid = Grid(tuple(weight if axis == "t" else own for own, axis in weights))
    frame = dataclasses.replace(problem.frame, grid=grid)
    return Problem(problem.with_holes(f), frame, problem.threads)


def _cartoons(
    problem: Problem, unit: float, motion: Motion | None, rounds: FixedStepSolves
) -> list[np.ndarray]:
    model = model_for(problem, "rof")
    steps = _STEPS if problem.known is None else 4 * _STEPS  # holes rule out acceleration

    def path(part: Problem, lams: Sequence[float], slowness: float = 1.0) -> list[np.ndarray]:
        rounds.restart()
        counts = (math.ceil(steps * slowness * math.sqrt(k)) for k in lams)
        return [rounds.run(part, model, unit * k, n) for k, n in zip(lams, counts, strict=True)]

    if motion is None:
        return path(problem, LAMS)
    cartoons = path(_with_time_weight(problem, problem.f, 0.0), LAMS)
    for weight, lams in TIME_LAMS.items():
        cartoons += path(
            _with_time_weight(problem, motion.stilled(problem.f), weight), lams, weight
        )
    return cartoons


def _estimates(
    f: np.ndarray, cartoons: Sequence[np.ndarray], problem: Problem, weights: Sequence[float]
) -> Iterator[np.ndarray]:
    """The cartoons of one channel, and their smoothed copies. All are linear in the arguments."""

    def smoothed(image: np.ndarray, width: float) -> np.ndarray:
        return blurred_plane(image, width, weights)

    yield from cartoons
    for k, width in _SOFTENED:
        yield smoothed(cartoons[k], width)
    for k, width in _RESTORED:
        removed = f - cartoons[k]
        removed = removed if problem.known is None else removed * problem.known
        yield cartoons[k] + smoothed(removed, width)


def _cell_products(basis: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """The mean products of (K, *space) images in each cell, as (K, K, *cells)."""
    padding = [(0, -n % side) for n, side in zip(basis.shape[1:], sides, strict=True)]
    if any(after for _, after in padding):
        basis = np.pad(basis, [(0, 0), *padding], "symmetric")
    counts = [n // side for n, side in zip(basis.shape[1:], sides, strict=True)]
    cut = basis.reshape(len(basis), *(n for pair in zip(counts, sides, strict=True) for n in pair))
    order = (*range(1, cut.ndim, 2), 0, *range(2, cut.ndim, 2))
    rows = cut.transpose(order).reshape(*counts, len(basis), -1)
    return np.moveaxis(rows @ rows.swapaxes(-1, -2), (-2, -1), (0, 1)) / rows.shape[-1]


def _least_risk(system: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Approximately minimise `wᵀ system w - 2 wᵀ target` over `w` of sum 1, for a batch.

    Each round fixes the weights that fell below the least one, and solves for the others again.
    """
    identity, free = np.eye(target.shape[-1]), np.ones_like(target)
    target, total = target - _LEAST_WEIGHT * system.sum(axis=-1), 1 - _LEAST_WEIGHT * len(identity)
    for _ in range(_ACTIVE_SET_ROUNDS):
        reduced = np.where(free[..., None] * free[..., None, :], system, identity)
        solved = np.linalg.solve(reduced, np.stack([target * free, free], axis=-1))
        best, along_sum = solved[..., 0], solved[..., 1]
        excess = best.sum(axis=-1, keepdims=True) - total
        above_least = best - along_sum * (excess / along_sum.sum(axis=-1, keepdims=True))
        free = 1.0 * (above_least > 0)
    above_least *= free
    return _LEAST_WEIGHT + above_least * (total / above_least.sum(axis=-1, keepdims=True))


def _best_weights(
    products: np.ndarray,
    gains: np.ndarray,
    variance: np.ndarray,
    widths: Sequence[float],
    spread: float,
) -> np.ndarray:
    """The weights that minimise `wᵀ products w - 2 wᵀ gains` around each cell, as (K, *cells)."""
    count, cells = len(gains), variance.shape
    identity, space = np.eye(count), tuple(range(-len(cells), 0))
    variance = np.maximum(variance, _LEAST_VARIANCE * variance.mean())
    ridge = variance.mean() / (variance.size * _CELL_PIXELS * _GLOBAL_SPREAD**2)
    system = products.mean(axis=space, dtype=float) + ridge * identity
    overall = _least_risk(system, gains.mean(axis=space, dtype=float))
    stacked = np.concatenate([products.reshape(-1, *cells), gains, variance[None]])
    local = np.moveaxis(gaussian_blur(stacked, widths), 0, -1).astype(float)
    ridges = local[..., -1:] / (_WINDOW_PIXELS * spread**2)
    system = local[..., : count**2].reshape(*cells, count, count) + ridges[..., None] * identity
    weights = _least_risk(system, local[..., count**2 : -1] + ridges * overall)
    return np.moveaxis(weights, -1, 0).astype(np.float32)


def _blend_channel(
    f: np.ndarray,
    estimates: Iterable[np.ndarray],
    covariances: Iterable[np.ndarray],
    variance: np.ndarray,
    known: np.ndarray | None,
    spread: float,
) -> np.ndarray:
    """Blend one channel's estimates, given each one's covariance with the noise at each pixel."""
    size, long_axes = f.shape, max(sum(n > 1 for n in f.shape), 1)
    sides = [min(round(_CELL_PIXELS ** (1 / long_axes)), n) for n in size]
    width = _WINDOW_PIXELS ** (1 / long_axes) / math.sqrt(4 * math.pi)
    basis = np.stack(list(estimates))
    u = basis.mean(axis=0)
    basis -= u  # their differences are small, and would drown in the products of whole images
    seen, removed = basis if known is None else basis * known, f - u
    pairs = zip(seen, covariances, strict=True)
    gains = np.stack([cell_means(image * removed - each, sides) for image, each in pairs])
    products, variance = _cell_products(seen, sides), cell_means(variance, sides)
    widths = [min(width, n) / side for n, side in zip(size, sides, strict=True)]
    weights = _best_weights(products, gains - gains.mean(axis=0), variance, widths, spread)
    for weight, image in zip(weights, basis, strict=True):
        u += interpolated(weight, size, sides) * image
    return u


def lam_unit(image: Normalised, noise: Noise) -> float:
    """The λ that `LAMS` are multiples of: the noise's deviation, and more if it is correlated."""
    total = noise.variance(image.planes).sum(dtype=float)
    return math.sqrt(total / np.isfinite(image.planes).sum()) * noise.correlation_area**0.25


def blend(image: Normalised, noise: Noise, unit: float) -> Blend:
    """Denoise an image of one channel, or of three colours."""
    planes, (problem, means) = image.planes, image.centred()
    colours = (_OPPONENT if len(planes) == 3 else np.eye(1)).astype(np.float32)

    def recoloured(values: np.ndarray, matrix: np.ndarray = colours) -> np.ndarray:
        return np.tensordot(matrix, values.astype(np.float32, copy=False), 1)

    variance, area, weights = noise.variance(planes), noise.correlation_area, image.frame_weights()
    if not (unit and variance.any()):
        return Blend(np.where(np.isnan(planes), problem.f + means, planes), 0)
    few_counts = has_few_counts(noise, planes)
    nudge, weight, _ = probe(noise, planes, Rule().draw(planes.shape), few_counts=few_counts)
    f, nudge, weight = map(recoloured, (problem.f, nudge, weight))
    motion = None
    if is_movie(image.frame):
        sample = noise.correlated(Rule().draw(planes.shape)) * np.sqrt(variance)
        motion = find_motion(image, f, recoloured(sample))
    variance, rounds = area * recoloured(variance, colours**2), FixedStepSolves()
    cartoons = _cartoons(problem.with_data(f), unit, motion, rounds)
    responses = _cartoons(problem.with_data(f + nudge), unit, motion, FixedStepSolves())

    def blended(c: int, count: int, known: np.ndarray | None) -> np.ndarray:
        own = [cartoon[c] for cartoon in cartoons[:count]]
        changes = [perturbed[c] - u for perturbed, u in zip(responses, own, strict=False)]
        seen = weight[c] if known is None else weight[c] * known
        covariances = (seen * each for each in _estimates(nudge[c], changes, problem, weights))
        estimates = _estimates(f[c], own, problem, weights)
        spread = _FEW_COUNTS_SPREAD if few_counts else _LOCAL_SPREAD
        return _blend_channel(f[c], estimates, covariances, variance[c], known, spread)

    u = np.stack([blended(c, len(LAMS), problem.known) for c in range(len(f))])
    if motion is not None:
        still = (~motion.moving).astype(np.float32)
        known = still if problem.known is None else still * problem.known
        joint = np.stack([blended(c, len(cartoons), known) for c in range(len(f))])
        u = np.where(motion.moving, u, joint)
    u = recoloured(u, np.linalg.inv(colours)) + means
    return Blend(u.clip(np.nanmin(planes), np.nanmax(planes)), 2 * rounds.steps)

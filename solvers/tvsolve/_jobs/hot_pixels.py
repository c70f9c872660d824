"""Finds hot and dead pixels, and salt and pepper, and fills them in as missing pixels."""

from __future__ import annotations

import numpy as np

from tvsolve._frame import Frame
from tvsolve._jobs.normalised import Normalised
from tvsolve._jobs.rounds import FixedStepSolves, model_for
from tvsolve._problem import Problem
from tvsolve._selection.impulses import without_impulses
from tvsolve._selection.noise import Noise

# An impulse passes all its neighbours but one by so many deviations of the noise, which chance does
# once in a million pixels, and by so many times the roughness of the picture around it.
_DEVIATIONS, _ROUGHNESSES = 5.0, 7.0
_BEYOND_ROUGHNESSES = 2.0  # enough, for a value that no detail of the picture reaches
# And by so many times the rise of those neighbours over theirs. A star or a bead raises them too.
_HALOS = 6.0
_WINDOW = 5  # pixels a side, over which the roughness is averaged
_LEAST_EXCESS = 0.25  # of the picture's deviation: less is not seen, and may be its own grain
_ROUNDS = 3  # each finds the pixels that the last one's hid, as in a small cluster
_FILL_LAM, _FILL_STEPS = 0.01, 60  # at a contrast of 1


def _outliers(picture: np.ndarray, noise: Noise, strength: float) -> tuple[np.ndarray, np.ndarray]:
    """Flag the pixels that stand out from their neighbours. Also returns the local medians."""
    from scipy import ndimage

    ring = np.ones((3,) * picture.ndim, bool)
    ring[(1,) * picture.ndim] = False
    # With fewer than eight distinct neighbours, none can be spared.
    spared = int(picture.ndim > 1 and min(picture.shape) > 1)
    low, high, median = (
        ndimage.rank_filter(picture, rank, footprint=ring, mode="mirror")
        for rank in (spared, -1 - spared, int(ring.sum()) // 2)
    )
    excess = np.maximum(picture - high, low - picture)
    inner = np.clip(picture, low, high)
    roughness = ndimage.uniform_filter(np.abs(inner - median), _WINDOW, mode="mirror")
    is_beyond = (picture > inner.max() + excess / 4) | (picture < inner.min() - excess / 4)
    # A pixel's own level counts too, or a single photon on a dark ground would be an impulse.
    variance = np.maximum(noise.lines[0].at(high), noise.lines[0].at(picture))
    least = np.maximum(_DEVIATIONS * np.sqrt(variance), _LEAST_EXCESS * inner.std())
    least = np.maximum(least, roughness * np.where(is_beyond, _BEYOND_ROUGHNESSES, _ROUGHNESSES))
    beyond = np.pad(np.zeros(ring.shape, bool), 1, constant_values=True)
    ground = ndimage.median_filter(inner, footprint=beyond, mode="mirror")
    least = np.maximum(least, _HALOS * np.where(picture > high, low - ground, ground - high))
    return strength * excess > least, median


def _found(picture: np.ndarray, noise: Noise, strength: float) -> tuple[np.ndarray, np.ndarray]:
    """The impulses of one picture, and the picture with local medians in their place."""
    cleared = without_impulses(picture[None])
    mended = picture if cleared is None else cleared[0]
    for _ in range(_ROUNDS):
        flags, median = _outliers(mended, noise, strength)
        if not flags.any():
            break
        mended = np.where(flags, median, mended)
    return mended != picture, mended


def mend_impulses(
    image: Normalised, sigma: float | None, strength: float
) -> tuple[np.ndarray, int]:
    """One channel with its impulses and its missing pixels filled in, and the impulses' number.

    Each picture is taken alone, since a camera's hot pixel is hot in every slice and frame.
    """
    u, count = image.filled(), 0
    pictures, holes = image.pictures(u[0]), image.pictures(np.isnan(image.planes[0]))
    for index in np.ndindex(pictures.shape[:-2]):
        picture = pictures[index]
        frame = Frame.of((1, *picture.shape), axes="c" + "yx"[-picture.ndim :])
        if holes[index].all():
            continue
        known = Normalised(np.where(holes[index], np.nan, picture)[None], image.scale, frame, 1)
        flags, mended = _found(picture, known.noise(sigma), strength)
        count += int(np.count_nonzero(flags & ~holes[index]))
        if (flags := flags | holes[index]).any() and not flags.all():
            centre, spread = mended.mean(), mended.std() or 1.0
            values = np.where(flags, np.nan, (picture - centre) / spread).astype(np.float32)
            problem = Problem(values[None], frame, image.threads)
            solved = FixedStepSolves().run(
                problem, model_for(problem, "rof"), _FILL_LAM, _FILL_STEPS
            )
            picture[flags] = (solved[0] * spread + centre)[flags]
    return u, count

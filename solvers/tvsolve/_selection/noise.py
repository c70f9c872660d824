"""The level of Gaussian noise in an image, from that image alone."""

from __future__ import annotations

import math

import numpy as np

from tvsolve._arrays import Array, planar, to_host

_BLOCK = 8
_MOST_BLOCKS = 30_000
_QUIET_SHARE = 0.25


def estimate_noise(f: Array, *, channel_axis: int | None = None) -> float:
    """The standard deviation of the white Gaussian noise in `f`.

    It is the energy at high frequencies of the 8 × 8 blocks that have the least at low ones. Noise
    is independent between the two, so picking blocks this way does not bias it. The idea is that
    of Ponomarenko and others. Blocks that may be clipped are left out.
    """
    from scipy.fft import dctn

    planes = to_host(planar(f, channel_axis, "f")[0])
    size = (min(_BLOCK, planes.shape[1]), min(_BLOCK, planes.shape[2]))
    if size == (1, 1):
        return 0.0
    stride = math.ceil(math.sqrt(planes.size / _MOST_BLOCKS))
    windows = np.lib.stride_tricks.sliding_window_view(planes, size, axis=(1, 2))
    blocks = windows[:, ::stride, ::stride].reshape(-1, *size).astype(float)
    unclipped = ((blocks > planes.min()) & (blocks < planes.max())).all(axis=(1, 2))
    blocks = blocks[unclipped] if unclipped.any() else blocks
    power = dctn(blocks, axes=(1, 2), norm="ortho") ** 2
    order = np.add.outer(*map(np.arange, size))
    high = order > order.max() / 2
    busy = power[:, (order > 0) & ~high].sum(axis=1)
    return math.sqrt(power[busy <= np.quantile(busy, _QUIET_SHARE)][:, high].mean())

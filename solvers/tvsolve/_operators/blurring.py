"""Blur as a forward operator: the one whose bounds are known, and which has fast transforms."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._operators.convolution import Convolution
from tvsolve._operators.forward import ForwardOperator
from tvsolve._operators.transforms import Cosine

_POWER_STEPS = 25
_MARGIN = 1.1  # power iteration approaches the largest eigenvalue from below
_LEAKAGE = 0.05  # the edges spread each frequency over the others, so no response counts as zero


class Blurring(ForwardOperator):
    """A convolution on images of one size, of which the pixels in `known` are seen, or all."""

    by_pixels = True  # which alone lets u move freely in holes, and at edges that are hardly seen

    def __init__(self, kernel: np.ndarray, cosine: Cosine, known: Array | None = None) -> None:
        self.convolution, self.cosine, self.known = Convolution(kernel), cosine, known
        self.gain, self.diagonal = self.convolution.gain, self.convolution.symmetric

    def __call__(self, image: Array) -> Array:
        return self.convolution(image)

    def adjoint(self, data: Array) -> Array:
        return self.convolution.adjoint(data)

    def responses(self, shapes: Array) -> list[Array]:
        blurred = self.convolution(shapes)
        return [blurred[k : k + 1, ...] for k in range(shapes.shape[0])]

    @cached_property
    def pixel_bound(self) -> np.ndarray:
        """How often each pixel is seen: never in a hole, and twice where it is mirrored."""
        sizes = Convolution(np.abs(self.convolution.kernel))
        seen = np.ones(self.cosine.size, np.float32) if self.known is None else to_host(self.known)
        return np.maximum(sizes.gain * sizes.adjoint(seen[None])[0], 0)

    @cached_property
    def normal_estimate(self) -> np.ndarray:
        """The DCT symbol of KᵀK: exact if K is symmetric, else a mean over its mirror images."""
        size = self.cosine.size
        flips = (1,) if self.convolution.symmetric else (1, -1)
        mirrors = [(1, *signs) for signs in itertools.product(flips, repeat=len(size) - 1)]
        powers = (np.abs(self.convolution.response(size, signs)) ** 2 for signs in mirrors)
        return np.asarray(sum(powers)) / len(mirrors)

    @property
    def normal_bound(self) -> np.ndarray:
        """A DCT symbol that bounds KᵀK from above: the sum over the distinct mirror images."""
        mirrors = 1 if self.convolution.symmetric else 2 ** len(self.cosine.size)
        return mirrors * self.normal_estimate

    @cached_property
    def adjoint_normal_bound(self) -> np.ndarray:
        """An estimated upper bound on KKᵀ. It affects speed only, and no certificate uses it."""
        if self.convolution.symmetric:
            return self.normal_bound
        guess = self.normal_bound + _LEAKAGE * self.normal_bound.max()
        root, cosine = guess**-0.5, self.cosine
        vector = np.random.default_rng(0).standard_normal((1, *cosine.size))
        for _ in range(_POWER_STEPS):
            image = cosine.inverse(root * vector / np.linalg.norm(vector))
            vector = root * cosine.forward(self.convolution(self.convolution.adjoint(image)))
        return _MARGIN * np.linalg.norm(vector) * guess

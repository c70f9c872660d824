"""The linear operator between the image and the data: a blur, or any other measurement."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from tvsolve._arrays import Array
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.transforms import Cosine

# Of the squared gain. Without it, what the operator hardly sees would get steps of any length.
_LEAST_CURVATURE = 0.02


class ForwardOperator(ABC):
    """A linear map K of (C, *space) images, with what solvers and certificates need to know of it.

    Attributes
    ----------
    cosine
        The DCT of its images.
    gain
        The factor by which it multiplies what it passes well.
    diagonal
        Whether the DCT diagonalises it.
    by_pixels
        Whether `pixel_bound` makes for faster steps than `normal_bound`.
    rounding
        The relative error of its values, when it is given float64.
    """

    cosine: Cosine
    gain, diagonal, by_pixels, rounding = 1.0, False, False, 2.0**-52

    @abstractmethod
    def __call__(self, image: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, data: Array) -> Array: ...

    @abstractmethod
    def responses(self, shapes: Array) -> list[Array]:
        """The data that each of some (*space) images gives, in each channel that K tells apart."""

    @property
    @abstractmethod
    def normal_estimate(self) -> np.ndarray:
        """A DCT symbol that is near to KᵀK."""

    @property
    @abstractmethod
    def normal_bound(self) -> np.ndarray:
        """A DCT symbol that bounds KᵀK from above. No certificate depends on its being right."""

    @property
    @abstractmethod
    def pixel_bound(self) -> np.ndarray:
        """A number for each pixel that, as a diagonal matrix, bounds KᵀK in the same way."""

    @cached_property
    def unseen_depth(self) -> int:
        """The depth in pixels of the widest region that K hardly sees, such as a hole."""
        from scipy.ndimage import distance_transform_cdt

        planes = np.reshape(self.pixel_bound, (-1, *self.cosine.size))
        unseen = planes.max(axis=0) < _LEAST_CURVATURE * self.gain**2
        return int(distance_transform_cdt(unseen).max()) if unseen.any() else 0

    def preconditioner(self, work: Workspace) -> Callable[[Array], Array]:
        """The inverse of the better of the two bounds, as a function of an image."""
        bound = self.pixel_bound if self.by_pixels else self.normal_bound
        inverse = work.copy(1 / (bound + _LEAST_CURVATURE * self.gain**2))
        if self.by_pixels:
            return lambda image: image * inverse
        return lambda image: self.cosine.filter(image, inverse)

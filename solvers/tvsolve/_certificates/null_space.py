"""The images that a prior does not charge for: constants, and for TGV ramps too."""

from __future__ import annotations

import numpy as np

from tvsolve._arrays import Array, namespace, to_host
from tvsolve._engine.ops import clip
from tvsolve._operators.forward import ForwardOperator
from tvsolve._problem import Problem

# An operator does not see an image if it gives less than this many times its own rounding.
_UNSEEN = 20.0
_FAINT = 0.02  # of the squared gain: steps would take long to find so weak a part of u
_GRAM_ROUNDING = 1e-14  # of the largest eigenvalue of a matrix of inner products


class NullSpace:
    """The constants of each channel, perhaps with the ramps, and what an operator makes of them.

    A divergence is orthogonal to these images. So must `Kᵀ force + reaction` be, in a dual point.
    `movable` is 1 where the force may be changed to that end, and None if that is everywhere.
    `is_faint` says whether the operator sees one of the images, but only weakly.
    """

    def __init__(
        self, problem: Problem, operator: ForwardOperator, movable: Array | None, ramps: bool
    ) -> None:
        self.problem, self.movable, size = problem, movable, problem.shape[1:]
        shapes = [np.ones(size)]
        if ramps:
            places = (place - place.mean() for place in np.indices(size))
            shapes += [place / place.std() for place in places if place.any()]
        # They are orthogonal, and each has the mean square 1.
        self.shapes = problem.workspace("float64").copy(np.stack(shapes))
        self.responses = operator.responses(self.shapes)
        # A blur keeps the channels apart, and each has a matrix of its own. Otherwise there is one.
        rows = [self._moments(self._movable(each)) for each in self.responses]
        values, vectors = np.linalg.eigh(np.stack(rows, axis=1))
        least = problem.pixels * (_UNSEEN * operator.rounding * operator.gain) ** 2
        seen = values > np.maximum(least, _GRAM_ROUNDING * values[:, -1:])
        inverse = np.divide(1, values, out=np.zeros_like(values), where=seen)
        self.is_faint = bool((seen & (values < _FAINT * problem.pixels)).any())
        self._inverse = (vectors * inverse[:, None]) @ vectors.mT
        self._unseen = None if seen.all() else (vectors * ~seen[:, None]) @ vectors.mT

    def _movable(self, data: Array) -> Array:
        return data if self.movable is None else data * self.movable

    def _moments(self, data: Array, basis: list[Array] | None = None) -> np.ndarray:
        """The inner products with each of the responses, as a row for each channel of the data."""
        xp, axes = namespace(data), tuple(range(1, data.ndim))
        sums = (xp.sum(data * each, axis=axes) for each in basis or self.responses)
        return np.stack([to_host(each) for each in sums], axis=1)

    def _combined(self, amounts: np.ndarray, basis: list[Array]) -> Array:
        xp, like = namespace(self.shapes), self.shapes
        columns = xp.asarray(amounts.T[(..., *[None] * (like.ndim - 1))], device=like.device)
        return sum(columns[k, ...] * each for k, each in enumerate(basis))

    @property
    def _images(self) -> list[Array]:
        return [self.shapes[k : k + 1, ...] for k in range(self.shapes.shape[0])]

    def without(self, image: Array) -> Array:
        """An image less its part in this space."""
        amounts = self._moments(image, self._images) / self.problem.pixels
        return image - self._combined(amounts, self._images)

    def fit(self, data: Array) -> tuple[Array, Array]:
        """The image in this space whose data are nearest to these, and its data."""
        amounts = (self._inverse @ self._moments(data)[..., None])[..., 0]
        image = self._combined(amounts.reshape(self.problem.shape[0], -1), self._images)
        return image, self._combined(amounts, self.responses)

    def balanced(self, force: Array, reaction: Array | None) -> tuple[Array, Array | None]:
        """The nearest force, in float64, that makes `Kᵀ force + reaction` orthogonal to the space.

        Where the operator sees nothing, no force can do that, and the reaction changes instead.
        """
        surplus = self._moments(force)
        if reaction is not None:
            pushed = self._moments(reaction, self._images).reshape(surplus.shape)
            if self._unseen is not None:
                reaction = self._without_unseen(reaction, pushed)
                pushed = self._moments(reaction, self._images).reshape(surplus.shape)
            surplus = surplus + pushed
        amounts = (self._inverse @ surplus[..., None])[..., 0]
        return force - self._movable(self._combined(amounts, self.responses)), reaction

    def _without_unseen(self, reaction: Array, pushed: np.ndarray) -> Array:
        problem = self.problem
        amounts = (self._unseen @ pushed[..., None]).reshape(problem.shape[0], -1) / problem.pixels
        moved = reaction - self._combined(amounts, self._images)
        low, high = problem.bounds
        allowed = clip(moved, 0.0 if low is None else None, 0.0 if high is None else None)
        return moved if bool(problem.xp.all(moved == allowed)) else 0 * moved


def null_space(
    problem: Problem, operator: ForwardOperator, movable: Array | None = None, ramps: bool = False
) -> NullSpace:
    key = "null space", ramps, movable is None
    return problem.once(key, lambda: NullSpace(problem, operator, movable, ramps))

"""The axis `b`, of separate images that are solved apart."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from tvsolve._arrays import Array, is_array, namespace
from tvsolve._continuation import Continuation, checked_lams
from tvsolve._frame import is_batch
from tvsolve._labels import is_labelled, labelled_like
from tvsolve._loop import Check, history_of
from tvsolve._models.base import Model
from tvsolve._result import Result
from tvsolve._tensors import following, graph_node

T = TypeVar("T")


def _indexable(value: Array) -> Array:
    return value if is_array(value) or is_labelled(value) else np.asarray(value)


def _along(array: Array, axis: int) -> list[Array]:
    return [array[(*[slice(None)] * axis, k, ...)] for k in range(array.shape[axis])]


def _numbered(calls: Iterable[Callable[[], T]]) -> list[T]:
    """Make a call for each image. An error gets a note of which image it came from."""
    results: list[T] = []
    try:
        for call in calls:
            results.append(call())
    except Exception as error:
        error.add_note(f"This is image {len(results)} of the batch.")
        raise
    return results


class BatchResult(Result):
    """The results of a batch as one. Its arrays are stacked when they are first asked for."""

    _axis: int

    @classmethod
    def of(cls, images: Sequence[Result], axis: int) -> BatchResult:
        first = images[0]
        summed = ("iterations", "seconds", "energy", "lower_bound")
        totals = {name: sum(getattr(each, name) for each in images) for name in summed}
        gap = float(np.fmax.reduce([each.gap for each in images]))
        change = float(np.fmax.reduce([each.history["change"][-1] for each in images]))
        fields = {field.name: getattr(first, field.name) for field in dataclasses.fields(first)}
        fields |= totals | {
            "lam": first.lam if all(each.lam == first.lam for each in images) else math.nan,
            "params": {
                name: value
                for name, value in first.params.items()
                if all(np.array_equal(each.params[name], value) for each in images)
            },
            "gap": gap,
            "converged": all(each.converged for each in images),
            "history": history_of([Check._make((*totals.values(), gap, change))]),
            "images": tuple(images),
        }
        result = cls(**fields)
        vars(result)["_axis"] = axis
        return result

    def _stacked(self, name: str) -> Array:
        parts = [getattr(each, name) for each in self.images]
        parts = [part.values if is_labelled(part) else part for part in parts]
        image = following(namespace(parts[0]).stack(parts, axis=self._axis), self._node)
        return image if self._labels is None else labelled_like(image, self._labels)

    @property
    def recipe(self) -> str:
        return (
            f"The {len(self.images)} images were solved one by one. "
            f"In the first: {self.images[0].recipe}"
        )

    @cached_property
    def u(self) -> Array:
        return self._stacked("u")

    @cached_property
    def v(self) -> Array:
        return self._stacked("v")

    @cached_property
    def residual(self) -> Array:
        return self._stacked("residual")

    @cached_property
    def w(self) -> Array | None:
        return None if self.images[0].w is None else self._stacked("w")


class Batch:
    """The images of a batch, each with its own share of the options of `decompose`."""

    def __init__(self, f: Array, options: Mapping[str, Any]) -> None:
        if options.get("operator") is not None and options.get("shape") is not None:
            raise ValueError("operator takes no axis b: solve one set of measurements at a time")
        self.f, self.axes = _indexable(f), options["axes"].lower()
        shape, self.axis = tuple(self.f.shape), self.axes.index("b")
        if self.axes.count("b") > 1 or len(self.axes) != len(shape):
            raise ValueError(
                f"axes={options['axes']!r} needs a distinct letter for each axis of f, of {shape}"
            )
        if not shape[self.axis]:
            raise ValueError(f"f is empty: its shape is {shape}")
        place, channel_axis = self.axes.find("c"), options.get("channel_axis")
        if channel_axis is not None and (
            place < 0 or channel_axis not in (place, place - len(shape))
        ):
            raise ValueError(f"channel_axis={channel_axis} contradicts axes: give only axes")
        shared = {**options, "axes": self.axes.replace("b", ""), "channel_axis": None}
        self.options = [dict(shared) for _ in range(shape[self.axis])]
        for name in ("start", "clean", "tv_weight"):
            if (given := options.get(name)) is not None:
                for own, part in zip(self.options, self._shares(name, given), strict=True):
                    own[name] = part

    def _shares(self, name: str, given: Array) -> Sequence[Array]:
        """An argument's value for each image."""
        shape, count = tuple(self.f.shape), len(self.options)
        if isinstance(given, Result):
            if len(given.images) != count:
                raise ValueError(f"{name} must be the result of a batch of {count} images, as f is")
            return given.images
        given = _indexable(given)
        if name == "tv_weight":
            return self._weights(given)
        if tuple(given.shape) != shape:
            raise ValueError(f"{name} has shape {tuple(given.shape)}, but f has {shape}")
        return _along(given, self.axis)

    def _weights(self, weight: Array) -> Sequence[Array]:
        """Each image's `tv_weight`. It may lack the axes b and c, or have them with one entry."""
        sizes, count = dict(zip(self.axes, self.f.shape, strict=True)), len(self.options)
        own = self.axes.replace("c", "")
        if "c" in self.axes and weight.ndim == len(self.axes):
            channels = _along(weight, self.axes.index("c"))
            weight = channels[0] if len(channels) == 1 else weight
        if weight.ndim == len(own) - 1:
            return [weight] * count
        if weight.ndim != len(own) or weight.shape[own.index("b")] not in (1, count):
            raise ValueError(
                f"tv_weight has shape {tuple(weight.shape)}: give one number for each pixel, as "
                f"{tuple(sizes[a] for a in own if a != 'b')} for all the images or "
                f"{tuple(sizes[a] for a in own)} for each"
            )
        weights = _along(weight, own.index("b"))
        return weights * (count // len(weights))

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        """`function(image, *arguments, **options)` for each image."""
        images = zip(_along(self.f, self.axis), self.options, strict=True)
        return _numbered(partial(function, image, *arguments, **own) for image, own in images)

    def joined(self, results: Sequence[Result]) -> Result:
        result = BatchResult.of(results, self.axis)
        labels = None if results[0]._labels is None else self.f
        vars(result).update(_labels=labels, _node=graph_node(*(each._node for each in results)))
        return result


class BatchContinuation:
    """A `Continuation` for each image of a batch."""

    def __init__(self, f: Array, model: str | type[Model], **options: Any) -> None:
        self.batch = Batch(f, options)
        self.continuations = self.batch.map(Continuation, model)

    def checked(self, lam: object) -> float:
        return max(each.checked(lam) for each in self.continuations)  # all give the same

    def each(self, lams: Iterable[float]) -> Iterator[float]:
        return checked_lams(lams, self.checked)

    def solve(self, lam: float) -> Result:
        return self.batch.joined(_numbered(partial(each.solve, lam) for each in self.continuations))


def continuation_class(axes: object) -> type[Continuation | BatchContinuation]:
    return BatchContinuation if is_batch(axes) else Continuation

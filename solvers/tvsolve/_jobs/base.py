"""The base of the jobs, which are models whose λ is a strength, for images in any units."""

from __future__ import annotations

import copy
import dataclasses
import functools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tvsolve._arrays import Array, to_host, unscaled
from tvsolve._batch import Batch
from tvsolve._certificates.score import Account, Score
from tvsolve._continuation import Continuation
from tvsolve._errors import number
from tvsolve._filter import DirectModel
from tvsolve._frame import Frame, is_batch, layout_of
from tvsolve._jobs.normalised import Normalised
from tvsolve._labels import is_labelled
from tvsolve._problem import Problem
from tvsolve._result import Result

Measures = Mapping[str, Any]  # JSON values, in the units of a `Normalised` image

_MOST_STRENGTH = 100.0  # far beyond a flat picture
# A series is measured on so many time points, or on fewer if they hold so many values.
_MEASURED_TIMES, _MEASURED_VALUES = 9, 4_000_000
_MOST_RECIPES = 4  # channels that get a sentence each


class _Split(NamedTuple):
    """The channels or the time points of an image, each with the job that solves it."""

    parts: list[tuple[Job, Problem]]
    join: Callable[[list[Array]], Array]
    describe: Callable[[list[str]], str]


@dataclasses.dataclass(eq=False)
class Job(DirectModel):
    """A model that measures the image, and then runs other models at a λ that it picks."""

    lam_meaning = "the strength: 1 is the job's own choice, and 2 is smoother"
    lam_conversion = "λ is a strength, and has no units."
    grid = (0.25, 4.0, 5)
    rule = "nominal"
    is_job = True
    yields_name = True
    # The detail that colours share: photographs have 0.75 or more, and unrelated stains a third.
    least_shared = 0.6

    # What `measure_series` found, if the image is one time point of a series.
    series: Sequence[Measures] | None = dataclasses.field(default=None, metadata={"internal": True})

    def params(self) -> dict[str, Any]:
        return {name: value for name, value in super().params().items() if name != "series"}

    def checked_lam(self, lam: float) -> float:
        if lam > _MOST_STRENGTH:
            raise ValueError(
                f"strength is 1 by default, and at most {_MOST_STRENGTH:g}, not {lam:g}"
            )
        return lam

    def measure(self, frames: Sequence[Normalised]) -> Measures:
        """What these time points of one series share, such as the noise and λ."""
        return {}

    def measures(self, image: Normalised, problem: Problem) -> Measures:
        """The measures of the image's series, or else its own."""
        shared = self.series[0] if self.series else None
        return shared or problem.once("measures", lambda: self.measure([image]))

    def spans_time(self, frame: Frame) -> bool:
        """Whether `restore` takes a whole series, and not one time point after another."""
        return False

    def couples(self, problem: Problem) -> bool:
        """Whether the channels are the colours of one scene, which are solved together."""
        if problem.shape[0] != 3:
            return False
        image = self.normalised(problem)
        return image.shared_detail(image.variances(image.noise(None))) > self.least_shared

    def restore(self, image: Normalised, strength: float, problem: Problem) -> Score:
        """Run the job, in the units of `image`. `problem.once` caches work across strengths."""
        raise NotImplementedError

    def measure_series(self, frames: Sequence[Problem]) -> list[Measures]:
        """The measures of some time points: one for colours, and else one for each channel."""
        if not (varied := [frame for frame in frames if frame.tv]):  # each will measure itself
            return [{}] * frames[0].shape[0]
        frames, middle = varied, varied[len(varied) // 2]
        if middle.shape[0] > 1 and not self.couples(middle):
            channels = zip(*map(_channels, frames), strict=True)
            return [each for channel in channels for each in self.measure_series(channel)]
        scale = max(Normalised.of(frame).scale for frame in frames)
        return [{"scale": scale, **self.measure([Normalised.of(each, scale) for each in frames])}]

    def _in_series(self, series: Sequence[Measures] | None) -> Self:
        job = copy.copy(self)
        job.series = series
        return job

    def normalised(self, problem: Problem) -> Normalised:
        scale = self.series[0].get("scale") if self.series else None
        return problem.once(("normalised", scale), lambda: Normalised.of(problem, scale))

    def _split(self, problem: Problem) -> _Split | None:
        xp, frame, series = problem.xp, problem.frame, self.series
        if frame.at_one_time() is not frame and not self.spans_time(frame):
            axis, frames = 1 + frame.spatial.index("t"), _time_points(problem)
            chosen = measured_times(len(frames), math.prod(frames[0].shape))
            job = self._in_series(self.measure_series([frames[k] for k in chosen]))
            stack = functools.partial(xp.stack, axis=axis)
            return _Split([(job, each) for each in frames], stack, _of_series)
        if problem.shape[0] == 1:
            return None
        if len(series) == 1 if series else self.couples(problem):
            return None
        channels = enumerate(_channels(problem))
        parts: list[tuple[Job, Problem]] = [
            (self._in_series(series and series[k : k + 1]), each) for k, each in channels
        ]
        return _Split(parts, xp.concat, _of_channels)

    def solved(self, problem: Problem, lam: float, method: str) -> Score:
        if problem.tv == 0:
            return unchanged(problem.f, "it is constant")._replace(energy=0.0)
        if split := problem.once("split", lambda: self._split(problem)):
            return _joined([job.solved(part, lam, method) for job, part in split.parts], split)
        image = self.normalised(problem)
        score, work = self.restore(image, lam, problem), problem.workspace(problem.dtype)
        u, ku = (None if x is None else work.copy(x * image.scale) for x in (score.u, score.ku))
        energy, bound = score.energy * image.scale, score.bound * image.scale
        return score._replace(u=u, ku=ku, energy=energy, bound=bound)


def measure_series(model: str, frames: Sequence[Array], options: Mapping[str, Any]) -> object:
    """A job's measures of some time points, as the JSON value of its parameter `series`."""
    solves = [Continuation(frame, model, **options) for frame in frames]
    job = solves[0].model
    if not isinstance(job, Job):  # a plug-in has taken the name
        raise ValueError(f"{model} is no job")
    return json.loads(
        json.dumps(job.measure_series([each.image for each in solves]), default=float)
    )


def measured_times(count: int, values: int) -> list[int]:
    """The evenly spaced time points on which a series is measured, if each has so many values."""
    taken = min(count, _MEASURED_TIMES, _MEASURED_VALUES // values + 1)
    return [(2 * k + 1) * count // (2 * taken) for k in range(taken)]


def _channels(problem: Problem) -> list[Problem]:
    planes, axes = problem.with_holes(problem.f), "c" + problem.frame.spatial
    frame = Frame((1, *problem.shape[1:]), axes, problem.grid)
    parts = (planes[k : k + 1, ...] for k in range(problem.shape[0]))
    return [Problem(part, frame, problem.threads) for part in parts]


def _time_points(problem: Problem) -> list[Problem]:
    whole = Frame(problem.shape, "c" + problem.frame.spatial, problem.grid)
    parts = problem.xp.unstack(problem.with_holes(problem.f), axis=whole.axes.index("t"))
    if empty := [k for k, part in enumerate(parts) if np.isnan(to_host(part)).all()]:
        raise ValueError(f"time point {empty[0]} of f has no known pixel: leave it out")
    return [Problem(part, whole.at_one_time(), problem.threads) for part in parts]


def _of_series(recipes: list[str]) -> str:
    return (
        f"The {len(recipes)} time points were solved one by one. "
        f"In the middle one: {recipes[len(recipes) // 2]}"
    )


def _of_channels(recipes: list[str]) -> str:
    shown = recipes if len(recipes) <= _MOST_RECIPES else recipes[:1]
    each = (f"Channel {k}: {recipe}" for k, recipe in enumerate(shown))
    return " ".join(["The image was solved channel by channel.", *each])


def _joined(scores: Sequence[Score], split: _Split) -> Score:
    """The score of a whole image. Its gap is the largest of its parts'."""
    accounts = [score.account for score in scores if score.account]
    account = Account(
        split.describe([each.recipe for each in accounts]),
        sum(each.steps for each in accounts),
        float(np.fmax.reduce([each.gap for each in accounts])),
        all(each.converged for each in accounts),
    )
    u, ku = split.join([score.u for score in scores]), None
    if any(score.ku is not None for score in scores):
        ku = split.join([score.u if score.ku is None else score.ku for score in scores])
    bound = sum(score.bound for score in scores if score.energy)  # a constant part has none
    return Score(sum(score.energy for score in scores), u, bound, ku=ku, account=account)


def unchanged(f: Array, reason: str) -> Score:
    return Score(math.nan, f, account=Account(f"The image was left as it is, since {reason}."))


def run_job(job: type[Job], f: Array, strength: float, **options: Any) -> Result:
    """Run a job on an image, without scaling its integers."""
    number("strength", strength, 0)
    if is_batch(options.get("axes")):
        batch = Batch(f, options)
        return batch.joined(batch.map(functools.partial(run_job, job), strength))
    given = options.get("axes"), options.get("spacing")
    options["axes"], options["spacing"] = layout_of(f, options.get("channel_axis"), "f", *given)
    continuation = Continuation(unscaled(f, "f"), job, **options)
    result = continuation.solve(continuation.checked(strength))
    return dataclasses.replace(result, _labels=f) if is_labelled(f) else result

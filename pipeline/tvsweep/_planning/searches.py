"""Divides a run into the chains that are fixed and the searches that make chains as they go."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import tvsolve
from tvsweep._config import jobs
from tvsweep._config.jobs import Tree
from tvsweep._config.keys import Context, is_interpolation, is_parameter
from tvsweep._core.errors import InputError
from tvsweep._core.metadata import Label
from tvsweep._core.plan import Chain, Point, Search
from tvsweep._core.values import Interval, plain
from tvsweep._planning.chains import ChainMaker, Reading, distinct

_TRIALS = 30  # by default, which is enough for about three parameters
_DIGITS = 3  # of an interval's width, that a proposal keeps: more would only lengthen its name

Space = dict[str, Interval | tuple[Label, ...]]


def _defaults(model: Tree, method: str) -> dict[str, object]:
    """The default of each key that can be searched for a model and one of its methods."""
    info = tvsolve.model_info(model["name"])
    of_method = info.method_params.get(method, {}) | ({} if method == "auto" else {"step": None})
    return {f"model.{k}": v for k, v in info.params.items()} | {
        f"solver.{k}": v for k, v in of_method.items()
    }


def _alternatives(model: Tree) -> dict[str, tuple[object, ...]]:
    own = {f"model.{key}": values for key, values in model.items()}
    return own | {f"solver.{key}": values for key, values in model["solver"].items()}


def space_of(model: Tree, method: str, trials: int | None) -> Space:
    """The parameters to search. It is empty where all combinations fit in `trials`."""
    space: Space = {}
    given = _alternatives(model)
    for key, default in _defaults(model, method).items():
        first, *others = values = given.get(key, (None,))
        if isinstance(first, Interval):
            is_whole = type(default) is int and first.low % 1 == first.high % 1 == 0
            space[key] = replace(first, is_whole=first.is_whole or is_whole)
        elif others and all(isinstance(x, Label) and not is_interpolation(x) for x in values):
            space[key] = tuple(map(plain, values))
    is_listed = all(isinstance(values, tuple) for values in space.values())
    return {} if is_listed and size_of(space) <= (trials or math.inf) else space


def size_of(space: Mapping[str, Interval | tuple[Label, ...]]) -> float:
    """The number of points in a space."""
    return math.prod(map(_count_values, space.values()))


def _count_values(values: Interval | tuple[Label, ...]) -> float:
    if isinstance(values, tuple):
        return len(values)
    return values.high - values.low + 1 if values.is_whole else math.inf


def _count_trials(space: Space, trials: int | None) -> int:
    return int(min(trials or _TRIALS, size_of(space)))


def rounded(value: float, interval: Interval) -> float:
    """A value in an interval, without the digits that are too fine to matter."""
    width = interval.high - interval.low
    scale = min(width, value) if interval.is_log else width
    places = None if interval.is_whole else _DIGITS - math.ceil(math.log10(scale))
    inside = min(max(round(value, places), interval.low), interval.high)
    return int(inside) if interval.is_whole else float(inside)


def _start(values: Interval | tuple[Label, ...], default: object) -> Label:
    if isinstance(values, tuple):
        return values[values.index(default) if default in values else len(values) // 2]
    low, high = values.low, values.high
    if isinstance(default, int | float) and low <= default <= high:
        return rounded(default, values) if values.is_whole else default
    return rounded(math.sqrt(low * high) if values.is_log else (low + high) / 2, values)


def _at(model: Tree, point: Point) -> Tree:
    """A model's entry with these values. Intervals that are left are for other methods."""
    own = {key.partition(".")[2]: (x,) for key, x in point.items() if key.startswith("model.")}
    solver = {
        key: (None,) if isinstance(values[0], Interval) else values
        for key, values in model["solver"].items()
        if not (is_parameter(f"solver.{key}") and isinstance(values[0], Interval))
    }
    solver |= {key.partition(".")[2]: (x,) for key, x in point.items() if key.startswith("solver.")}
    return model | own | {"solver": solver}


def divided(tree: Tree, trials: int | None) -> Iterator[tuple[Tree, Space]]:
    """Each model's entry with its space. One that is searched is split by its methods."""
    for model in tree["model"]:
        spaces = {method: space_of(model, method, trials) for method in model["solver"]["method"]}
        if isinstance(step := model["solver"]["step"][0], Interval) and list(spaces) == ["auto"]:
            raise InputError(f"solver.step={step} needs a paper's method.\nAdd solver.method=NAME.")
        if not any(spaces.values()):
            yield _at(model, {}), {}
            continue
        for method, space in spaces.items():
            entry = model | {"solver": model["solver"] | {"method": (method,)}}
            yield entry if space else _at(entry, {}), space


def start_of(model: Tree, space: Space) -> dict[str, Label]:
    defaults = _defaults(model, model["solver"]["method"][0])
    return {key: _start(values, defaults[key]) for key, values in space.items()}


def count_jobs(tree: Tree, trials: int | None) -> Iterator[tuple[Tree, int]]:
    """Each model's entry, with the most jobs that it has for one image."""
    for model, space in divided(tree, trials):
        once = jobs.count(tree | {"model": _at(model, start_of(model, space))})
        yield model, once * _count_trials(space, trials)


def plan_run(
    maker: ChainMaker, readings: list[Reading], trials: int | None
) -> tuple[list[Chain], list[Search]]:
    """A run's fixed chains, and a search for each degradation of each model that asks for one."""
    tree, searches = maker.tree, list[Search]()
    entries = list(divided(tree, trials))
    fixed = tuple(model for model, space in entries if not space)
    chains = list(maker.chains(readings, tree | {"model": fixed}))
    alike = defaultdict(list)
    for reading in readings:
        alike[repr(reading.swept)].append(reading)
    searched = [(model, space) for model, space in entries if space]
    degrades = [each for branch in tree["degrade"] for each in jobs.expand(branch)]
    for (model, space), degrade, read in itertools.product(searched, degrades, alike.values()):
        branch = {key: x if key == "name" else (x,) for key, x in degrade.items()}
        part, start = tree | {"degrade": (branch,)}, start_of(model, space)
        make = partial(_trial_chains, maker, read, part, model)
        if first := make(start):
            _check_extremes(maker, read[:1], part, model, space)
            count, metric = _count_trials(space, trials), _metric(first, maker.context)
            searches.append(Search(space, start, count, make, first, metric))
    maker.check_none_idle()
    if searches and find_spec("optuna") is None:
        raise InputError(
            "A search needs the package optuna, which is not installed.\nRun: pip install optuna"
        )
    return chains, searches


def _trial_chains(
    maker: ChainMaker, readings: list[Reading], tree: Tree, model: Tree, point: Point
) -> tuple[Chain, ...]:
    return distinct(maker.chains(readings, tree | {"model": (_at(model, point),)}))


def _check_extremes(
    maker: ChainMaker, readings: list[Reading], tree: Tree, model: Tree, space: Space
) -> None:
    """Plan each end and each choice, so that a model refuses a bad one before any work."""
    start = start_of(model, space)
    for key, values in space.items():
        ends = values if isinstance(values, tuple) else (values.low, values.high)
        for end in ends:
            _trial_chains(maker, readings, tree, model, start | {key: end})


def _metric(chains: tuple[Chain, ...], context: Context) -> str:
    """The metric of `select=best`, or else the first that the summary would show."""
    rule, images = chains[0].rule, {chain.image.name: chain.image for chain in chains}.values()
    if rule.name == "best":
        return str(rule.metric)
    own, has_reference = context.metrics, context.has_stored_reference
    if chains[0].degradation.name != "none" or any(
        image.reference or has_reference(image.name, image.digest) for image in images
    ):
        return "psnr"
    if not chains[0].tile and chains[0].image.load().cartoon is not None:
        return "cartoon_rmse"
    if own or rule.name == "sure":
        return next(iter(own), "sure")
    raise InputError(
        "A search needs a score, and these images have no clean partners.\n"
        "Give --reference, add a degradation such as degrade=gaussian, or use select=sure."
    )

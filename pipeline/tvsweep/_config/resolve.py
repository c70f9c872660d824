"""Stacking layers into the settings of each run. From the bottom up they are `conf/config.yaml`,
the experiment, the user's file and the command line; a run lies just above the file that lists
it, and an option's own settings just above the layer that chose it.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import tvsolve
from tvsweep._cluster.schema import check_cluster
from tvsweep._config import groups, layers
from tvsweep._config.keys import Context, normal_key
from tvsweep._config.layers import Layer
from tvsweep._config.overrides import split_override
from tvsweep._config.schema import Limits, key_types
from tvsweep._config.sources import Source, expand, parse_sources
from tvsweep._errors import InputError, nearest
from tvsweep._track.schema import TrackingConfig

Values = dict[str, tuple[Any, ...]]  # the alternatives of each key of one section
Stack = list[Layer]
_RANGE_KEYS = ("start", "stop", "num")


@dataclass(frozen=True)
class Option:
    """One option of a group, with its settings."""

    name: str
    values: Values


@dataclass(frozen=True)
class ModelSweep:
    """One model, with all that may be set for each model."""

    name: str
    params: Values  # only those that were set
    lam: Values
    solver: Values
    rules: list[Option]


@dataclass(frozen=True)
class Run:
    """Every combination of these is a chain."""

    sources: list[Source]
    image: Values
    degradations: list[Option]
    seeds: tuple[int, ...]
    models: list[ModelSweep]


@dataclass(frozen=True)
class Settings:
    """A whole config, resolved."""

    runs: list[Run]
    arrays: Any
    cluster: dict[str, Any]
    tracking: dict[str, Any]
    limits: Limits


def combinations(values: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    """Each way to take one alternative of every key."""
    return (dict(zip(values, taken, strict=True)) for taken in itertools.product(*values.values()))


def count_combinations(values: Mapping[str, Sequence[Any]]) -> int:
    return math.prod(map(len, values.values()))


def section_of(stack: Stack, section: str) -> Values:
    """The values of one section's keys, each from the highest layer that sets it."""
    values: Values = {}
    for layer in stack:
        own = {
            key.partition(".")[2]: value
            for key, value in layer.settings.items()
            if key.partition(".")[0] == section
        }
        if section == "lam":
            is_range = any(key in own for key in _RANGE_KEYS)
            if is_range and "values" in own:
                raise InputError("Give lam.values, or lam.start, lam.stop and lam.num: not both.")
            for key in ("values",) if is_range else _RANGE_KEYS if "values" in own else ():
                values.pop(key, None)
        values |= own
    return values


def single_values(stack: Stack, section: str) -> dict[str, Any]:
    """Like section_of, for a section that is not swept."""
    return {key: values[0] for key, values in section_of(stack, section).items()}


def command_context(overrides: Sequence[str], warnings: list[str]) -> Context:
    """The context of a command line, whose limits govern the reading of everything else."""
    context = Context(Path.cwd(), Limits(), warnings)
    own = [o for o in overrides if normal_key(split_override(o)[0]).startswith("limits")]
    limits = single_values([layers.from_overrides(own, context)], "limits")
    return replace(context, limits=Limits(**limits))


def resolve(images: Any, overrides: Sequence[str], config: Any, warnings: list[str]) -> Settings:
    """Check a command line and a config against the schemas, and merge them."""
    context = command_context(overrides, warnings)
    command = layers.from_overrides(overrides, context)
    command.sources = parse_sources(images, context) or None
    if isinstance(config, str | os.PathLike):
        file = layers.from_file(Path(config), context)
    else:
        file = layers.from_mapping({} if config is None else config, context)
    named = command.choices.get("experiment") or file.choices.get("experiment") or []
    experiments = [_experiment(name, context) for name, _ in named] or [Layer()]
    root, resolver = _root(context), _Resolver(warnings)
    runs = [
        resolver.run(stack)
        for experiment in experiments
        for stack in _run_stacks([root, experiment, file, command])
    ]
    whole = [root, *experiments, file, command]
    cluster, tracking = (resolver.options(whole, group)[0] for group in ("cluster", "tracking"))
    resolver.check_all_used()
    return Settings(
        runs,
        single_values(whole, "store")["arrays"],
        asdict(check_cluster(next(combinations(cluster.values)))),
        asdict(TrackingConfig(**next(combinations(tracking.values)))),
        Limits(**single_values(whole, "limits")),
    )


def _root(context: Context) -> Layer:
    config, chosen = groups.root_config()
    return layers.from_mapping(
        {key: chosen[key] if key in groups.GROUPS else value for key, value in config.items()},
        context,
    )


def _experiment(name: str, context: Context) -> Layer:
    path = groups.conf_folder() / "experiment" / f"{name}.yaml"
    return layers.from_file(path, replace(context, limits=Limits()))


def _run_stacks(stack: Stack) -> list[Stack]:
    """One stack for each run of the highest layer that lists runs."""
    for level in reversed(range(len(stack))):
        if stack[level].runs:
            return [[*stack[: level + 1], run, *stack[level + 1 :]] for run in stack[level].runs]
    return [stack]


def _keys_taken(group: str, name: str) -> set[str]:
    if group == "model":
        return set(tvsolve.model_info(name).params)
    if group in ("cluster", "tracking"):
        return {key.partition(".")[2] for key in key_types() if key.startswith(f"{group}.")}
    return set(groups.option_defaults(group, name))


class _Resolver:
    """Resolves stacks, and notices settings that nothing takes."""

    def __init__(self, warnings: list[str]) -> None:
        self.warnings = warnings
        self.offered: dict[tuple[Layer, str], list[str]] = {}  # to which options
        self.used: set[tuple[Layer, str]] = set()

    def run(self, stack: Stack) -> Run:
        inputs = next((layer.sources for layer in reversed(stack) if layer.sources), None)
        models = [self._model(name, own) for name, own in self._chosen(stack, "model")]
        degradations = self.options(stack, "degrade")
        return Run(
            expand(inputs or [], self.warnings),
            section_of(stack, "image"),
            degradations,
            section_of(stack, "seed")[""],
            models,
        )

    def options(self, stack: Stack, group: str) -> list[Option]:
        found = []
        for name, own in self._chosen(stack, group):
            defaults = layers.from_mapping(
                {f"{group}.{k}": v for k, v in groups.option_defaults(group, name).items()},
                Context(groups.conf_folder(), Limits()),
            )
            found.append(Option(name, section_of([defaults], group) | self._own(own, group, name)))
        return found

    def check_all_used(self) -> None:
        for (layer, key), names in self.offered.items():
            if (layer, key) not in self.used:
                raise _not_taken(key, list(dict.fromkeys(names)))

    def _model(self, name: str, stack: Stack) -> ModelSweep:
        scoped: Stack = []
        for layer in stack:
            scoped += [layer, layer.scoped[name]] if name in layer.scoped else [layer]
            for model in layer.scoped:
                self._offer(layer, f"model.{model}.*", name, model == name)
        return ModelSweep(
            name,
            self._own(scoped, "model", name),
            section_of(scoped, "lam"),
            section_of(scoped, "solver"),
            self.options(scoped, "select"),
        )

    def _chosen(self, stack: Stack, group: str) -> Iterator[tuple[str, Stack]]:
        """Each option of the highest choice, with the stack that holds its own settings.

        An option that is only named keeps the settings that a lower layer gave it.
        """
        levels = [level for level, layer in enumerate(stack) if group in layer.choices]
        for name, own in stack[levels[-1]].choices[group]:
            entries = [(levels[-1], own)]
            for level in reversed(levels[:-1]):
                if all(entry.is_empty() for _, entry in entries):
                    lower = stack[level].choices[group]
                    entries = [(level, entry) for n, entry in lower if n == name] or entries
            for level, entry in entries:
                yield name, [*stack[: level + 1], entry, *stack[level + 1 :]]

    def _own(self, stack: Stack, group: str, name: str) -> Values:
        """The group's settings that this option takes."""
        taken = _keys_taken(group, name)
        for layer in stack:
            for key in layer.settings:
                section, _, short = key.partition(".")
                if section == group:
                    # A key is no mistake if its own layer chose an option that takes it.
                    meant = (n for n, _ in layer.choices.get(group, []))
                    fits = short in taken or any(short in _keys_taken(group, n) for n in meant)
                    self._offer(layer, key, name, fits)
        return {key: values for key, values in section_of(stack, group).items() if key in taken}

    def _offer(self, layer: Layer, key: str, name: str, fits: bool) -> None:
        self.offered.setdefault((layer, key), []).append(name)
        if fits:
            self.used.add((layer, key))


def _not_taken(key: str, names: list[str]) -> InputError:
    group, _, short = key.partition(".")
    problem = f"{key} does not apply to {group}={','.join(names)}."
    if short.endswith(".*"):
        return InputError(f"{problem}\nAdd {short[:-2]} to the models.")
    own = sorted({taken for name in names for taken in _keys_taken(group, name)})
    if match := nearest(short, own, 0.75):
        return InputError(f"{problem}\nDid you mean {group}.{match}?")
    takers = [name for name in groups.options(group) if short in _keys_taken(group, name)]
    advice = f"It is for {group}={' or '.join(takers)}"
    return InputError(f"{problem}\n{advice}" + (f"; here use {', '.join(own)}." if own else "."))

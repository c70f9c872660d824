"""Stacking layers into the settings of each run. From the bottom up they are the defaults, the
experiment, the user's file and the command line; a run lies just above the file that lists it,
and an option's own settings just above the layer that chose it.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import tvsolve
from tvsweep._config import groups, layers
from tvsweep._config.jobs import Tree, expand
from tvsweep._config.keys import Context, is_interpolation, is_parameter, normal_key
from tvsweep._config.layers import Layer
from tvsweep._config.overrides import split_override
from tvsweep._config.schema import Limits, key_types
from tvsweep._config.sources import Source, parse_sources
from tvsweep._config.sources import expand as look_up
from tvsweep._core.errors import InputError, nearest
from tvsweep._core.metadata import CONSTRAINTS
from tvsweep._core.settings import TrackingConfig, TuneConfig, check_cluster

Stack = list[Layer]  # the first holds the defaults


@dataclass(frozen=True)
class Run:
    """The sources of one run, their `image` settings, and the `tree` of jobs to do on each."""

    sources: list[Source]
    image: Tree
    tree: Tree


@dataclass(frozen=True)
class Settings:
    """A whole config, resolved."""

    runs: list[Run]
    references: list[Source]
    store: dict[str, Any]
    cluster: dict[str, Any]
    tracking: dict[str, object]
    limits: Limits
    plugins: tuple[str, ...]
    tune: TuneConfig


def command_layer(overrides: Sequence[str], context: Context) -> tuple[Layer, Context]:
    """A command line, with the context in which its limits govern the reading of all else."""
    own = [o for o in overrides if normal_key(split_override(o)[0]).startswith("limits")]
    limits = _single(section_of([layers.from_overrides(own, context)], "limits"))
    context = replace(context, limits=Limits(**limits))
    return layers.from_overrides(overrides, context), context


def image_settings(overrides: Sequence[str]) -> dict[str, object]:
    """The `image.*` keys that a command line sets."""
    return _single(section_of([command_layer(overrides, Context())[0]], "image"))


def resolve(
    files: Tree,
    overrides: Sequence[str],
    config: object,
    context: Context,
    *,
    without_hydra: bool = False,
) -> Settings:
    """Check a command line and a config against the schemas, and merge them.

    `files` has the `images` and the `references` that were given beside the overrides.
    """
    command, context = command_layer(overrides, context)
    command.files = {key: parse_sources(given, context) for key, given in files.items()}
    if isinstance(config, str | os.PathLike):
        file = layers.from_file(Path(config), context)
    else:
        file = layers.from_mapping({} if config is None else config, context)
    experiments = [
        layers.from_file(groups.option_file("experiment", name), replace(context, limits=Limits()))
        for name, _ in (file.choices | command.choices).get("experiment", [])
    ]
    defaults = groups.plain_root_config() if without_hydra else groups.root_config()
    root, resolver = layers.from_mapping(defaults, context), Resolver(context.warnings)
    runs = [
        resolver.run(stack)
        for experiment in experiments or [Layer()]
        for stack in _run_stacks([root, experiment, file, command])
    ]
    whole = [root, *experiments, file, command]
    cluster, tracking = resolver.cluster(whole), next(resolver.options(whole, "tracking"))[1]
    resolver.check_all_used()
    return Settings(
        runs,
        resolver.files(whole, "references"),
        _single(section_of(whole, "store")),
        cluster,
        asdict(TrackingConfig(**_single(tracking))),
        Limits(**_single(section_of(whole, "limits"))),
        context.plugins,
        TuneConfig(**{key: values[0] for key, values in section_of(whole, "tune").items()}),
    )


def section_of(stack: Stack, section: str) -> Tree:
    """The values of one section's keys, each from the highest layer that sets it."""
    values: Tree = {}
    for layer in stack:
        values = {key: value for key, value in values.items() if not layer.displaces(key)}
        values = (stack[0].settings if layer.deleted else {}) | values | layer.settings
    return {k.partition(".")[2]: v for k, v in values.items() if k.partition(".")[0] == section}


def _single(section: Tree) -> dict[str, Any]:
    return expand(section)[0]


def _run_stacks(stack: Stack) -> list[Stack]:
    """The stacks of layers, one for each run of the highest layer that lists runs."""
    for level in reversed(range(len(stack))):
        if stack[level].runs:
            return [[*stack[: level + 1], run, *stack[level + 1 :]] for run in stack[level].runs]
    return [stack]


class Resolver:
    """Resolves stacks, and notices settings that nothing takes."""

    def __init__(self, warnings: list[str]) -> None:
        self.warnings = warnings
        # For each setting, the options that it was offered to, and whether each took it.
        self.offers: dict[tuple[Layer, str], dict[str, bool]] = {}

    def run(self, stack: Stack) -> Run:
        models = tuple(self._model(*option) for option in self.options(stack, "model"))
        tree = {"degrade": self._named(stack, "degrade"), "model": models}
        tree["seed"] = section_of(stack, "seed")[""]
        return Run(self.files(stack, "images"), section_of(stack, "image"), tree)

    def cluster(self, stack: Stack) -> dict[str, object]:
        return asdict(check_cluster(_single(next(self.options(stack, "cluster"))[1])))

    def files(self, stack: Stack, key: str) -> list[Source]:
        """The images or the references of the highest layer that names or deletes them."""
        named = [layer for layer in stack if layer.files.get(key) or key in layer.deleted]
        return look_up(named[-1].files.get(key, []), self.warnings) if named else []

    def options(self, stack: Stack, group: str) -> Iterator[tuple[str, Tree, Stack]]:
        """The chosen options, each with the group's settings that it takes, and its own stack."""
        for name, entered in _chosen(stack, group):
            defaults = Layer(stack[0].settings | _option_layer(group, name).settings)
            own, taken = [replace(defaults, choices=stack[0].choices)], _keys_taken(group, name)
            for layer in entered[1:]:
                scoped = layer.scoped if group == "model" else {}
                own += [layer, scoped[name]] if name in scoped else [layer]
                for model in scoped:
                    self.offers.setdefault((layer, f"model.{model}.*"), {})[name] = model == name
            for layer in own[1:]:
                # A key is no mistake if its own layer chose an option that takes it.
                meant = (_keys_taken(group, other) for other, _ in layer.choices.get(group, []))
                fitting = taken.union(*meant)
                for key in section_of([layer], group):
                    self.offers.setdefault((layer, f"{group}.{key}"), {})[name] = key in fitting
            yield name, {k: v for k, v in section_of(own, group).items() if k in taken}, own

    def check_all_used(self) -> None:
        for (_, key), takers in self.offers.items():
            if not any(takers.values()):
                raise _not_taken(key, list(takers))

    def _named(self, stack: Stack, group: str) -> tuple[Tree, ...]:
        return tuple({"name": name} | values for name, values, _ in self.options(stack, group))

    def _model(self, name: str, params: Tree, stack: Stack) -> Tree:
        lam = section_of(stack, "lam")
        if "values" in lam and len(lam) > 2:
            raise InputError("Give lam.values, or lam.start, lam.stop and lam.num: not both.")
        constraints = {key: section_of(stack, key).get("", (None,)) for key in CONSTRAINTS}
        solver, declared = section_of(stack, "solver"), tvsolve.model_info(name).method_params
        linked = any(map(is_interpolation, solver["method"]))
        taken = {key for m in declared if linked or m in solver["method"] for key in declared[m]}
        for layer in stack:
            for key in filter(is_parameter, layer.settings):
                if key.startswith("solver."):
                    self.offers.setdefault((layer, key), {})[name] = key.split(".")[1] in taken
        solver = {k: v for k, v in solver.items() if k in taken or f"solver.{k}" in key_types()}
        return {
            "name": name,
            **params,
            "lam": {key: list(values) for key, values in lam.items()},  # all make one grid
            "solver": solver,
            "select": self._named(stack, "select"),
        } | {key: values for key, values in constraints.items() if any(values)}


def _chosen(stack: Stack, group: str) -> Iterator[tuple[str, Stack]]:
    """The options of the highest choice, each with the stack that holds its own settings.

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


def _option_layer(group: str, name: str) -> Layer:
    settings = {f"{group}.{key}": v for key, v in groups.option_defaults(group, name).items()}
    return layers.from_mapping(settings, Context(groups.conf_folder()))


def _keys_taken(group: str, name: str) -> set[str]:
    if group == "model":
        return set(tvsolve.model_info(name).params)
    if group in ("cluster", "tracking"):
        return {key.partition(".")[2] for key in key_types() if key.startswith(f"{group}.")}
    return set(groups.option_defaults(group, name))


def _not_taken(key: str, names: list[str]) -> InputError:
    group, _, short = key.partition(".")
    if group == "solver":
        takers = [
            f"model={info.name} solver.method={method}"
            for info in tvsolve.models().values()
            for method, params in info.method_params.items()
            if short in params
        ]
        return InputError(f"No chosen method takes {key}.\nIt is for {' or '.join(takers)}.")
    problem = f"{key} does not apply to {group}={','.join(names)}."
    if short.endswith(".*"):
        return InputError(f"{problem}\nAdd {short[:-2]} to the models.")
    own = sorted({taken for name in names for taken in _keys_taken(group, name)})
    if match := nearest(short, own, 0.75):
        return InputError(f"{problem}\nDid you mean {group}.{match}?")
    takers = [name for name in groups.options(group) if short in _keys_taken(group, name)]
    advice = f"It is for {group}={' or '.join(takers)}"
    return InputError(f"{problem}\n{advice}" + (f"; here use {', '.join(own)}." if own else "."))

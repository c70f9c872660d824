"""Turns settings into a plan, with everything checked before any work starts."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import yaml

import tvsolve
from tvsweep._config import jobs
from tvsweep._config.keys import AUTO, Context
from tvsweep._config.resolve import Settings, resolve
from tvsweep._config.resolved_yaml import resolved_yaml
from tvsweep._config.schema import Limits
from tvsweep._core.errors import InputError, UnknownNameError, one_line
from tvsweep._core.metadata import SweepMetadata, image_key, is_test_image
from tvsweep._core.plan import Chain, Plan, Search
from tvsweep._core.settings import TuneConfig
from tvsweep._core.text import printable
from tvsweep._io.prepare import Options
from tvsweep._planning import capacity
from tvsweep._planning.catalogue import read_images
from tvsweep._planning.chains import ChainMaker, Reading, distinct, tile_sides
from tvsweep._planning.searches import count_jobs, plan_run
from tvsweep._planning.solves import grid_size

if TYPE_CHECKING:
    from tvsweep._config.plugins import Paths


def make_plan(
    images: object = None,
    overrides: Iterable[str] = (),
    config: str | os.PathLike[str] | Mapping[str, object] | None = None,
    *,
    references: object = None,
    metrics: Mapping[str, object] | None = None,
    plugins: Any = (),
    faults: dict[str, InputError] | None = None,
    without_hydra: bool = False,
    out: str | os.PathLike[str] | None = None,
) -> Plan:
    """The plan of a sweep, or an InputError.

    `images` are paths, folders, globs, sample names or arrays, or a mapping of names to these;
    they replace any that the config names, and so do `references`. `config` is a YAML file, or its
    content. The files of `plugins` are run first, since the settings may name what they register.
    With `faults`, an image that is bad or too large is put there by its name, and the plan is that
    of the others. `without_hydra` saves the time of Hydra's import. The references and the test
    images that a sweep in `out` already holds count as given.
    """
    from tvsweep._config.plugins import (  # `decompose` is spared the import
        load_plugins,
        user_metrics,
    )

    loaded = load_plugins(plugins or ())
    own, stored = user_metrics(metrics, loaded), cache(lambda: _stored_sweep(out))
    context = Context(
        plugins=tuple(plugin.name for plugin in loaded),
        metrics={m.name: m.better for m in own},
        has_stored_reference=lambda *image: image_key(*image) in stored().references,
    )
    words = [overrides] if isinstance(overrides, str) else list(overrides or ())
    files = {"images": images, "references": references}
    settings = resolve(files, words, config, context, without_hydra=without_hydra)
    runs, limits, warnings = settings.runs, settings.limits, context.warnings
    if not all(run.sources for run in runs):
        raise InputError(
            "No images were given.\n"
            "Name files, folders or samples, as in `tvsweep run camera`, or try experiment=demo."
        )
    # Before any image is read, and again once pages are counted.
    _check_solves(
        settings, [sum(jobs.count(r.image | s.settings) for s in r.sources) for r in runs]
    )
    readings = _read(settings, warnings, faults)
    _check_solves(settings, map(len, readings))
    makers = [ChainMaker(run.tree, replace(context, limits=limits)) for run in runs]
    parts = [plan_run(*run, settings.tune.trials) for run in zip(makers, readings, strict=True)]
    chains = distinct(chain for fixed, _ in parts for chain in fixed)
    searches = tuple(search for _, own in parts for search in own)
    of_trials = tuple(chain for search in searches for chain in search.first)
    skipped = tuple(dict.fromkeys(skip for maker in makers for skip in maker.skipped))
    if not (chains or searches or faults):
        reasons = [f"{s.image}, {s.model}: {s.reason}" for s in skipped]
        raise InputError(reasons[0] if reasons else "No images were found.")
    if settings.cluster["kind"] in capacity.ON_THIS_MACHINE:
        chains = _fitting(chains, limits, faults)
        _fitting(of_trials, limits, None)
    if settings.cluster["device"] == "gpu" and any(c.degradation.plain for c in chains + of_trials):
        warnings.append("Measurements are inverted on the workers' CPUs, and not on their GPUs.")
    metric_code = {metric.name: metric.code() for metric in own}
    code = [*metric_code.values(), *(c for maker in makers for c in maker.code.values() if c)]
    searched = [key for search in searches for key in search.space]
    swept = tuple(dict.fromkeys([*_swept(chains + of_trials), *searched]))
    if settings.tune.trials and not any(key.startswith(("model.", "solver.")) for key in swept):
        warnings.append("tune.trials has nothing to search. Add 'model.PARAM=interval(LOW,HIGH)'.")
    tune = _checked_tune(settings.tune, chains + of_trials, searches, stored().test_images)
    return Plan(
        chains=chains,
        skipped=skipped,
        swept=swept,
        arrays=settings.store["arrays"],
        packed=settings.store["packed"],
        cluster=settings.cluster,
        tracking=settings.tracking,
        config_yaml=resolved_yaml(settings),
        warnings=tuple(dict.fromkeys(warnings)),
        limits=asdict(limits),
        metrics=own,
        plugins=loaded,
        metric_digests={name: each.digest for name, each in metric_code.items()},
        depends={path: digest for each in code for path, digest in each.files.items()},
        own_modules=frozenset(module for each in code for module in each.modules),
        searches=searches,
        tune=tune,
    )


def _stored_sweep(out: str | os.PathLike[str] | None) -> SweepMetadata:
    if out is not None:
        from tvsweep._store import Store

        with suppress(InputError, OSError):  # there may be no sweep yet
            return Store.open(out).metadata
    return SweepMetadata(format_version=1, sweep_id="")


def _checked_tune(
    tune: TuneConfig, chains: Sequence[Chain], searches: Sequence[Search], stored: Sequence[str]
) -> TuneConfig:
    """The `tune` section. Without test images of its own, it has those of the stored sweep."""
    images = {chain.image.name: chain.image.provenance for chain in chains}
    for glob in tune.test or ():
        if not any(is_test_image([glob], *image) for image in images.items()):
            raise InputError(
                f"tune.test={glob} matches no image.\nThey are {one_line(', '.join(images), 200)}."
            )
    test = tuple(stored) if tune.test is None else tune.test
    for search in searches:
        if all(is_test_image(test, c.image.name, c.image.provenance) for c in search.first):
            raise InputError(
                f"tune.test={','.join(test)} leaves no image to tune {search.first[0].model} on.\n"
                "Let it match fewer, or give more images."
            )
    return replace(tune, test=test)


@contextmanager
def naming_plugins(out: str | os.PathLike[str]) -> Iterator[None]:
    """Add to an error about an unknown name the plug-in that the sweep in `out` had it from."""
    try:
        yield
    except UnknownNameError as error:
        from tvsweep._store import Store

        unknown = error if error.name else error.__context__  # a config's name was put in front
        assert isinstance(unknown, UnknownNameError)
        file = None
        with suppress(InputError, OSError):  # there may be no sweep yet
            file = Store.open(out).metadata.plugin_of(unknown.kind, unknown.name)
        if file is None:
            raise
        file = one_line(printable(file), 100)
        raise InputError(
            f"{unknown.name} came from the plug-in {file}, and a store never loads code.\n"
            f"Add --plugin {file}."
        ) from None


def _check_solves(settings: Settings, image_counts: Iterable[int]) -> None:
    total, limits = 0, settings.limits
    for run, images in zip(settings.runs, image_counts, strict=True):
        for model, count in count_jobs(run.tree, settings.tune.trials):
            default = len(tvsolve.model_info(model["name"]).default_lams())
            lams = grid_size(model["lam"], default, limits.values)
            total += images * count * lams
    if total > limits.solves:
        raise InputError(
            f"The plan has {total:,} solves, over the limit of {limits.solves:,}.\n"
            f"Sweep less, or raise it with limits.solves={total}."
        )


def _fitting(
    chains: tuple[Chain, ...], limits: Limits, faults: dict[str, InputError] | None
) -> tuple[Chain, ...]:
    """The chains whose solves this machine's memory can hold."""
    kinds = {(c.image.geometry, c.model, c.tile): c for c in chains[::-1]}
    for chain in kinds.values() if faults is None else chains:
        try:
            capacity.check_memory(chain, limits)
        except InputError as error:
            if faults is None:
                raise
            faults.setdefault(chain.image.source_name, error)
    return tuple(c for c in chains if c.image.source_name not in faults) if faults else chains


def _read(
    settings: Settings, warnings: list[str], faults: dict[str, InputError] | None
) -> list[list[Reading]]:
    """The images of each run."""
    wanted = [
        (number, source, values)
        for number, run in enumerate(settings.runs)
        for source in run.sources
        for values in jobs.expand(run.image | source.settings)
    ]
    requests = [(source, Options(**values)) for _, source, values in wanted]
    tiled = any(any(tile_sides(run.tree)) for run in settings.runs)
    trees, limits = [run.tree for run in settings.runs], settings.limits
    check = None if tiled else capacity.HeaderCheck.of(trees, limits, settings.cluster["kind"])
    found = read_images(
        requests, limits.pixels, warnings, settings.references, tiled, faults, check
    )
    by_run: list[list[Reading]] = [[] for _ in settings.runs]
    for (number, _, values), pages in zip(wanted, found, strict=True):
        swept = {k: v for k, v in values.items() if len(settings.runs[number].image[k]) > 1}
        by_run[number] += [Reading(image, values, swept) for image in pages]
    return by_run


def _swept(chains: Iterable[Chain]) -> tuple[str, ...]:
    """Keys that take several values; a model's parameter must do so within one model."""
    seen: dict[tuple[str, ...], set[object]] = defaultdict(set)
    for chain in chains:
        for key, value in chain.labels.items():
            if chain.typed.get(key) != AUTO:  # it follows the image, and was not swept
                seen[key, chain.model if key.startswith("model.") else ""].add(value)
    return tuple(dict.fromkeys(key for (key, _), values in seen.items() if len(values) > 1))


def plan_from_store(
    sweep: SweepMetadata, sections: Collection[str], overrides: Sequence[str], plugins: Paths
) -> Plan:
    """A plan with no chains, but with plug-ins, and these sections of a sweep's latest config."""
    from tvsweep._config.plugins import load_plugins, user_metrics

    for word in overrides:
        if not word.lstrip("+").startswith(("cluster", "tracking")) or "=" not in word:
            raise InputError(f"{word} does not apply here.\nOnly cluster and tracking may be set.")
    config = {k: v for k, v in (yaml.safe_load(sweep.config or "") or {}).items() if k in sections}
    if any(word.startswith("cluster=") for word in overrides):
        config.pop("cluster", None)
    settings = resolve({}, overrides, config, Context(), without_hydra=True)
    metrics = user_metrics(None, loaded := load_plugins(plugins))
    return Plan(
        (),
        (),
        (),
        "all",
        settings.cluster,
        settings.tracking,
        "",
        (),
        metrics=metrics,
        plugins=loaded,
        metric_digests={metric.name: metric.code().digest for metric in metrics},
    )

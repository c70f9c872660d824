"""Expanding resolved settings into chains, with everything checked before any work starts."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import tvsolve
from tvsweep._config import capacity, grids, groups, solves
from tvsweep._config.catalogue import read_images
from tvsweep._config.identity import distinct, fingerprint
from tvsweep._config.matrices import MatrixValue
from tvsweep._config.resolve import (
    ModelSweep,
    Run,
    Settings,
    combinations,
    count_combinations,
    resolve,
)
from tvsweep._config.resolved_yaml import resolved_yaml
from tvsweep._config.schema import Limits
from tvsweep._config.solves import Refusal
from tvsweep._errors import InputError
from tvsweep._images.prepare import Options
from tvsweep._plan import Chain, Degradation, Image, Plan, Skipped

Labels = dict[str, Any]


def make_plan(
    images: Any = None,
    overrides: Iterable[str] = (),
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
) -> Plan:
    """The plan of a sweep, or an InputError.

    `images` are paths, folders, globs, sample names or arrays, or a mapping of names to these;
    they replace any that the config names. `config` is a YAML file, or its content.
    """
    warnings: list[str] = []
    words = [overrides] if isinstance(overrides, str) else list(overrides or ())
    settings = resolve(images, words, config, warnings)
    if not all(run.sources for run in settings.runs):
        raise InputError(
            "No images were given.\n"
            "Name files, folders or samples, as in `tvsweep run camera`, or try experiment=demo."
        )
    # Before any image is read, and again once pages are counted.
    counts = [
        sum(count_combinations(run.image | source.settings) for source in run.sources)
        for run in settings.runs
    ]
    _check_solves(settings, counts)
    images_by_run = _images(settings, warnings)
    _check_solves(settings, [len(found) for found in images_by_run])
    expander = _Expander(settings.limits, warnings)
    chains = distinct(
        chain
        for run, found in zip(settings.runs, images_by_run, strict=True)
        for chain in expander.chains(run, found)
    )
    if not chains:
        reasons = [f"{s.image}, {s.model}: {s.reason}" for s in expander.skipped]
        raise InputError(reasons[0] if reasons else "No images were found.")
    if settings.cluster["kind"] in ("local", "threads", "cuda"):
        for chain in chains:
            capacity.check_memory(chain.image.name, chain.image.shape, chain.model, settings.limits)
    return Plan(
        chains=chains,
        skipped=tuple(expander.skipped),
        swept=_swept(chains),
        arrays=settings.arrays,
        cluster=settings.cluster,
        tracking=settings.tracking,
        config_yaml=resolved_yaml(settings),
        warnings=tuple(dict.fromkeys(warnings)),
        limits=asdict(settings.limits),
    )


def _check_solves(settings: Settings, image_counts: list[int]) -> None:
    total = 0
    for run, images in zip(settings.runs, image_counts, strict=True):
        inputs = images * len(run.seeds)
        inputs *= sum(count_combinations(option.values) for option in run.degradations)
        for model in run.models:
            chains = count_combinations(model.params) * count_combinations(model.solver)
            chains *= sum(count_combinations(rule.values) for rule in model.rules)
            grid = grids.user_grid(model.lam, _default_grid(model.name, {}), settings.limits.values)
            total += inputs * chains * len(grid)
    if total > settings.limits.solves:
        raise InputError(
            f"The plan has {total:,} solves, over the limit of {settings.limits.solves:,}.\n"
            f"Sweep less, or raise it with limits.solves={total}."
        )


def _images(settings: Settings, warnings: list[str]) -> list[list[tuple[Image, Labels]]]:
    wanted = [
        (number, source, values)
        for number, run in enumerate(settings.runs)
        for source in run.sources
        for values in combinations(run.image | source.settings)
    ]
    requests = [(source, Options(**values)) for _, source, values in wanted]
    by_run: list[list[tuple[Image, Labels]]] = [[] for _ in settings.runs]
    for (number, _, values), pages in zip(
        wanted, read_images(requests, settings.limits.pixels, warnings), strict=True
    ):
        swept = {k: v for k, v in values.items() if len(settings.runs[number].image.get(k, ())) > 1}
        by_run[number] += [(image, _labels("image", swept)) for image in pages]
    return by_run


def _default_grid(model: str, params: Mapping[str, Any]) -> tuple[float, ...]:
    """The grid in the model's file, which holds at default parameters; else the registry's."""
    info = tvsolve.model_info(model)
    stated = groups.option_defaults("model", model).get("lam")
    if stated and not solves.changed_parameters(model, params):
        return tuple(grids.spaced(**stated))
    return tuple(float(f"{lam:.12g}") for lam in info.default_lams(**params))


def _labels(section: str, values: Mapping[str, Any]) -> Labels:
    def scalar(value: Any) -> Any:
        if isinstance(value, MatrixValue):
            return value.label
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    return {f"{section}.{key}": scalar(value) for key, value in values.items()}


def _swept(chains: Iterable[Chain]) -> tuple[str, ...]:
    """Keys that take several values; a model's parameter must do so within one model."""
    seen: dict[tuple[str, str], set[Any]] = defaultdict(set)
    for chain in chains:
        for key, value in chain.labels.items():
            seen[key, chain.model if key.startswith("model.") else ""].add(value)
    return tuple(dict.fromkeys(key for (key, _), values in seen.items() if len(values) > 1))


@dataclass(frozen=True)
class _Solve:
    """What a chain does to its input."""

    model: str
    params: dict[str, Any]
    solver: dict[str, Any]
    lams: tuple[float, ...]
    labels: Labels
    digest: str


class _Expander:
    def __init__(self, limits: Limits, warnings: list[str]) -> None:
        self.limits, self.warnings = limits, warnings
        self.skipped: dict[Skipped, None] = {}

    def chains(self, run: Run, images: list[tuple[Image, Labels]]) -> Iterator[Chain]:
        # Models are checked once for each shape and kernel, not for each image.
        checked: dict[Any, list[_Solve | Refusal]] = {}
        methods = _MethodTally()
        for image, image_labels in images:
            for degradation, kernel, labels in _degradations(run):
                digest = fingerprint([image.digest, degradation.name, degradation.params])
                for number, model in enumerate(run.models):
                    key = (number, image.shape, kernel)
                    if key not in checked:
                        checked[key] = list(self._solves(model, image.shape, kernel, methods))
                    for solve in checked[key]:
                        if isinstance(solve, Refusal):
                            self.skipped[Skipped(image.name, model.name, solve.reason)] = None
                            continue
                        for seed, select in self._selections(run, model, degradation):
                            yield Chain(
                                identity=fingerprint([digest, seed, solve.digest]),
                                image=image,
                                degradation=degradation,
                                seed=seed,
                                model=model.name,
                                params=solve.params,
                                lams=solve.lams,
                                labels=image_labels | labels | solve.labels | select.pop("labels"),
                                **solve.solver,
                                **select,
                            )
        methods.check()

    def _solves(
        self,
        model: ModelSweep,
        shape: tuple[int, ...],
        kernel: MatrixValue | None,
        tally: _MethodTally,
    ) -> Iterator[_Solve | Refusal]:
        methods = tuple(dict.fromkeys(map(solves.method_name, model.solver["method"])))
        for given in combinations(model.params):
            given = solves.with_blur(model.name, given, kernel)
            params = solves.full_parameters(model.name, given, shape)
            if isinstance(params, Refusal):
                yield params
                continue
            default = _default_grid(model.name, params)
            lams = grids.user_grid(model.lam, default, self.limits.values)
            if warning := grids.range_warning(model.name, lams, default):
                self.warnings.append(warning)
            matrices = {k: v for k, v in given.items() if isinstance(v, MatrixValue)}
            solves.check_grid(model.name, params, shape, lams)
            # Without the defaults, so that a model can gain a parameter and keep its stores.
            problem = fingerprint([model.name, solves.changed_parameters(model.name, params)])
            for solver in combinations(model.solver | {"method": methods}):
                method = solver["method"]
                if method == "auto" and len(methods) > 1:  # the step is for the others
                    solver["step"] = None
                refusal = solves.method_refusal(model.name, params, shape, method, solver["step"])
                tally.add(model.name, method, refusal)
                labels = _labels("model", params | matrices) | _labels("solver", solver)
                del labels["solver.method"]
                digest = fingerprint([problem, method, solver["step"]])
                yield refusal or _Solve(model.name, params, solver, lams, labels, digest)

    def _selections(
        self, run: Run, model: ModelSweep, degradation: Degradation
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each seed, with the fields of a chain that the `select` group decides."""
        rules = [(rule.name, o) for rule in model.rules for o in combinations(rule.values)]
        if degradation.name == "none" and any(name == "psnr" for name, _ in rules):
            if all(option.name == "none" for option in run.degradations):
                raise InputError(
                    "select=psnr needs a clean image to compare with.\n"
                    "Add a degradation, such as degrade=gaussian, or use select=sure."
                )
            self.warnings.append("degrade=none has no PSNR, so select=psnr is not used for it.")
            rules = [rule for rule in rules if rule[0] != "psnr"] or [("auto", rules[0][1])]
        for seed in run.seeds:
            for name, options in rules:
                yield (
                    seed,
                    {
                        "rule": solves.make_rule(name, options, seed),
                        "stop_early": options.get("stop_early", False),
                        "refine": options.get("refine", 0),
                        "labels": {"seed": seed, "select": name} | _labels("select", options),
                    },
                )


def _degradations(run: Run) -> Iterator[tuple[Degradation, MatrixValue | None, Labels]]:
    for option in run.degradations:
        for values in combinations(option.values):
            degradation = Degradation(option.name, solves.bare(values))
            yield degradation, values.get("kernel"), _labels("degrade", values)


class _MethodTally:
    """A combination that does not exist is skipped, unless a model or a method is left idle."""

    def __init__(self) -> None:
        self.working: set[tuple[str, str]] = set()
        self.refused: dict[tuple[str, str], Refusal] = {}

    def add(self, model: str, method: str, refusal: Refusal | None) -> None:
        for key in (("model", model), ("method", method)):
            if refusal is None:
                self.working.add(key)
            elif key not in self.refused or method in tvsolve.model_info(model).methods:
                self.refused[key] = refusal  # a model that has the method says what it lacks

    def check(self) -> None:
        for key, refusal in self.refused.items():
            if key not in self.working:
                raise InputError(
                    f"{refusal.reason.rstrip('.')}.\n`tvsweep models` lists each model's methods."
                )

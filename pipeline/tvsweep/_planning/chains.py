"""Makes the chains of one run: each combination of its settings on each of its images."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import tvsolve
from tvsolve._pipeline_api import CodeDigest, file_digest, model_code, operators
from tvsweep._config import jobs
from tvsweep._config.jobs import Tree
from tvsweep._config.keys import AUTO, Context
from tvsweep._config.matrices import MatrixValue
from tvsweep._config.schema import key_types
from tvsweep._core.degrade import degrade, is_measurement
from tvsweep._core.digests import fingerprint, pixel_stats
from tvsweep._core.errors import InputError, UnknownNameError, one_line, prefix_errors, suggestion
from tvsweep._core.measurement import instrument
from tvsweep._core.metadata import CONSTRAINTS, QUALITY, REVISION, operator_key
from tvsweep._core.plan import Chain, Degradation, PlannedImage, Skipped
from tvsweep._core.values import Ratio, plain
from tvsweep._io.prepare import Options
from tvsweep._planning import capacity, solves
from tvsweep._planning.solves import InputTraits, Refusal
from tvsweep._planning.weights import read_weight


class Reading(NamedTuple):
    """An image, with the `image.*` settings that it was read by."""

    image: PlannedImage
    settings: dict[str, Any]
    swept: dict[str, object]  # those of them that the run sweeps


def tile_sides(tree: Tree) -> set[int | None]:
    """The values of `solver.tile` in a run."""
    return {side for model in tree["model"] for side in model["solver"]["tile"]}


class _Part:
    """The fields and labels that one branch of a job gives to a chain. Many chains share it."""

    def __init__(
        self, fields: dict[str, Any], labelled: dict[str, object], digest: str = ""
    ) -> None:
        self.fields, self.digest = fields, digest
        self.labels = {key: _label(value) for key, value in labelled.items()}
        self.files = {
            key: (value.spec, value.digest)
            for key, value in labelled.items()
            if isinstance(value, MatrixValue)
            and isinstance(value.spec, str)
            and value.spec != value.label
        }
        self.released_digest: str | None = None
        self.typed = {key: v.text for key, v in labelled.items() if isinstance(v, Ratio)}


class ChainMaker:
    """Makes a run's chains, and collects what it skips."""

    def __init__(self, tree: Tree, context: Context) -> None:
        self.tree, self.context = tree, context
        self.skipped: list[Skipped] = []
        self.code: dict[tuple[str, str], CodeDigest | None] = {}  # by model and method
        self._gains: dict[tuple[str, str, tuple[int, ...]], float] = {}  # of the measurements
        self._file_digest = cache(file_digest)
        # By the id of a job's branch: models are checked for each kind of image, not each image.
        self._solves: dict[InputTraits, dict[int, _Part | Refusal]] = {}
        self._rules: dict[tuple[int, int, bool], _Part | None] = {}
        self._for_counts = any(solves.refuses_negatives(m["name"]) for m in tree["model"])
        self._warned: set[str] = set()
        self._tiles, self._has_tiles = tile_sides(tree), capacity.all_have_tiles(tree)
        if any(self._tiles) and context.metrics:
            raise InputError(
                f"The metric {min(context.metrics)} takes whole images, which tiles never make.\n"
                "Leave out solver.tile, or the metric."
            )
        # The first refusal of each model and each method, or None once it has worked.
        self._idle: dict[tuple[str, str], Refusal | None] = {}

    def chains(self, readings: list[Reading], part: Tree | None = None) -> Iterator[Chain]:
        """The chains of the run, or of a `part` of it."""
        tree, self._solves, self._rules = part or self.tree, {}, {}
        written, linked = jobs.expand(tree), jobs.has_interpolation(tree)
        resolved: dict[str, list[Tree]] = {}
        for reading in readings:
            if (key := repr(reading.settings) if linked else "") not in resolved:
                resolved[key] = [
                    jobs.interpolated(job, reading.settings) if linked else job for job in written
                ]
            yield from self._of_image(reading, resolved[key])

    def check_none_idle(self) -> None:
        """A combination that does not exist is skipped, unless it leaves a model or method idle."""
        for refusal in filter(None, self._idle.values()):
            raise InputError(
                f"{refusal.reason.rstrip('.')}.\n`tvsweep models` lists each model's methods."
            )

    def _of_image(self, reading: Reading, listed: list[Tree]) -> Iterator[Chain]:
        image, branch = reading.image, None
        weights: dict[Path, PlannedImage] = {}
        for tile in self._tiles:
            most, has_tiles = self.context.limits.pixels, bool(tile) or self._has_tiles
            capacity.check_pixels(image.name, image.geometry, tile, most, has_tiles=has_tiles)
        for job in listed:
            model, seed = job["model"], job["seed"]
            if job["degrade"] is not branch:
                branch = job["degrade"]
                given, traits = self._input(reading, branch)
                known = self._solves.setdefault(traits, {})
                has_clean = branch["name"] != "none" or image.reference is not None
                if not has_clean and any(needing_clean(each["model"]["select"]) for each in listed):
                    has_clean = self.context.has_stored_reference(image.name, image.digest)
            if (solve := known.get(id(model))) is None:
                solve = known[id(model)] = self._solve(model, traits, image)
            if isinstance(solve, Refusal):
                self.skipped.append(Skipped(image.name, model["name"], solve.reason))
                continue
            if (key := (id(model["select"]), seed, has_clean)) not in self._rules:
                self._rules[key] = self._rule(model, seed, has_clean)
            if rule := self._rules[key]:
                if (path := model.get("tv_weight")) and path not in weights:
                    options, most = Options(**reading.settings), self.context.limits.pixels
                    weights[path] = read_weight(path, image, options, most, any(self._tiles))
                weight = weights[path] if path else None
                rest = [weight.digest] if weight else []
                released = solve.released_digest
                yield Chain(
                    fingerprint([given.digest, seed, solve.digest, *rest]),
                    released_identity=released
                    and fingerprint([given.digest, seed, released, *rest]),
                    files=given.files
                    | solve.files
                    | ({"tv_weight": (str(path), self._file_digest(path))} if path else {}),
                    labels=given.labels | solve.labels | rule.labels,
                    typed=given.typed | solve.typed | rule.typed,
                    tv_weight=weight,
                    **given.fields,
                    **solve.fields,
                    **rule.fields,
                )

    def _input(self, reading: Reading, branch: Tree) -> tuple[_Part, InputTraits]:
        image, name, options = reading.image, branch["name"], _options(branch)
        if name == "missing" and options["amount"] == 1:
            raise InputError("degrade=missing would leave no pixel.\nSet degrade.amount below 1.")
        if capacity.takes_whole_image(branch) and any(self._tiles):
            raise InputError(
                f"degrade={name} cannot be applied in tiles.\n"
                "Leave out solver.tile, and use image.crop if the image is too large."
            )
        traits = InputTraits.of(image, options.get("kernel"), name == "missing")
        degradation = Degradation(name, solves.bare(options, traits))
        rescaled = name != "none" and image.units != tvsolve.Units()
        if is_measurement(name):
            degradation, traits = self._measured(degradation, image, traits)
        elif rescaled or self._for_counts:
            # With one seed, so that all the seeds share a grid.
            pixels = degrade(image.load(), degradation, 0, image.digest)
            stats = pixel_stats(pixels, image.geometry)
            traits = traits._replace(negative=stats.negative)
            if rescaled:  # noise can outweigh the contrast of a faint image
                traits = traits._replace(units=stats.units)
        if rescaled:
            self._warn_once("degrade", image, solves.about_degradation(name, image.units))
        part = _Part(
            {"image": image, "degradation": degradation},
            _dotted("image", reading.swept) | _dotted("degrade", options),
            fingerprint([image.digest, name, degradation.params]),
        )
        return part, traits

    def _measured(
        self, degradation: Degradation, image: PlannedImage, traits: InputTraits
    ) -> tuple[Degradation, InputTraits]:
        """A measurement with its code's digest, and the traits with its grid. It is tested here."""
        name, params, info = (
            degradation.name,
            dict(degradation.params),
            operators()[degradation.name],
        )
        if (key := (operator_key(name), "")) not in self.code:
            self.code[key] = info.code()
        if code := self.code[key]:
            params[REVISION] = code.digest
        if (kind := (name, repr(params), image.geometry.spatial_shape)) not in self._gains:
            with prefix_errors(image.name):
                self._gains[kind] = instrument(name, params, image.geometry).gain
        grid = solves.measured_grid(self._gains[kind], cast(float, params["sigma"]), image.units)
        return Degradation(name, params, info.plain), traits._replace(measured_grid=grid)

    def _solve(self, model: Tree, traits: InputTraits, image: PlannedImage) -> _Part | Refusal:
        name, solver = model["name"], dict(model["solver"])
        method, trace = solver.pop("method"), solver.pop("trace")
        if trace and solver["tile"]:
            raise InputError(
                "A solve in tiles has no steps of its own to trace.\n"
                "Leave out solver.trace or solver.tile."
            )
        if method == "auto" and any(len(m["solver"]["method"]) > 1 for m in self._alike(model)):
            solver["step"] = None  # it is for the other methods
        model = model | {"solver": solver | {"method": method}}
        solve = solves.plan_solve(model, traits, self.context.limits.values)
        if isinstance(solve, Refusal):
            for key in (("model", name), ("method", method)) if solve.of_method else ():
                # A model that has the method says best what it lacks.
                has_method = method in tvsolve.model_info(name).methods
                if key not in self._idle or (self._idle[key] and has_method):
                    self._idle[key] = solve
            return solve
        self._idle["model", name] = self._idle["method", method] = None
        if solve.warning and traits.units.scale == 1:
            self.context.warnings.append(solve.warning)
        else:
            self._warn_once(name, image, solve.warning)
        bounds, revision = model.get("bounds"), tvsolve.model_info(name).revision
        self._warn_once("bounds", image, solves.about_bounds(bounds, image.units, image.provenance))
        written = {k: v for k, v in solve.given.items() if isinstance(v, MatrixValue | Ratio)}
        # Without defaults and absent settings, so that a model can gain one and keep its stores.
        problem = fingerprint([name, solves.changed_parameters(name, solve.params)])
        if (name, method) not in self.code:
            self.code[name, method] = model_code(name, method)
        code = found.digest if (found := self.code[name, method]) else None

        # A parameter that the method lacks is for another one.
        solver = {key: value for key, value in solver.items() if f"solver.{key}" in key_types()}
        defaults = tvsolve.model_info(name).method_params.get(method, {})
        changed = {k: v for k, v in solve.method_params.items() if v != plain(defaults[k])}

        def digest(**given: object) -> str:
            given |= {"bounds": bounds, "method_params": changed}
            extra = {key: value for key, value in given.items() if value}
            return fingerprint([problem, method, solver["step"], *([extra] if extra else [])])

        part = _Part(
            {"model": name, "params": solve.params, "lams": solve.lams, "revision": revision}
            | {"bounds": bounds and tuple(plain(bounds)), "code": code, "trace": trace}
            | {"method": method, "method_params": solve.method_params}
            | solves.bare(solver, traits),
            _dotted("model", solve.params | written)
            | _dotted("solver", {k: v for k, v in solver.items() if k != "tile" or v})
            | _dotted("solver", solve.method_params)
            | {key: model[key] for key in CONSTRAINTS if key in model},
            digest(code=code),
        )
        part.released_digest = code and digest(revision=revision)
        part.typed |= _dotted("model", dict.fromkeys(solve.converted, AUTO))
        return part

    def _rule(self, model: Tree, seed: int, has_clean: bool) -> _Part | None:
        """The job's rule. One that lacks its clean image gives way to the others, or to `auto`."""
        select: Tree = model["select"]
        if not has_clean and (wanted := needing_clean(select)):
            if all(option["name"] == "none" for option in self.tree["degrade"]):
                raise InputError(
                    f"{wanted} needs a clean image to compare with.\nGive one with --reference, "
                    "add a degradation such as degrade=gaussian, or use select=sure."
                )
            self.context.warnings.append(
                f"degrade=none has no PSNR, so {wanted} is not used for it."
            )
            listed = ([r for b in m["select"] for r in jobs.expand(b)] for m in self._alike(model))
            if not any(all(map(needing_clean, of_model)) for of_model in listed):
                return None
            select = {k: select[k] for k in ("stop_early", "refine")} | {"name": "auto"}
        fields = {"seed": seed, "rule": make_rule(select, seed, self.context.metrics)}
        fields |= {"stop_early": select.get("stop_early", False), "refine": select.get("refine", 0)}
        labelled = {"seed": seed, "select": select["name"]} | _dotted("select", _options(select))
        return _Part(fields, labelled)

    def _alike(self, model: Tree) -> list[Tree]:
        """The entries of the run for this job's model, with their alternatives."""
        return [entry for entry in self.tree["model"] if entry["name"] == model["name"]]

    def _warn_once(self, topic: str, image: PlannedImage, warning: str | None) -> None:
        """Warn of the first image only, since the figures differ from one image to the next."""
        if warning and topic not in self._warned:
            self._warned.add(topic)
            self.context.warnings.append(f"{image.name}: {warning}")


def distinct(chains: Iterable[Chain]) -> tuple[Chain, ...]:
    """Merge chains that differ only in λ, and give the rest identities of their own.

    The tolerance, iteration limit, tile and rule are no part of an identity, so that changing them
    reuses what is stored. They enter only where one plan sets them side by side, as the name
    does where two images have the same pixels.
    """
    families: dict[str, list[Chain]] = defaultdict(list)
    for chain in chains:
        families[chain.identity].append(chain)
    return tuple(chain for family in families.values() for chain in _told_apart(family))


def _told_apart(family: list[Chain]) -> list[Chain]:
    if len(family) == 1:
        return family
    traits = [
        {
            "tol": c.tol,
            "max_iter": c.max_iter,
            "tile": c.tile,
            "select": [c.rule.settings(), c.stop_early, c.refine],
        }
        for c in family
    ]
    differing = [key for key in traits[0] if any(t[key] != traits[0][key] for t in traits)]
    first_name = min(chain.image.name for chain in family)
    merged: dict[str, Chain] = {}
    for chain, trait in zip(family, traits, strict=True):
        extra: dict[str, object] = {key: trait[key] for key in differing}
        if chain.image.name != first_name:
            extra["image"] = chain.image.name
        identity = fingerprint([chain.identity, extra]) if extra else chain.identity
        earlier = merged.get(identity, chain)
        lams = tuple(sorted({*earlier.lams, *chain.lams}))
        released = chain.released_identity
        released = fingerprint([released, extra]) if extra and released else released
        trace = earlier.trace or chain.trace
        merged[identity] = replace(
            earlier, identity=identity, released_identity=released, lams=lams, trace=trace
        )
    return list(merged.values())


def _options(branch: Tree) -> dict[str, Any]:
    return {key: value for key, value in branch.items() if key != "name"}


def _dotted(section: str, values: Mapping[str, object]) -> dict[str, Any]:
    return {f"{section}.{key}": value for key, value in values.items()}


def _label(value: object) -> Any:
    if isinstance(value, MatrixValue | Path):
        return value.label if isinstance(value, MatrixValue) else value.name
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else plain(value)


def needing_clean(select: Mapping[str, object]) -> str | None:
    """The setting, as it is typed, that makes the rule compare with a clean image."""
    if str(select.get("metric")).lower() in QUALITY:
        return f"select=best select.metric={select['metric']}"
    return "select=psnr" if select["name"] == "psnr" else None


def make_rule(select: Mapping[str, Any], seed: int, metrics: Mapping[str, str]) -> tvsolve.Rule:
    """The rule of a `select` branch. `metrics` says of each user's metric which way is better."""
    fields = {k: plain(v) for k, v in select.items() if k not in ("stop_early", "refine")}
    if select["name"] == "match_norm" and select["norm"] is None:
        raise InputError("select=match_norm needs the norm to match.\nAdd select.norm=VALUE.")
    if select["name"] == "best":
        fields["metric"] = name = _metric(select["metric"], metrics)
        fields["better"] = select["better"] or metrics.get(name)
    try:
        return tvsolve.Rule(seed=seed, **fields)
    except ValueError as error:
        remedy = (
            "\nAdd select.better=lower or select.better=higher." if select["name"] == "best" else ""
        )
        raise InputError(f"select={select['name']}: {one_line(error)}{remedy}") from None


def _metric(word: str, metrics: Mapping[str, str]) -> str:
    name = word if word in metrics else word.lower()
    if name == "sure":
        raise InputError("Only select=sure computes the metric sure.\nUse that rule.")
    if name not in metrics and name not in tvsolve.METRICS:
        advice = suggestion(word, [*metrics, *tvsolve.METRICS])
        raise UnknownNameError(f"Unknown metric {one_line(word, 60)}. {advice}", "metrics", word)
    return name

"""The chains of one run: each of its jobs on each of its images."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import tvsolve
from tvsweep._config import jobs, solves
from tvsweep._config.identity import fingerprint
from tvsweep._config.jobs import Tree
from tvsweep._config.keys import AUTO
from tvsweep._config.matrices import MatrixValue
from tvsweep._config.solves import Refusal, Subject
from tvsweep._degrade import degrade
from tvsweep._errors import InputError
from tvsweep._plan import Chain, Degradation, Image, Skipped
from tvsweep._values import Ratio, plain

_FOR_A_CLEAN_IMAGE = "Add a degradation, such as degrade=gaussian, or use select=sure."


class Reading(NamedTuple):
    """An image, with the `image.*` settings that it was read by."""

    image: Image
    settings: dict[str, Any]
    swept: dict[str, Any]  # those of them that the run sweeps


class _Template(NamedTuple):
    """A job's share of a chain, which holds for every image of one Subject."""

    digest: str
    fields: dict[str, Any]
    labelled: dict[str, Any]
    typed: dict[str, str]


class ChainMaker:
    """Makes a run's chains, and collects what it skips and doubts."""

    def __init__(self, tree: Tree, max_values: int, warnings: list[str]) -> None:
        self.tree, self.max_values, self.warnings = tree, max_values, warnings
        self.skipped: list[Skipped] = []
        self._templates: dict[tuple[int, Subject], _Template | Refusal] = {}
        self._doubted: set[str] = set()
        # The first refusal of each model and each method, or None once it has worked.
        self._idle: dict[tuple[str, str], Refusal | None] = {}

    def chains(self, readings: list[Reading]) -> Iterator[Chain]:
        written, linked = jobs.expand(self.tree), jobs.has_interpolation(self.tree)
        resolved: dict[str, list[Tree]] = {}
        for image, settings, swept in readings:
            key = repr(settings) if linked else ""
            if key not in resolved:
                resolved[key] = [jobs.interpolated(j, settings) if linked else j for j in written]
            yield from self._of_image(image, _dotted("image", swept), resolved[key])
        # A combination that does not exist is skipped, unless it leaves a model or method idle.
        for refusal in filter(None, self._idle.values()):
            raise InputError(
                f"{refusal.reason.rstrip('.')}.\n`tvsweep models` lists each model's methods."
            )

    def _of_image(self, image: Image, swept: dict[str, Any], listed: list[Tree]) -> Iterator[Chain]:
        branch = None
        for job in listed:
            model, seed = job["model"], job["seed"]
            if job["degrade"] is not branch:
                branch = job["degrade"]
                degradation = Degradation(branch["name"], solves.bare(_options(branch)))
                digest = fingerprint([image.digest, degradation.name, degradation.params])
                subject = Subject(image.shape, _units(image, degradation), branch.get("kernel"))
            # Models are checked once for each kind of image, and not for each image.
            if (id(model), subject) not in self._templates:
                self._templates[id(model), subject] = self._template(model, subject, image.name)
            template = self._templates[id(model), subject]
            if isinstance(template, Refusal):
                self.skipped.append(Skipped(image.name, model["name"], template.reason))
            elif select := self._selection(model, degradation):
                labelled = swept | _dotted("degrade", _options(branch)) | template.labelled
                labelled |= {"seed": seed, "select": select["name"]}
                labelled |= _dotted("select", _options(select))
                yield Chain(
                    identity=fingerprint([digest, seed, template.digest]),
                    image=image,
                    degradation=degradation,
                    seed=seed,
                    rule=solves.make_rule(select, seed),
                    stop_early=select.get("stop_early", False),
                    refine=select.get("refine", 0),
                    labels={key: _label(value) for key, value in labelled.items()},
                    typed=template.typed
                    | {k: v.text for k, v in labelled.items() if isinstance(v, Ratio)},
                    **template.fields,
                )

    def _template(self, model: Tree, subject: Subject, image: str) -> _Template | Refusal:
        name, solver = model["name"], dict(model["solver"])
        method = solver.pop("method")
        if method == "auto" and any(len(m["solver"]["method"]) > 1 for m in self._alike(model)):
            solver["step"] = None  # it is for the other methods
        model = model | {"solver": solver | {"method": method}}
        solve = solves.plan_solve(model, subject, self.max_values)
        if isinstance(solve, Refusal):
            for key in (("model", name), ("method", method)) if solve.of_method else ():
                # A model that has the method says best what it lacks.
                telling = method in tvsolve.model_info(name).methods
                if key not in self._idle or (self._idle[key] and telling):
                    self._idle[key] = solve
            return solve
        self._idle["model", name] = self._idle["method", method] = None
        if solve.doubt and subject.units.scale == 1:
            self.warnings.append(solve.doubt)
        elif solve.doubt and name not in self._doubted:  # each such image has a range of its own
            self._doubted.add(name)
            self.warnings.append(f"{image}: {solve.doubt}")
        # Without the defaults, so that a model can gain a parameter and keep its stores.
        problem = fingerprint([name, solves.changed_parameters(name, solve.params)])
        written = {k: v for k, v in solve.given.items() if isinstance(v, MatrixValue | Ratio)}
        fields = {"model": name, "params": solve.params, "lams": solve.lams}
        return _Template(
            fingerprint([problem, method, solver["step"]]),
            fields | solves.bare(model["solver"]),
            _dotted("model", solve.params | written) | _dotted("solver", solver),
            _dotted("model", dict.fromkeys(solve.converted, AUTO)),
        )

    def _alike(self, model: Tree) -> list[Tree]:
        """The entries of the run for this job's model, with their alternatives."""
        return [entry for entry in self.tree["model"] if entry["name"] == model["name"]]

    def _selection(self, model: Tree, degradation: Degradation) -> Tree | None:
        """The job's rule. With no clean image, `psnr` gives way to the others, or to `auto`."""
        select: Tree = model["select"]
        if select["name"] != "psnr" or degradation.name != "none":
            return select
        if all(option["name"] == "none" for option in self.tree["degrade"]):
            raise InputError(
                f"select=psnr needs a clean image to compare with.\n{_FOR_A_CLEAN_IMAGE}"
            )
        self.warnings.append("degrade=none has no PSNR, so select=psnr is not used for it.")
        alone = any(all(r["name"] == "psnr" for r in m["select"]) for m in self._alike(model))
        return select | {"name": "auto"} if alone else None


def _units(image: Image, degradation: Degradation) -> tvsolve.Units:
    """The units of what is solved: noise can outweigh the contrast of a faint image."""
    if image.units == tvsolve.Units() or degradation.name == "none":
        return image.units
    # With one seed for all, so that the seeds of a sweep share a grid.
    degraded = degrade(image.load().pixels, degradation, 0, image.digest)
    return tvsolve.Units.of(degraded, axes=image.axes)


def _options(branch: Tree) -> dict[str, Any]:
    return {key: value for key, value in branch.items() if key != "name"}


def _dotted(section: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{section}.{key}": value for key, value in values.items()}


def _label(value: Any) -> Any:
    if isinstance(value, MatrixValue):
        return value.label
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else plain(value)

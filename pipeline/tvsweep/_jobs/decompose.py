"""Decomposes one image into files of its parts, in this process or in tiles."""

from __future__ import annotations

import math
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import tvsolve
from tvsweep._core.errors import InputError
from tvsweep._core.image import Image
from tvsweep._core.plan import Plan, PlannedImage
from tvsweep._core.regions import Lazy, Sliceable
from tvsweep._core.text import plural, slug
from tvsweep._core.values import Keywords
from tvsweep._io.parts import PartWriter, output_folder
from tvsweep._io.write import by_result_file, write_pages_like
from tvsweep._jobs.plans import at_one_lam, run_single_solves
from tvsweep._planning.single import Single, solve_threads

_MOST_LAYERS = 24  # λ is halved for each, and float32 has as many bits
_NOT_CONVERGED = "NOT converged after "


class SolveFailedError(Exception):
    """The solve diverged, or failed on a worker."""


class _Decomposition(NamedTuple):
    f: Image
    parts: dict[str, Sliceable]
    lines: list[str]  # how λ was chosen, and how each solve ended
    lam: float  # of the first layer


def decompose_file(single: Single, layers: int, out: str, *, like_input: bool) -> list[str]:
    """Solve and write the parts into the folder `out`. Returns lines that say what was done."""
    _check_layers(single, layers)
    folder = output_folder(out)
    for warning in dict.fromkeys(single.warnings):
        print(f"warning: {warning}", file=sys.stderr)
    by_name = {page.image.name: page for page in single.pages or [single]}
    groups = by_result_file([page.image for page in by_name.values()])
    lines = []
    for images in groups:
        name = images[0].source_name if single.pages and not groups[1:] else images[0].name
        stem = folder / f"{slug(name, 200)}_{single.model}"
        # The store of a solve in tiles stays until the parts are written, so that it can resume.
        store = stem.with_name(f"{stem.name}.unfinished")
        if images[1:]:
            lines += _decompose_stack([by_name[each.name] for each in images], layers, stem, store)
        else:
            solved = _decompose(by_name[images[0].name], layers, store)
            lines += [*solved.lines, *_write(solved, stem, like_input)]
        if single.sweep:
            shutil.rmtree(store)
    return lines


def _decompose(single: Single, layers: int, store: Path) -> _Decomposition:
    try:
        if single.sweep:
            return _solve_in_tiles(single, single.sweep, store)
        return _solve(single, layers)
    except tvsolve.DivergenceError as error:
        raise SolveFailedError(error) from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _decompose_stack(pages: Sequence[Single], layers: int, stem: Path, store: Path) -> list[str]:
    """Solve the pages one by one, and write each part of them all into one file.

    A rule chooses one λ for each channel, on its middle page, so that a series does not flicker.
    """
    channels: dict[object, list[Single]] = defaultdict(list)
    for page in pages:
        position = page.image.position
        channels[position.get("c") if position else page.image.name].append(page)
    parts: dict[str, dict[str, PlannedImage]] = defaultdict(dict)
    lines, shown = list[str](), None
    with tempfile.TemporaryDirectory(prefix=".solving-", dir=stem.parent) as folder:
        for series in channels.values():
            middle, chosen = series.pop(len(series) // 2), None
            for page in (middle, *series):
                if chosen and page.rule and len(page.lams or ()) != layers:
                    page = replace(page, lams=(chosen.lam,), rule=None)
                solved = _decompose(page, layers, store)
                lines += [line for line in solved.lines if not chosen or _NOT_CONVERGED in line]
                chosen, shown = chosen or solved, shown or solved
                for part, values in solved.parts.items():
                    path = Path(folder, f"{part}-{len(parts[part])}.npy")
                    parts[part][page.image.name] = _set_aside(page.image, values, path)
            if series:
                others = plural(len(series), "other page")
                lines.append(f"The {others} of its channel had the same settings.")
        assert shown is not None
        stacks = {part: [each[p.image.name] for p in pages] for part, each in parts.items()}
        return lines + _write(shown, stem, like_input=True, stacks=stacks)


def _set_aside(page: PlannedImage, values: Sliceable, path: Path) -> PlannedImage:
    """A page whose pixels are `values`, which wait in a file unless they are in a store."""
    if isinstance(values, Lazy):
        return replace(page, load=partial(Image, values, page.geometry, page.provenance))
    np.save(path, values[()])
    return replace(page, load=lambda: Image(np.load(path), page.geometry, page.provenance))


def _check_layers(single: Single, count: int) -> None:
    if not 1 <= count <= _MOST_LAYERS:
        raise InputError(f"--layers must be from 1 to {_MOST_LAYERS}, not {count}.")
    if count > 1 and single.sweep:
        raise InputError("--layers cannot be made in tiles.\nLeave out one of the two.")
    for key in ("blur", "bounds") if count > 1 else ():
        if single.keywords.get(key) is not None:
            raise InputError(
                f"--layers splits the texture again, to which {key} cannot apply.\n"
                "Restore the image first, and split the result."
            )


def _outcome(single: Single, solve: Mapping[str, float]) -> str:
    gap = solve["gap"]
    accuracy = "not convex, so no gap" if math.isnan(gap) else f"gap {gap:.1e}"
    return (
        f"{single.image.name}: {single.model} at λ = {solve['lam']:.4g}, {accuracy}, "
        f"{'' if solve['converged'] else _NOT_CONVERGED}{solve['iterations']} iterations"
    )


def _choose(single: Single, rule: tvsolve.Rule, f: Image) -> tuple[tvsolve.Result, list[str]]:
    """The solve at the λ that the rule chooses on a sample of `f`, and lines that say how."""
    if sys.stderr.isatty():
        print("Choosing λ …", file=sys.stderr)
    sample = f.sample()
    share = sample.geometry.size / f.geometry.size
    rule = replace(rule, norm=rule.norm and rule.norm * math.sqrt(share))
    options = single.options | {
        "tv_weight": sample.tv_weight,
        "threads": solve_threads(sample.geometry),
    }
    choice = tvsolve.choose(
        sample.pixels, single.model, rule, single.lams, refine=single.refine, **options
    )
    name, reason = choice.selection.rule, choice.selection.reason
    lines = [f"Chosen by {name}: {reason}"]
    if choice.fallback:
        lines = [f"{name} found nothing: {reason}", f"Fallback: {choice.fallback}"]
    if share < 1:
        lines.append(f"The rule read {share:.2%} of the image, from all over it.")
    return choice.result, lines


def _load(single: Single) -> Image:
    return replace(single.image.load(), tv_weight=single.options.get("tv_weight"))


def _solve(single: Single, layers: int) -> _Decomposition:
    f = _load(single)
    options: Keywords = single.options | {"threads": solve_threads(f.geometry)}
    lams, lines, results = single.lams or (), list[str](), list[tvsolve.Result]()
    if single.rule is not None and len(lams) != layers:
        chosen, lines = _choose(single, single.rule, f)
        lams, results = (chosen.lam,), [chosen]
    if layers > 1:
        halved = tuple(lams[0] / 2**layer for layer in range(layers))
        results = tvsolve.layers(f.pixels, single.model, lams if lams[1:] else halved, **options)
    elif not results:
        results = [tvsolve.decompose(f.pixels, single.model, lams[0], **options)]
    last, info = results[-1], tvsolve.model_info(single.model)
    parts = {f"layer{k}" if results[1:] else "u": r.u for k, r in enumerate(results, 1)}
    parts["v"] = last.v
    if info.has_residual(**last.params):
        parts["residual"] = last.residual
    if last.w is not None:
        parts["w"] = last.w
    if info.is_job:
        lines = [f"{single.image.name}: {result.recipe}" for result in results]
    else:
        lines += [_outcome(single, vars(result)) for result in results]
    return _Decomposition(f, parts, lines, lams[0])


def _solve_in_tiles(single: Single, sweep: Plan, folder: Path) -> _Decomposition:
    (chain,), lines = sweep.chains, list[str]()
    lam = (single.lams or chain.lams)[0]
    if single.rule is not None:
        chosen, lines = _choose(single, single.rule, _load(single))
        lam = chosen.lam
    ((stored, index),) = run_single_solves(replace(sweep, chains=(at_one_lam(chain, lam),)), folder)
    if index is None or stored.metadata.error:
        raise SolveFailedError(stored.metadata.error)
    f, u, v = stored.f(), stored.picture("u", index), stored.picture("v", index)
    parts = {"u": u, "v": v}
    if "v" in stored.metadata.pictures and isinstance(u, Lazy):
        parts["residual"] = replace(u, read=lambda at: f.pixels[at] - u[at] - v[at])
    solve = {name: values[index] for name, values in stored.curves.items()}
    return _Decomposition(f, parts, [*lines, _outcome(single, solve)], lam)


def _write(
    solved: _Decomposition,
    stem: Path,
    like_input: bool,
    stacks: Mapping[str, Sequence[PlannedImage]] | None = None,
) -> list[str]:
    """Write the parts. With `stacks`, the floats are those of all pages, and the PNGs of one."""
    writer, lines = PartWriter(solved.f, like_input=like_input), []
    for part, values in solved.parts.items():
        path = stem.with_name(f"{stem.name}_{part}")
        signed = part not in ("u", "layer1")
        if stacks:
            floats = write_pages_like(path, stacks[part], signed=signed)
        else:
            floats = writer.floats(path, values, signed=signed)
        picture = writer.picture(path, values, signed=part not in ("u", "layer1", "w"))
        lines.append(f"  {picture} and {floats.name.removeprefix(path.name)}")
    if writer.grey_range != (0, 1):
        lines.append("The PNGs are stretched to the image's own range of values.")
    if (offset := solved.f.provenance["offset"]) and not like_input:
        lines.append(
            f"The TIFFs hold (value - {offset:.10g}) / {solved.f.provenance['scale']:.10g}. "
            "--like-input writes the file's own units."
        )
    return lines

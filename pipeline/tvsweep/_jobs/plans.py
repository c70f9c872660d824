"""Plans a job, and solves it: in this process if it is one small file, and else as a sweep."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import tvsolve
from tvsolve._pipeline_api import psf_kernel
from tvsweep._config.keys import Context
from tvsweep._config.matrices import MatrixValue, load_matrix
from tvsweep._config.resolve import command_layer
from tvsweep._core.errors import InputError, TooLargeError
from tvsweep._core.plan import Chain, Plan
from tvsweep._core.regions import Sliceable
from tvsweep._core.values import Keywords
from tvsweep._io.raw import LEAST_TILE
from tvsweep._jobs.files import File
from tvsweep._planning.planner import make_plan
from tvsweep._planning.single import solve_threads

if TYPE_CHECKING:
    from tvsweep._store import ChainReader


_SECTIONS = ("model", "image", "limits", "cluster", "tracking")
_TILES = {2: 1024, 3: 128}  # sides, by the number of axes: larger tiles are hardly faster
_TILED_TOL = 1e-3  # a smaller gap hardly changes the picture

# Values times their model's cost: so much is done in about the time that a sweep takes to start.
_MOST_DIRECT_WORK = 6e7


@dataclass(frozen=True)
class JobRequest:
    """The arguments of a job's command, beside its files."""

    job: str
    strength: float
    psf: str | None
    overrides: Sequence[str]


@dataclass
class Plans:
    whole: Plan | None = None
    tiled: Plan | None = None
    psf_note: str = ""  # what was done to the PSF, to follow each recipe
    wants_cluster: bool = False
    faults: dict[str, str] = field(default_factory=dict)  # by the name of a file


def _check_overrides(request: JobRequest) -> tuple[Context, dict[str, Any]]:
    command, context = command_layer(request.overrides, Context())
    given: dict[str, Any] = command.settings | command.choices
    for key, values in given.items():
        if key == "model" or (key.partition(".")[0] not in _SECTIONS and key != "solver.tile"):
            remedy = (
                "Use --strength"
                if key.startswith("lam")
                else f"Use `tvsweep run model={request.job}`"
            )
            raise InputError(f"{key} is not a setting of `tvsweep {request.job}`.\n{remedy}.")
        if len(values) > 1:
            raise InputError(f"{key} takes one value here.\nUse `tvsweep run` to sweep it.")
    if "model.blur" in given:
        raise InputError("model.blur is for sweeps.\nGive the blur to `tvsweep deblur` as --psf.")
    if given.get("solver.tile", (None,))[0] and (name := _without_tiles(request, given)):
        raise InputError(f"{name} cannot be solved in tiles.\nLeave out solver.tile.")
    return context, given


def _without_tiles(request: JobRequest, given: dict[str, Any]) -> str | None:
    """The name of what was asked for, if that needs whole images."""
    if request.job != "denoise":
        return request.job
    (noise,) = given.get("model.noise", ("auto",))
    return None if noise == "auto" else f"denoise --noise {noise}"


def _kernel(psf: str, context: Context) -> tuple[MatrixValue, str]:
    """The PSF as a kernel. It is cut down here, once, since each chain stores its parameters."""
    try:
        given = load_matrix("model.blur", psf, Path.cwd(), context.limits)
        if given.is_named:
            return given, ""
        taps, note = psf_kernel(np.array(given.values))
    except ValueError as error:
        raise InputError(str(error).replace("model.blur", "--psf")) from None
    return given.with_values(taps), note


def _plan(
    files: Sequence[File],
    overrides: Sequence[str],
    config: dict[str, object],
    faults: dict[str, InputError],
) -> Plan | None:
    if not files:
        return None
    # The jobs work in any units, so the file's own are kept, and the recipes speak in them.
    config = {"image.scale": 1, "tracking": "none", "store.packed": True} | config
    sources = [replace(file.source, name=file.name) for file in files]
    plan = make_plan(sources, overrides, config, faults=faults, without_hydra=True)
    if plan.searches:
        raise InputError("A job takes one value for each parameter.\nUse `tvsweep run` to search.")
    return plan if plan.chains else None


def _too_large(files: Sequence[File], faults: dict[str, InputError]) -> list[File]:
    return [file for file in files if isinstance(faults.get(file.name), TooLargeError)]


def plan_job(request: JobRequest, files: Sequence[File]) -> Plans:
    """Read and check everything. A file that cannot be used is left out, with its reason."""
    context, given = _check_overrides(request)
    plans = Plans(wants_cluster=any(key.startswith(("cluster", "tracking")) for key in given))
    config: dict[str, object] = {"model": request.job, "lam.values": [request.strength]}
    if request.psf is not None:
        kernel, plans.psf_note = _kernel(request.psf, context)
        config["model.blur"] = kernel
        if np.ndim(kernel.values) == 3:
            config["image.volume"] = True
    faults: dict[str, InputError] = {}
    large = list(files)
    if not given.get("solver.tile", (None,))[0]:
        plans.whole = _plan(files, request.overrides, config, faults)
        large = _too_large(files, faults)
    untiled = _without_tiles(request, given)
    if large and not untiled:
        plans.tiled = _plan_tiles(large, request, given, context, faults)
    for name, error in faults.items():
        plans.faults[name] = str(error)
        if isinstance(error, TooLargeError) and untiled:
            plans.faults[name] = (
                f"{error.cause} {untiled} has no tiles: use image.crop or image.shrink, "
                "or raise limits.pixels and set limits.check_memory=false."
            )
    return plans


def _plan_tiles(
    files: Sequence[File],
    request: JobRequest,
    given: dict[str, Any],
    context: Context,
    faults: dict[str, InputError],
) -> Plan | None:
    """Plan `rof` in tiles at the λ of the least SURE, since `denoise` blends whole images."""
    overrides = [word for word in request.overrides if not word.lstrip("+").startswith("model.")]
    config = {
        "model": "rof",
        "select": "sure",
        "select.sigma": given.get("model.sigma", (None,))[0],
    }
    plans = []
    for axes, usual in _TILES.items():  # a volume is too large even for the tiles of a picture
        for file in files:
            faults.pop(file.name, None)
        side = max(min(usual, int(context.limits.pixels ** (1 / axes))), LEAST_TILE)
        tiles = {"solver.tile": side, "solver.tol": _TILED_TOL}
        if plan := _plan(files, overrides, config | tiles, faults):
            plans.append(plan)
        files = _too_large(files, faults)
    return replace(plans[0], chains=sum((plan.chains for plan in plans), ())) if plans else None


def at_chosen_lam(series: Sequence[Chain], strength: float) -> tuple[list[Chain], str]:
    """Time points in tiles, with the λ chosen on a sample of the middle one, and their recipe."""
    chain = series[len(series) // 2]
    sample = chain.image.load().sample()
    choice = tvsolve.choose(sample.pixels, "rof", chain.rule, **sample.geometry.keywords())
    lam = float(f"{choice.result.lam:.3g}")
    recipe = (
        f"The noise was removed at strength {strength:g} by total variation (rof) in tiles, at λ = "
        f"{strength * lam:.3g}; λ = {lam:.3g} minimised Stein's unbiased risk estimate on a sample "
        "from all over the image."
    )
    return [at_one_lam(each, strength * lam) for each in series], recipe


@dataclass(frozen=True)
class Solved:
    """One page of a file, whose pictures are read when they are wanted."""

    chain: Chain
    picture: Callable[[str], Sliceable]  # "f" or "u"
    recipe: str = ""
    error: str | None = None
    converged: bool = True


def is_small(plan: Plan) -> bool:
    """Whether it is one file, with one page or with little work, which a sweep would only slow."""
    is_one_file = len({chain.image.provenance["source"] for chain in plan.chains}) == 1
    values = sum(chain.image.geometry.size for chain in plan.chains)
    work = values * tvsolve.model_info(plan.chains[0].model).cost
    return is_one_file and (len(plan.chains) == 1 or work <= _MOST_DIRECT_WORK)


def solve_here(plan: Plan) -> Iterator[Solved]:
    for chain in plan.chains:
        f, geometry = chain.image.load().pixels, chain.image.geometry
        options: Keywords = geometry.keywords() | {
            "threads": solve_threads(geometry),
            **chain.params,
        }
        try:
            with warnings.catch_warnings(action="ignore"):  # as on a worker: the recipe has them
                result = tvsolve.decompose(f, chain.model, chain.lams[0], **options)
        except (ValueError, ArithmeticError) as error:
            yield Solved(chain, {"f": f}.__getitem__, error=str(error))
        else:
            pictures = {"f": f, "u": result.u}
            yield Solved(chain, pictures.__getitem__, result.recipe, converged=result.converged)


def solve_as_sweep(plan: Plan, folder: Path) -> Iterator[Solved]:
    for chain, (stored, index) in zip(plan.chains, run_single_solves(plan, folder), strict=True):
        if index is None:
            yield Solved(chain, stored.picture, error=stored.metadata.error or "it was not solved")
        else:
            recipe, converged = (
                stored.metadata.recipe(chain.lams[0]),
                stored.curves["converged"][index],
            )
            yield Solved(chain, partial(stored.picture, index=index), recipe, None, bool(converged))


def at_one_lam(chain: Chain, lam: float) -> Chain:
    return replace(chain, lams=(lam,), rule=tvsolve.Rule("none"), refine=0)


def run_single_solves(plan: Plan, folder: Path) -> Iterator[tuple[ChainReader, int | None]]:
    """Run a sweep of one λ a chain, and yield each stored chain with its solve's index, if any."""
    from tvsweep._run.driver import execute
    from tvsweep._run.progress import Progress
    from tvsweep._store import Store

    execute(plan, folder, Progress(quiet=False), report=False, closing=False)
    by_identity = {stored.metadata.identity: stored for stored in Store.open(folder).chains()}
    for chain in plan.chains:
        (index,) = (stored := by_identity[chain.identity]).indices(chain.lams).tolist()
        yield stored, None if index < 0 else index

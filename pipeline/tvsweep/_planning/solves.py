"""Checks one model's settings and grid of λ against one kind of image, and warns of their scale."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import tvsolve
from tvsolve._pipeline_api import why_not_in_tiles
from tvsweep._config.jobs import Tree
from tvsweep._config.keys import AUTO, PER_MODEL
from tvsweep._config.matrices import MatrixValue
from tvsweep._config.pixel_size import PixelSize
from tvsweep._core.errors import InputError, one_line, too_many_values
from tvsweep._core.image import Geometry, Provenance
from tvsweep._core.measurement import why_not_inverse
from tvsweep._core.plan import PlannedImage
from tvsweep._core.values import plain

_LONGEST_REASON = 450  # a refusal may list all the models that can do the job
# Released stores lack these parameters, and their chains must keep matching those made today.
_LISTED_ONLY_IF_SET = ("border", "denoise.noise")  # of any model, or of one

Lam = Mapping[str, Sequence[Any]]  # the `lam` section: the values of each key
MODELS_OWN = {"spacing": ["log"]}  # the section where nothing is set

# How far beyond a model's default grid a λ may lie before it earns a warning.
_ABOVE, _BELOW = 5.0, 1000.0
_PAPER_SIZED = 10.0  # from here on, any λ well above the grid may be on the 0-255 scale
_WIDEST = 3.0  # an image's values lie within this many of its units from their offset
# λ over the noise that reaches a pixel. On photographs, the best was at 0.25 to 1 for every kind.
_MEASURED_GRID = (0.1, 10.0, 11)
_LEAST_NOISE = 0.01  # of full scale: a smaller λ gains under 0.1 dB, and takes many more steps


class InputTraits(NamedTuple):
    """The traits of an input that planning a solve needs. Most images of a sweep share them."""

    geometry: Geometry  # with a relative spacing
    missing: bool
    units: tvsolve.Units
    kernel: MatrixValue | None  # that it was blurred with
    pixel: PixelSize
    negative: bool = False  # whether it has such values; found out only if some model cares
    measured_grid: tuple[float, ...] = ()  # under a measurement: the default λ for inverting it

    @classmethod
    def of(
        cls, image: PlannedImage, kernel: MatrixValue | None = None, holed: bool = False
    ) -> InputTraits:
        """An image, after a degradation that may blur it or make holes in it."""
        geometry = replace(image.geometry, spacing=image.geometry.relative_spacing, unit=None)
        pixel = PixelSize.of(image.geometry, image.provenance)
        return cls(geometry, holed or image.missing > 0, image.units, kernel, pixel)


class SolveSettings(NamedTuple):
    """The parameters and the values of λ of a chain."""

    params: dict[str, object]  # all of the model's, as JSON values
    given: dict[str, object]  # those that were set, in the form in which they were
    converted: tuple[str, ...]  # the defaults that follow the image's units
    lams: tuple[float, ...]
    warning: str | None  # about the λ or the blur
    method_params: dict[str, object]  # all of the method's, as JSON values


class Refusal(NamedTuple):
    """The reason that a combination cannot be solved."""

    reason: str
    of_method: bool = False  # another method might do


def plan_solve(settings: Tree, traits: InputTraits, max_values: int) -> SolveSettings | Refusal:
    """The solve that the `model` branch of a job asks for."""
    info, lam, solver = tvsolve.model_info(settings["name"]), settings["lam"], settings["solver"]
    given = {key: value for key, value in settings.items() if key not in ("name", *PER_MODEL)}
    if "blur" in info.params and given.get("blur", AUTO) == AUTO:
        given["blur"] = traits.kernel
    about_blur = None
    if isinstance(blur := given.get("blur"), MatrixValue) and blur != traits.kernel:
        given["blur"], about_blur = blur.fitted(traits.pixel, info.is_job)
    defaults = {
        key: plain(value)
        for key, value in info.params.items()
        if {key, f"{info.name}.{key}"}.isdisjoint(_LISTED_ONLY_IF_SET)
    }
    params: dict[str, Any] = defaults | {
        key: float(value) if type(value) is int and type(info.params[key]) is float else value
        for key, value in bare(given, traits).items()
    }
    measured = traits.kernel.values if traits.kernel and not traits.kernel.is_named else ()
    if traits.kernel and np.ndim(measured) > traits.geometry.spatial_ndim:
        return Refusal(f"the kernel {traits.kernel.label} is 3-D, and the image is no volume")
    if traits.negative and refuses_negatives(info.name):
        return Refusal(
            f"{info.name} is for counts, and some values are negative: scale with no offset "
            "(image.scale=max), cut noise off at 0 (degrade.clip=true), or use rof"
        )
    needs: dict[str, Any] = {
        "missing": traits.missing,
        "tv_weight": bool(settings.get("tv_weight")),
    }
    needs |= {"bounds": settings.get("bounds"), **traits.geometry.keywords()}
    is_inverse = bool(traits.measured_grid) and info.revision is None and not info.is_job
    if traits.measured_grid and (reason := _why_not_measured(settings, params, traits, is_inverse)):
        return Refusal(reason)
    needs = {key: value for key, value in (needs | {"operator": is_inverse}).items() if value}
    validate, converted = partial(tvsolve.validate, info.name, traits.geometry.shape, **needs), {}
    try:
        validate(**params)
        if not lam.keys() & {"values", "start", "stop"}:  # a λ that is given keeps its meaning
            following = info.default_params(traits.units, **params)
            converted = {key: value for key, value in following.items() if key not in given}
            params |= converted
        default = rounded(
            traits.measured_grid if is_inverse else info.default_lams(traits.units, **params)
        )
        lams = user_grid(lam, default, max_values)
        validate(lams=lams, **params)
    except tvsolve.NotApplicableError as error:
        return Refusal(one_line(error, _LONGEST_REASON))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"model {info.name}: {one_line(error)}") from None
    except ArithmeticError:
        raise InputError(
            f"model {info.name}: its range of λ is beyond what a float can hold.\n"
            "Use milder parameters, or rescale the image with image.scale=auto."
        ) from None
    method, methods = solver["method"], dict.fromkeys(("auto", *info.methods))
    if method not in methods:
        return Refusal(f"{info.name} has no method {method} (it has {', '.join(methods)})", True)
    try:
        validate(method=method, step=solver["step"], **params)
    except ValueError as error:
        return Refusal(one_line(error, _LONGEST_REASON), True)
    of_method = {key: solver.get(key, d) for key, d in info.method_params.get(method, {}).items()}
    if of_method:
        try:
            checked = validate(method=method, **params, **of_method)
        except ValueError as error:
            raise InputError(f"method {method}: {one_line(error)}") from None
        of_method = {key: plain(checked[key]) for key in of_method}
    if solver["tile"] and (reason := why_not_in_tiles(info.name, method, params)):
        return Refusal(f"{reason}, or leave out solver.tile")
    warning = " ".join(filter(None, (about_blur, about_lams(info, lams, default, traits.units))))
    return SolveSettings(params, given, tuple(converted), lams, warning or None, of_method)


def _why_not_measured(
    settings: Tree, params: Mapping[str, object], traits: InputTraits, is_inverse: bool
) -> str | None:
    if traits.missing:
        return "an image with missing pixels cannot be measured: crop them off, or fill them in"
    if is_inverse and params.get("blur") is not None:
        return "a measurement takes the place of blur: leave out model.blur"
    return why_not_inverse(settings["select"]["name"]) if is_inverse else None


def measured_grid(gain: float, sigma: float, units: tvsolve.Units) -> tuple[float, ...]:
    """The default λ under a measurement. It follows the noise that reaches a pixel through it."""
    level = gain * math.hypot(sigma, _LEAST_NOISE * gain * units.scale)
    # Rounded, since the gain is an estimate, whose last digits may differ between machines.
    return tuple((float(f"{level:.2g}") * np.geomspace(*_MEASURED_GRID)).tolist())


def refuses_negatives(model: str) -> bool:
    """Whether the model is one for counts, so that planning it must look at the pixels."""

    def applies(least: float) -> bool:
        with suppress(ValueError):
            return tvsolve.validate(model, (8, 8), least=least) is not None
        return False

    return applies(0) and not applies(-1)


def bare(settings: Mapping[str, object], traits: InputTraits) -> dict[str, object]:
    """Settings as JSON values, with each matrix as the nested list that suits the input."""
    return {
        key: x.on(traits.geometry, traits.pixel) if isinstance(x, MatrixValue) else plain(x)
        for key, x in settings.items()
    }


def changed_parameters(model: str, params: Mapping[str, object]) -> dict[str, object]:
    """The parameters that are not at their defaults."""
    defaults = tvsolve.model_info(model).params
    return {key: value for key, value in params.items() if value != plain(defaults[key])}


def rounded(lams: Iterable[float]) -> tuple[float, ...]:
    """Computed values without their last digits, so that every machine gets the same ones."""
    return tuple(float(f"{lam:.12g}") for lam in lams)


def grid_size(lam: Lam, default: int, max_values: int) -> int:
    """The most λ that the section can give, when the model's own grid has `default`."""
    if "values" in lam:
        return len(lam["values"])
    # An interpolated count is known, and checked, when the grid is made.
    nums = [num if isinstance(num, int) else 1 for num in lam.get("num", [default])]
    size = sum(nums) * len(lam.get("start", [0])) * len(lam.get("stop", [0]))
    if size > max_values:
        raise too_many_values(f"lam.num={max(nums)}", max_values)
    return size * len(lam["spacing"])


def user_grid(lam: Lam, default: tuple[float, ...], max_values: int) -> tuple[float, ...]:
    """The ascending, distinct λ that the section asks for.

    What it leaves open comes from `default`; the grids of a swept range are merged.
    """
    if "values" in lam:
        return tuple(sorted(set(map(float, lam["values"]))))
    if lam == MODELS_OWN:
        return default
    grid_size(lam, len(default), max_values)
    starts, stops = lam.get("start", default[:1]), lam.get("stop", default[-1:])
    if "log" in lam["spacing"] and 0 in (*starts, *stops):
        raise InputError(
            "A log-spaced grid cannot reach 0.\nStart above 0, or set lam.spacing=linear."
        )
    spaces: Any = [np.geomspace if word == "log" else np.linspace for word in lam["spacing"]]
    ranges = itertools.product(spaces, starts, stops, lam.get("num", [len(default)]))
    return tuple(sorted({lam for space, *ends in ranges for lam in rounded(space(*ends))}))


def about_lams(
    info: tvsolve.ModelInfo, lams: Sequence[float], default: Sequence[float], units: tvsolve.Units
) -> str | None:
    """A warning if some λ is far outside the model's range, as a paper's value often is."""
    ceiling = _ABOVE * default[-1]
    if units.scale == 1:
        ceiling = min(ceiling, max(_PAPER_SIZED, 2 * default[-1]))
    large = [lam for lam in lams if lam > ceiling]
    small = [lam for lam in lams if 0 < lam < default[0] / _BELOW]
    if not large and not small:
        return None
    lam = large[-1] if large else small[0]
    problem = (
        f"λ = {lam:g} is far {'above' if large else 'below'} the usual range of {info.name}, "
        f"{default[0]:.3g} to {default[-1]:.3g}"
    )
    if units.scale != 1:
        return (
            f"{problem}, for an image with {units.scale:.3g} times a photograph's contrast. "
            "Leave λ out, or rescale the image with image.scale=auto."
        )
    worked = f" ({lam:g}/255 = {lam / 255:.3g})" if large and "/255" in info.lam_conversion else ""
    return f"{problem}, where full scale is 1. {info.lam_conversion}{worked}"


def about_degradation(name: str, units: tvsolve.Units) -> str | None:
    """A warning for an image in other units, since strengths of noise do not follow them."""
    if name in ("blur", "missing"):
        return None
    return (
        f"degrade={name} assumes values from 0 to 1, and this image has {units.scale:.3g} times "
        f"that contrast, near {units.offset:.4g}. Rescale it with image.scale=auto."
    )


def about_bounds(
    bounds: Sequence[float | None] | None, units: tvsolve.Units, provenance: Provenance
) -> str | None:
    """A warning if the bounds may be in the file's units, and not in those that are solved."""
    if bounds is None:
        return None
    (low, high), reach = bounds, _WIDEST * units.scale
    scale, offset = provenance.get("scale", 1), provenance.get("offset", 0)
    too_high = low is not None and low > units.offset + reach
    too_low = high is not None and high < units.offset - reach
    if not (too_high or too_low or offset):
        return None
    return (
        f"bounds {'lie outside' if too_high or too_low else 'apply to'} the scaled image, in "
        f"which 0 stands for the file's {offset:.6g} and 1 for its {offset + scale:.6g}. "
        "To give bounds in the file's own units, add image.scale=1."
    )

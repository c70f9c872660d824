"""The selection rules."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tvsolve._arrays import Array
from tvsolve._errors import number, one_of, whole
from tvsolve._selection import curves as search
from tvsolve._selection import measured, targets
from tvsolve._selection.impulses import without_impulses
from tvsolve._selection.noise import Noise
from tvsolve._selection.subject import RuleInput

RULES = (
    *("auto", "corr_min", "corr_jump", "from_rof", "discrepancy"),
    *("sure", "psnr", "match_norm", "none", "best", "texture", "nominal"),
)
"""The names of the selection rules."""

_CURVES = {
    "corr_min": "corr",
    "corr_jump": "corr",
    "sure": "sure",
    "psnr": "psnr",
    "match_norm": "v_l2",
    "none": "lam",
    "texture": "lam",
    "nominal": "lam",
}
_BETTER = {
    **dict.fromkeys(("psnr", "ssim", "psnr_w"), "higher"),
    **dict.fromkeys(("rmse", "cartoon_rmse", "sure"), "lower"),
}
_QUANTITIES = {"lam": "λ", "v_l2": "‖v‖₂", "v_std": "the deviation of v", "v_gnorm": "‖v‖_G"}
_UNKNOWN = {
    "corr": "there is no correlation, as u or v is constant",
    "psnr": "there is no PSNR without a clean image",
    "sure": "SURE was not computed along this path",
}
_NO_TARGET = {
    "from_rof": "the correlation of rof has no minimum to take λ from",
    "texture": "the image is constant, and has no texture",
}
_CLOSE = 1e-3  # two λ this near, relatively, are not worth telling apart


@dataclass(frozen=True)
class Selection:
    """The outcome of applying a rule to a path.

    Attributes
    ----------
    rule
        The rule's name.
    index, lam
        The selected point, or None where the rule found nothing.
    reason
        Why this point, or why none.
    decided
        Whether the rule has seen enough, so that the path may stop.
    at_end
        "smallest" or "largest" where the optimum lies at that end of the grid, so that a better λ
        may lie beyond it; otherwise None.
    """

    rule: str
    index: int | None
    lam: float | None
    reason: str
    decided: bool
    at_end: str | None = None


@dataclass(frozen=True)
class Rule:
    """A rule for choosing λ: `prepare` it for an image, then `select` on the curves of a path.

    Attributes
    ----------
    name
        One of `RULES`; `auto` is the model's default.
    prominence
        The least depth of a minimum for `corr_min` and `from_rof`; 0 takes any.
    sigma
        The noise level for `discrepancy` and `sure`. Estimated from the image when None. With an
        `operator`, it is the deviation of each measurement, or of its real and its imaginary part.
    norm
        The ‖v‖₂ that `match_norm` looks for.
    seed
        Of the random images that `sure` and `discrepancy` draw.
    curve, target
        Set by `prepare`: the metric that the rule reads, and the value that it looks for.
    metric, better
        For `best`: the name of any curve, and whether "lower" or "higher" values are better.
        `better` may be left out for the built-in measures of quality, such as `ssim`.
    noise
        Set by `prepare` where it had to estimate the noise: the fitted model, as JSON values.
        Its `summary` is a sentence. `levels` and `sigmas` have a list for each channel, and give
        the deviation of the noise at some levels of the signal.
    """

    name: str = "auto"
    prominence: float = 0.005
    sigma: float | None = None
    norm: float | None = None
    seed: int = 0
    curve: str | None = None
    target: float | None = None
    metric: str | None = None
    better: str | None = None
    noise: Mapping[str, Any] | None = field(default=None, hash=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", one_of("rule", self.name, RULES))
        number("prominence", self.prominence, 0)
        whole("seed", self.seed, 0)
        if self.sigma is not None:
            number("sigma", self.sigma, 0)
        if self.norm is not None:
            number("norm", self.norm, 0, strict=True)
        elif self.name == "match_norm":
            raise ValueError("the rule match_norm needs norm: the ‖v‖₂ to look for")
        if self.name == "best":
            self._check_best()

    def _check_best(self) -> None:
        if not isinstance(self.metric, str) or not self.metric:
            raise ValueError("the rule best needs metric: the name of the curve to select by")
        better = self.better or _BETTER.get(self.metric)
        if better is None:
            raise ValueError(f"the rule best needs better: is {self.metric} best lower or higher?")
        object.__setattr__(self, "better", one_of("better", better, ("lower", "higher")))

    def settings(self) -> dict[str, Any]:
        """The rule as JSON values, from which `Rule(**settings)` makes it again.

        `metric`, `better` and `noise` appear only where they are set, so that the settings of a
        stored rule stay the same from one version to the next.
        """
        optional = ("metric", "better", "noise")
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        values["noise"] = copy.deepcopy(self.noise)
        return {key: v for key, v in values.items() if v is not None or key not in optional}

    @property
    def _own_curve(self) -> str | None:
        """The curve that the rule reads, where that does not depend on the model."""
        return self.metric if self.name == "best" else _CURVES.get(self.name)

    def prepare(self, f: Array, model: str, **options: Any) -> Rule:
        """Return the rule with its curve, target and noise model set for an image and a model.

        `f`, `model` and `options` are as for `decompose`.
        """
        if self.curve is not None:
            return self
        subject = RuleInput(f, model, options)
        name = subject.model.default_rule() if self.name == "auto" else self.name
        curve = self._own_curve or _CURVES.get(name) or subject.model.rule_curve(name)
        rule = dataclasses.replace(self, name=name, curve=curve)
        if subject.measured:
            measured.check_rule(name, curve)
            if name in ("sure", "discrepancy") and self.sigma is None:
                rule = dataclasses.replace(rule, sigma=measured.noise_level(subject, self.draw))
        elif name in ("sure", "discrepancy") and self.sigma is None:
            record = Noise.fit(subject.planes).record(subject.planes)
            rule = dataclasses.replace(rule, sigma=record["sigma"], noise=record)
        curve, target = rule._curve_and_target(subject, curve)
        return dataclasses.replace(rule, curve=curve, target=target)

    def _curve_and_target(self, subject: RuleInput, curve: str) -> tuple[str, float | None]:
        """The curve that the rule reads, and the value that it looks for there, if any."""
        if self.name == "discrepancy":
            noise, planes = noise_of(self, len(subject.planes)), subject.planes
            if curve == "v_std":
                return curve, targets.deviation(noise, planes)
            return curve, targets.noise_g_norm(noise, subject, self.draw(planes.shape))
        if self.name == "from_rof":
            lam = targets.rof_minimum(subject, self.prominence)
            if lam and curve == "lam" and subject.model.lam_power() != 1:  # λ has other units
                return "v_l2", targets.removed_by("rof", subject, lam)
            return curve, lam
        if self.name == "nominal":
            return curve, 1.0
        if self.name == "texture":
            return targets.for_texture(subject)
        if self.name == "corr_jump" and (filtered := without_impulses(subject.planes)) is not None:
            return "lam", targets.nearest_to(filtered, subject)
        return curve, self.norm if self.name == "match_norm" else None

    def draw(self, shape: tuple[int, ...], block: tuple[int, ...] = ()) -> np.ndarray:
        """The rule's sample of unit white noise, or that for one numbered block of an image."""
        # The second word keeps it apart from the noise that a caller made with the same seed.
        generator = np.random.default_rng([self.seed, 0x5E1EC7, *(n + 1 for n in block)])
        return generator.standard_normal(shape, np.float32)

    def _points(self, curves: Mapping[str, ArrayLike]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices, λ and values of the usable points, ascending in λ."""
        curve = self.curve or self._own_curve
        if curve is None:
            raise ValueError(f"the rule {self.name} depends on the image: call prepare first")
        if missing := {"lam", curve} - set(curves):
            raise ValueError(f"curves lacks {min(missing)!r}, which the rule {self.name} reads")
        lam, values = np.asarray(curves["lam"], float), np.asarray(curves[curve], float)
        order = np.unique(lam, return_index=True)[1]
        order = order[~np.isnan(values[order])]
        return order, lam[order], values[order]

    def _search(self, lam: np.ndarray, values: np.ndarray) -> search.CurvePoint:
        curve, target = str(self.curve or self._own_curve), self.target
        if self.name == "none":
            return search.CurvePoint(None, "no rule was asked for")
        if not len(lam):
            return search.CurvePoint(None, _UNKNOWN.get(curve, f"there are no values of {curve}"))
        if self.name == "corr_min":
            return search.first_minimum(values, self.prominence)
        if self.name == "corr_jump" and target is not None:
            reason = f"f has impulses, and u is nearest to f without them at λ = {target:.3g}"
            return search.nearest(lam, target, reason)
        if self.name == "corr_jump":
            return search.after_jump(lam, values)
        if self.name == "nominal":
            return search.nearest(lam, 1.0, "a strength of 1 is the job's own choice")
        if self.name == "psnr":
            return search.least(-values, "the best PSNR")
        if self.name == "best":
            return search.least(values if self.better == "lower" else -values, f"the best {curve}")
        if self.name == "sure":
            return search.least(values, "the least estimated risk")
        target = self.norm if self.name == "match_norm" else target
        if target is None:
            reason = _NO_TARGET.get(self.name, "the rule has no target")
            return search.CurvePoint(None, reason, decided=True)
        if self.name == "texture" and curve == "lam":
            return search.nearest(lam, target, f"the texture's strength asks for λ = {target:.3g}")
        return search.crossing(values, target, _QUANTITIES[curve])

    def select(self, curves: Mapping[str, ArrayLike]) -> Selection:
        """Apply the rule to metrics along λ: a mapping of the names in `METRICS` to arrays."""
        order, lam, values = self._points(curves)
        position, reason, decided, at_end = self._search(lam, values)
        if position is None:
            return Selection(self.name, None, None, reason, decided)
        index, chosen = int(order[position]), float(lam[position])
        return Selection(self.name, index, chosen, reason, decided, at_end)

    def refinement(self, curves: Mapping[str, ArrayLike]) -> tuple[float, ...]:
        """The λ values between the points of `curves` that are worth solving next."""
        _, lam, values = self._points(curves)
        k = self._search(lam, values).position
        if k is None:
            return ()
        target = self.norm if self.name == "match_norm" else self.target
        if target is None:
            wanted = [math.sqrt(lam[k] * lam[n]) for n in (k - 1, k + 1) if 0 <= n < len(lam)]
        else:
            pair = slice(k, k + 2) if values[k] < target else slice(max(k - 1, 0), k + 1)
            wanted = [float(np.interp(target, values[pair], lam[pair]))]
        solved = np.asarray(curves["lam"], float)
        return tuple(x for x in wanted if np.abs(solved - x).min() > _CLOSE * x)


def noise_of(rule: Rule, channels: int) -> Noise:
    """The noise that a prepared rule assumes: as it was fitted, or else white."""
    if rule.noise and len(rule.noise["lines"]) == channels:
        return Noise.restored(rule.noise)
    return Noise.white(rule.sigma or 0.0, channels)

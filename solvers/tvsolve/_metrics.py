"""The numbers that describe a solve."""

from __future__ import annotations

import math

import numpy as np

from tvsolve._arrays import Array, namespace, to_host
from tvsolve._engine.grid import Grid
from tvsolve._engine.ops import grad, largest, length, square, total
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._frame import planar
from tvsolve._result import Result

METRICS = (
    *("lam", "energy", "lower_bound", "gap", "converged", "iterations", "seconds"),
    *("corr", "psnr", "ssim", "rmse", "cartoon_rmse", "tv"),
    *("v_l1", "v_l2", "v_linf", "v_std", "v_gnorm", "residual_linf", "psnr_w", "sure"),
)
"""The keys of the metrics that `scored_path` gives for each solve."""

_FLAT = 1e-13  # a variance below this share of another is rounding
_ULPS = {4: 2.0**-23, 8: 2.0**-50}  # so is a spread below this share of the values, by their bytes


class _Parts(State):
    f: Array
    u: Array
    ku: Array | None
    v: Array | None
    known: Array | None
    channels: int
    level: float  # near u, and taken from it so that an offset does not swamp its variance


def _moments(s: _Parts) -> Sums:
    removed = s.f - (s.u if s.ku is None else s.ku)
    u, v = s.u - s.level, removed if s.v is None else s.v
    if s.known is not None:
        u, v, removed = s.known * u, s.known * v, s.known * removed
    return (
        *(total(length(grad(s.u))), total(length(v)), largest(length(v))),
        *(largest(length(removed - v)), total(u * u), total(v * v), total(u * v)),
        *(total(part[c, ...]) for part in (u, v) for c in range(s.channels)),
    )


class _Comparison(State):
    image: Array
    truth: Array
    known: Array | None


def _distance(s: _Comparison) -> Sums:
    distance = square(s.image - s.truth)
    return (total(distance if s.known is None else s.known * distance),)


def _psnr(rmse: float) -> float:
    return math.inf if rmse == 0 else -20 * math.log10(rmse)


class _Truth:
    """A (C, *space) image that others are held against, at the pixels where it is not NaN."""

    def __init__(self, planes: Array, like: Array) -> None:
        self.host = np.array(to_host(planes), order="C")
        missing = np.isnan(self.host).any(axis=0)
        self.host[:, missing], self.missing = 0, missing if missing.any() else None
        self.count = self.host.size - len(self.host) * int(missing.sum())
        self.work = Workspace(like, "float64", grid=Grid((1.0,) * missing.ndim))
        self.planes = namespace(like).asarray(self.host, device=like.device)
        self.known = None if self.missing is None else self.work.copy(~missing, "float32")

    def rmse(self, image: Array) -> float:
        if image is None or not self.count:
            return math.nan
        comparison = _Comparison(image=image, truth=self.planes, known=self.known)
        return math.sqrt(self.work.run(comparison, _distance)[0] / self.count)

    def quality(self, image: Array) -> dict[str, float]:
        from tvsolve._ssim import ssim

        rmse, similarity = self.rmse(image), ssim(to_host(image), self.host, self.missing)
        return {"psnr": _psnr(rmse), "ssim": similarity, "rmse": rmse}


def quality(
    u: Array, clean: Array, *, channel_axis: int | None = None, axes: str | None = None
) -> dict[str, float]:
    """The `psnr`, `ssim` and `rmse` of an image against the clean one, for a full scale of 1.

    Pixels that are NaN in `clean` are left out. The other arguments are as for `decompose`.

    Examples
    --------
    >>> import tvsolve
    >>> round(tvsolve.quality([[0.1, 0.9]], [[0.0, 1.0]])["psnr"], 1)
    20.0
    """
    planes, frame = planar(u, channel_axis, "u", axes)
    return _Truth(frame.planar(clean, "clean"), planes).quality(planes)


class Meter:
    """Measures the results of one image, against what is known of its truth.

    Missing pixels are left out of all that describes v. They count against the truth, where that
    is known there, so that inpainting can be judged.
    """

    def __init__(self, f: Array, clean: Array | None, cartoon: Array | None) -> None:
        self.clean = None if clean is None else _Truth(clean, f)
        self.cartoon = None if cartoon is None else _Truth(cartoon, f)

    def __call__(self, result: Result) -> dict[str, float]:
        parts, values = result._parts, dict.fromkeys(METRICS, math.nan)
        values |= {name: float(getattr(result, name)) for name in METRICS[:7]}
        values |= _statistics(result) | {"v_gnorm": parts.g_norm}
        if self.clean:
            values |= self.clean.quality(parts.u) | {"psnr_w": _psnr(self.clean.rmse(parts.w))}
        if self.cartoon:
            values["cartoon_rmse"] = self.cartoon.rmse(parts.u)
        return values


def _statistics(result: Result) -> dict[str, float]:
    score, known = result._parts, result._known
    u, work = score.u, Workspace(score.u, "float64", grid=result._frame.grid)
    channels, level = u.shape[0], float(u[tuple(n // 2 for n in u.shape)])
    pixels = math.prod(u.shape[1:]) if known is None else float(total(known))
    parts = _Parts(
        f=result._f, u=u, ku=score.ku, v=score.v, known=known, channels=channels, level=level
    )
    tv, v_l1, v_linf, residual_linf, uu, vv, uv, *sums = work.run(parts, _moments)
    u_sums, v_sums = np.reshape(sums, (2, channels))
    u_spread, v_spread = uu - u_sums @ u_sums / pixels, vv - v_sums @ v_sums / pixels
    ulp = _ULPS[4 if u.dtype == work.xp.float32 else 8]
    rounding = pixels * channels * (ulp * level) ** 2 + _FLAT * max(uu, vv)
    covariance = uv - u_sums @ v_sums / pixels
    flat = min(u_spread, v_spread) <= rounding
    return {
        "corr": math.nan if flat else float(covariance / math.sqrt(u_spread * v_spread)),
        "tv": tv,
        "v_l1": v_l1,
        "v_l2": math.sqrt(vv),
        "v_linf": v_linf,
        "v_std": math.sqrt(max(v_spread, 0) / (pixels * channels)),
        "residual_linf": residual_linf,
    }

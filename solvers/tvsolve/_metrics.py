"""The metrics of a solve, computed from sums so that tiles can be combined."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvsolve._arrays import Array, namespace, to_host
from tvsolve._engine.grid import Grid
from tvsolve._engine.ops import grad, largest, length, square, total
from tvsolve._engine.state import State, Sums
from tvsolve._engine.workspace import Workspace
from tvsolve._frame import Frame, planar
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
    owned: Array | None  # the pixels of a tile, without its margin
    channels: int
    level: float  # near u, and taken from it so that an offset does not swamp its variance


def _moments(s: _Parts) -> Sums:
    removed = s.f - (s.u if s.ku is None else s.ku)
    u, v = s.u - s.level, removed if s.v is None else s.v
    if s.known is not None:
        u, v, removed = s.known * u, s.known * v, s.known * removed
    slope = length(grad(s.u))
    return (
        total(slope if s.owned is None else s.owned * slope),
        *(total(length(v)), largest(length(v)), largest(length(removed - v))),
        *(total(u * u), total(v * v), total(u * v)),
        *(total(part[c, ...]) for part in (u, v) for c in range(s.channels)),
    )


class _Moments(NamedTuple):
    """The sums that `_moments` returns, with the number of known pixels."""

    pixels: float
    level: float
    ulp: float
    tv: float
    v_l1: float
    v_linf: float
    residual_linf: float
    uu: float
    vv: float
    uv: float
    u_sums: np.ndarray
    v_sums: np.ndarray

    @classmethod
    def of(
        cls, f: Array, u: Array, grid: Grid, known: Array | None, **others: Array | None
    ) -> _Moments:
        work, level = Workspace(u, "float64", grid=grid), float(u[tuple(n // 2 for n in u.shape)])
        pixels = math.prod(u.shape[1:]) if known is None else float(total(known))
        parts = _Parts(f=f, u=u, known=known, channels=u.shape[0], level=level, **others)
        tv, v_l1, v_linf, residual_linf, uu, vv, uv, *sums = work.run(parts, _moments)
        ulp = _ULPS[4 if u.dtype == work.xp.float32 else 8]
        by_channel = np.reshape(sums, (2, u.shape[0]))
        return cls(pixels, level, ulp, tv, v_l1, v_linf, residual_linf, uu, vv, uv, *by_channel)

    def joined(self, other: _Moments) -> _Moments:
        shift, count = other.level - self.level, other.pixels * len(other.u_sums)
        return self._replace(
            pixels=self.pixels + other.pixels,
            tv=self.tv + other.tv,
            v_l1=self.v_l1 + other.v_l1,
            v_linf=max(self.v_linf, other.v_linf),
            residual_linf=max(self.residual_linf, other.residual_linf),
            uu=self.uu + other.uu + shift * (2 * other.u_sums.sum() + shift * count),
            vv=self.vv + other.vv,
            uv=self.uv + other.uv + shift * other.v_sums.sum(),
            u_sums=self.u_sums + other.u_sums + shift * other.pixels,
            v_sums=self.v_sums + other.v_sums,
        )

    def statistics(self) -> dict[str, float]:
        pixels, u_sums, v_sums = self.pixels, self.u_sums, self.v_sums
        u_spread, v_spread = self.uu - u_sums @ u_sums / pixels, self.vv - v_sums @ v_sums / pixels
        count = pixels * len(u_sums)
        rounding = count * (self.ulp * self.level) ** 2 + _FLAT * max(self.uu, self.vv)
        covariance = self.uv - u_sums @ v_sums / pixels
        flat = min(u_spread, v_spread) <= rounding
        return {
            "corr": math.nan if flat else float(covariance / math.sqrt(u_spread * v_spread)),
            "tv": self.tv,
            "v_l1": self.v_l1,
            "v_l2": math.sqrt(self.vv),
            "v_linf": self.v_linf,
            "v_std": math.sqrt(max(v_spread, 0) / count),
            "residual_linf": self.residual_linf,
        }


class _ImagePair(State):
    image: Array
    truth: Array
    known: Array | None


def _distance(s: _ImagePair) -> Sums:
    distance = square(s.image - s.truth)
    return (total(distance if s.known is None else s.known * distance),)


def _psnr(rmse: float) -> float:
    return math.inf if rmse == 0 else -20 * math.log10(rmse)


def _mean(summed: float, count: float) -> float:
    return summed / count if count else math.nan


def _quality(squares: Sequence[float], similarity: Sequence[float]) -> dict[str, float]:
    """PSNR, SSIM and RMSE, from (sum, count) pairs of the squared error and the similarity."""
    rmse = math.sqrt(_mean(*squares))
    return {"psnr": _psnr(rmse), "ssim": _mean(*similarity), "rmse": rmse}


class _ReferenceImage:
    """A (C, *space) reference image. Its NaN pixels are left out of comparisons."""

    def __init__(self, planes: Array, like: Array) -> None:
        self.host = np.array(to_host(planes), order="C")
        missing = np.isnan(self.host).any(axis=0)
        self.host[:, missing], self.missing = 0, missing if missing.any() else None
        self.count = self.host.size - len(self.host) * int(missing.sum())
        self.work = Workspace(like, "float64", grid=Grid((1.0,) * missing.ndim))
        self.planes = namespace(like).asarray(self.host, device=like.device)
        self.known = None if self.missing is None else self.work.copy(~missing, "float32")

    def squares(self, image: Array) -> tuple[float, int]:
        if image is None or not self.count:
            return 0.0, 0
        comparison = _ImagePair(image=image, truth=self.planes, known=self.known)
        return self.work.run(comparison, _distance)[0], self.count

    def similarity(self, image: Array, depth: int | None = None) -> tuple[float, int]:
        from tvsolve._ssim import ssim_sums

        return ssim_sums(to_host(image), self.host, self.missing, depth)

    def rmse(self, image: Array) -> float:
        return math.sqrt(_mean(*self.squares(image)))

    def quality(self, image: Array) -> dict[str, float]:
        return _quality(self.squares(image), self.similarity(image))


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
    return _ReferenceImage(frame.planar(clean, "clean"), planes).quality(planes)


def _sizes_of_residual(v: np.ndarray) -> dict[str, float]:
    """The metrics of the v of an operator. `v_std` is about 0, and for each real number in v."""
    sizes = np.abs(v[~np.isnan(v)]).astype(float)
    norm, count = float(np.linalg.norm(sizes)), sizes.size * (1 + np.iscomplexobj(v))
    extent = {"v_l1": float(sizes.sum()), "v_linf": float(sizes.max()), "residual_linf": 0.0}
    return extent | {"v_l2": norm, "v_std": norm / math.sqrt(count)}


class Meter:
    """Computes the metrics of one image's results, against any reference images.

    Missing pixels are left out of all that describes v. They count against the truth, where that
    is known there, so that inpainting can be judged.
    """

    def __init__(self, f: Array, clean: Array | None, cartoon: Array | None) -> None:
        self.clean = None if clean is None else _ReferenceImage(clean, f)
        self.cartoon = None if cartoon is None else _ReferenceImage(cartoon, f)

    def __call__(self, result: Result) -> dict[str, float]:
        parts, values = result._parts, dict.fromkeys(METRICS, math.nan)
        values |= {name: float(getattr(result, name)) for name in METRICS[:7]}
        grid, others = result._frame.grid, {"ku": parts.ku, "v": parts.v, "owned": None}
        if result._measurement:  # v is not an image, so only u is measured as one
            of_u = _Moments.of(parts.u, parts.u, grid, None, **dict.fromkeys(others))
            values |= _sizes_of_residual(to_host(result.v)) | {"tv": of_u.tv}
        else:
            moments = _Moments.of(result._f, parts.u, grid, result._known, **others)
            values |= moments.statistics() | {"v_gnorm": parts.g_norm}
        if self.clean:
            values |= self.clean.quality(parts.u) | {"psnr_w": _psnr(self.clean.rmse(parts.w))}
        if self.cartoon:
            values["cartoon_rmse"] = self.cartoon.rmse(parts.u)
        return values


class MetricSums(NamedTuple):
    """One tile's terms in the metrics of an image."""

    moments: _Moments
    # Sums and counts: of the squared error and of SSIM, and of the error from the true cartoon.
    errors: np.ndarray

    @classmethod
    def of(
        cls, frame: Frame, core: Sequence[slice], f: Array, u: Array, **others: Array | None
    ) -> MetricSums:
        """Compute a tile's sums from whole images in the `frame`: f, u, any v, clean and cartoon.

        They are indexed once, a little beyond the `core`, so they can be read on demand.
        """
        from tvsolve._ssim import REACH

        owned = (slice(None), *(slice(span.stop - span.start) for span in core))
        window = dict(zip(frame.spatial, core, strict=True))
        index = tuple(
            slice(window[a].start, min(window[a].stop + REACH, n)) if a in window else slice(0, n)
            for a, n in zip(frame.axes, frame.shape, strict=True)
        )

        def read(image: Array) -> np.ndarray:
            part = image[index]
            return np.array(replace(frame, shape=part.shape).planar(part, "an image"), order="C")

        f, u = read(f), read(u)
        given = {name: read(image) for name, image in others.items() if image is not None}
        mask = np.zeros(u.shape[1:], np.float32)
        mask[owned[1:]] = 1
        known, v = mask * ~np.isnan(f).any(axis=0), given.get("v")
        f, v = np.nan_to_num(f, copy=False), None if v is None else np.nan_to_num(v, copy=False)
        errors, core_u = np.zeros((3, 2)), np.ascontiguousarray(u[owned])
        if "clean" in given:
            depth = frame.planar_shape[1] if u.ndim > 3 else None
            errors[0] = _ReferenceImage(given["clean"][owned], u).squares(core_u)
            errors[1] = _ReferenceImage(given["clean"], u).similarity(u, depth)
        if "cartoon" in given:
            errors[2] = _ReferenceImage(given["cartoon"][owned], u).squares(core_u)
        return cls(_Moments.of(f, u, frame.grid, known, ku=None, v=v, owned=mask), errors)


def metrics_from_sums(all_sums: Sequence[MetricSums]) -> dict[str, float]:
    """Combine the sums of all tiles into the image-based entries of `METRICS`."""
    moments = functools.reduce(_Moments.joined, (sums.moments for sums in all_sums))
    squares, similarity, from_cartoon = np.sum([sums.errors for sums in all_sums], axis=0).tolist()
    cartoon_rmse = math.sqrt(_mean(*from_cartoon))
    return moments.statistics() | _quality(squares, similarity) | {"cartoon_rmse": cartoon_rmse}

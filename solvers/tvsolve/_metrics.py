"""The numbers that describe a solve."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._engine.ops import grad, largest, length, square, total
from tvsolve._engine.workspace import Workspace
from tvsolve._result import Result

METRICS = (
    *("lam", "energy", "lower_bound", "gap", "converged", "iterations", "seconds"),
    *("corr", "psnr", "ssim", "rmse", "cartoon_rmse", "tv"),
    *("v_l1", "v_l2", "v_linf", "v_std", "v_gnorm", "residual_linf", "psnr_w", "sure"),
)
"""The keys of the metrics that `scored_path` gives for each solve."""

_FLAT = 1e-13  # a variance below this share of the mean square is rounding


def _moments(s: Any) -> Any:
    removed = s.f - s.ku
    u, v = s.u, s.v if s.separate else removed
    return (
        *(total(length(grad(u))), total(length(v)), largest(square(v))),
        *(largest(square(removed - v)), total(u * u), total(v * v), total(u * v)),
        *(total(part[c, ...]) for part in (u, v) for c in range(s.channels)),
    )


def _distance(s: Any) -> Any:
    return (total(square(s.a - s.b)),)


def _psnr(rmse: float) -> float:
    return math.inf if rmse == 0 else -20 * math.log10(rmse)


class Meter:
    """Measures the results of one image, against what is known of its truth."""

    def __init__(self, f: Array, clean: Array | None, cartoon: Array | None) -> None:
        self.work = Workspace(f, "float64")
        self.clean = None if clean is None else self._beside(f, clean)
        self.cartoon = None if cartoon is None else self._beside(f, cartoon)
        self.host_clean = None if clean is None else np.ascontiguousarray(to_host(clean))

    def _beside(self, f: Array, image: Array) -> Array:
        return self.work.xp.asarray(image, device=f.device, copy=True)

    def rmse(self, a: Array, b: Array | None) -> float:
        if a is None or b is None:
            return math.nan
        return math.sqrt(self.work.run(_distance, a=a, b=b)[0] / math.prod(a.shape))

    def __call__(self, result: Result) -> dict[str, float]:
        u, ku, v, w, g_norm = result._parts
        channels, pixels = u.shape[0], u.shape[1] * u.shape[2]
        tv, v_l1, v_top, residual_top, uu, vv, uv, *sums = self.work.run(
            _moments,
            f=result._f,
            u=u,
            ku=u if ku is None else ku,
            v=u if v is None else v,
            separate=v is not None,
            channels=channels,
        )
        u_sums, v_sums = np.reshape(sums, (2, channels))
        u_spread, v_spread = uu - u_sums @ u_sums / pixels, vv - v_sums @ v_sums / pixels
        flat = u_spread <= _FLAT * uu or v_spread <= _FLAT * max(vv, 0.1 * uu)
        covariance = uv - u_sums @ v_sums / pixels
        rmse = self.rmse(u, self.clean)
        values = {name: float(getattr(result, name)) for name in METRICS[:7]}
        return values | {
            "corr": math.nan if flat else float(covariance / math.sqrt(u_spread * v_spread)),
            "psnr": _psnr(rmse),
            "ssim": self._ssim(u),
            "rmse": rmse,
            "cartoon_rmse": self.rmse(u, self.cartoon),
            "tv": tv,
            "v_l1": v_l1,
            "v_l2": math.sqrt(vv),
            "v_linf": math.sqrt(v_top),
            "v_std": math.sqrt(max(v_spread, 0) / (pixels * channels)),
            "v_gnorm": g_norm,
            "residual_linf": math.sqrt(residual_top),
            "psnr_w": _psnr(self.rmse(w, self.clean)),
            "sure": math.nan,
        }

    def _ssim(self, u: Array) -> float:
        if self.host_clean is None:
            return math.nan
        from tvsolve._ssim import ssim

        return ssim(to_host(u), self.host_clean)

"""The metrics and energies of a stored solve, computed again from its pictures.

This is plain NumPy and SciPy in float64. It shares no code with the solvers, so that it can check
them. Each value comes with the most that rounding the pictures to float32 could have moved it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from tvsweep._core.image import Geometry
from tvsweep._core.measurement import Scan
from tvsweep._core.metadata import ChainMetadata
from tvsweep._core.regions import Region, Sliceable, block_shape, regions, shape_of
from tvsweep._core.values import Keywords

_FLOAT32_STEP = 2.0**-23
_BLUR_ROUNDING = 16  # a convolution in float32 errs by this many steps
_SUM_ROUNDING = 2e-6  # of a value: the solvers add up some terms in float32
_SSIM_WINDOW, _SSIM_FLOORS = 7, (0.01**2, 0.03**2)
_LEAST_EIGENVALUE = 1e-4  # of the largest: below it, dividing by S would magnify the rounding
_WITH_TV = ("rof", "osv", "tv_hilbert", "tv_gabor", "tv_l1", "tv_lp", "poisson", "a2bc")
_CONSTRAINED = ("tv_linf", "surface_linf", "tv_l1_ball", "meyer")


class Recomputed(NamedTuple):
    value: float
    slack: float

    def agrees_with(self, stored: float) -> bool:
        if not (math.isfinite(stored) and math.isfinite(self.value)):
            return self.slack == math.inf or str(stored) == str(self.value)
        return abs(stored - self.value) <= self.slack + _SUM_ROUNDING * abs(self.value)


class _Block(NamedTuple):
    """Pictures as (*space, channel), over a region and a margin after it."""

    arrays: dict[str, np.ndarray]
    core: Region  # within the arrays


def recompute(
    metadata: ChainMetadata, lam: float, pictures: Mapping[str, Sliceable], scan: Scan | None = None
) -> dict[str, Recomputed]:
    """The columns that a solve's pictures determine.

    `pictures` has f and u, and any of v, w, clean, cartoon and tv_weight that are stored. A chain
    that solves from measurements needs their `scan` for its energy and its `v_std`.
    """
    sums, peaks = defaultdict[str, Any](float), defaultdict[str, float](float)
    for block in _blocks(metadata, pictures):
        _add_block(metadata, lam, block, sums, peaks)
    channels, pixels = metadata.geometry.channels, float(sums["pixels"])
    count, is_blurred = pixels * channels, metadata.params.get("blur") is not None
    step = _FLOAT32_STEP * peaks["value"] * (_BLUR_ROUNDING if is_blurred else 1)
    tv_slack = 2 * step * metadata.geometry.size * math.sqrt(metadata.geometry.spatial_ndim)
    u_std, v_std = (
        math.sqrt(max(sums[2 * k] - sums[k] @ sums[k] / pixels, 0) / count) for k in "uv"
    )
    corr = Recomputed(math.nan, math.inf)
    if min(u_std, v_std) > 10 * step:
        covariance = (sums["uv"] - sums["u"] @ sums["v"] / pixels) / count
        corr = Recomputed(covariance / (u_std * v_std), 2 * step * (1 / u_std + 1 / v_std))
    found = {
        "corr": corr,
        "tv": Recomputed(sums["tv"], tv_slack),
        "v_l1": Recomputed(sums["v_l1"], step * count),
        "v_l2": Recomputed(math.sqrt(sums["vv"]), step * math.sqrt(count)),
        "v_linf": Recomputed(peaks["v"], step * channels),
        "v_std": Recomputed(v_std, step),
    }
    if not (is_blurred and "v" in pictures):  # K u may then depend on pixels beyond the border
        found["residual_linf"] = Recomputed(peaks["residual"], 2 * step * channels)
    for name, key in (("psnr", "clean"), ("psnr_w", "w"), ("cartoon_rmse", "cartoon")):
        rmse = math.sqrt(sums[f"{key} squares"] / n) if (n := sums[f"{key} count"]) else math.nan
        error = step if key != "w" else _FLOAT32_STEP * max(peaks["w"], peaks["value"])
        psnr_slack = 10 * error / rmse if rmse > 2 * error else 0 if math.isnan(rmse) else math.inf
        psnr = Recomputed(-20 * math.log10(rmse) if rmse else math.inf, psnr_slack)
        found[name] = Recomputed(rmse, error) if key == "cartoon" else psnr
        found |= {"rmse": Recomputed(rmse, error)} if key == "clean" else {}
    ssim = sums["ssim"] / sums["windows"] if sums["windows"] else math.nan
    found["ssim"] = Recomputed(ssim, 100 * step + 1e-6)
    if metadata.is_inverse and scan is None:
        del found["v_std"]
        sums.pop("energy", None)
    elif scan:
        misfit = float(np.linalg.norm(scan.misfit(pictures["u"][()])))
        # The data, u and the solver's A u are each rounded.
        error = _BLUR_ROUNDING * _FLOAT32_STEP * float(np.linalg.norm(scan.y))
        error += step * scan.operator.gain * math.sqrt(count)
        found["v_std"] = Recomputed(*(x / math.sqrt(scan.y.size) for x in (misfit, error)))
        if "energy" in sums:
            sums["energy"] += misfit**2 / (2 * lam)
            sums["energy slack"] += error * (2 * misfit + error) / (2 * lam)
    if "energy" in sums:
        prior_slack = tv_slack * max(peaks["weight"], 1) * (1 + metadata.params.get("levels", 0))
        found["energy"] = Recomputed(sums["energy"], prior_slack + sums["energy slack"])
    # A constraint is met if the distance is at most λ. Its excess is compared with 0.
    if metadata.model in ("tv_linf", "surface_linf", "tv_l1_ball"):
        distance = sums["v_l1"] / pixels if metadata.model == "tv_l1_ball" else peaks["v"]
        found["constraint"] = Recomputed(
            max(distance - lam, 0), step * channels + _SUM_ROUNDING * lam
        )
    if metadata.bounds:
        found["bounds"] = Recomputed(peaks["bounds"], step)
    return found


def _blocks(metadata: ChainMetadata, pictures: Mapping[str, Sliceable]) -> Iterator[_Block]:
    shape = metadata.geometry.spatial_shape
    sides = block_shape(shape, metadata.chunks[: len(shape)]) if metadata.chunks else shape
    for core in regions(shape, sides):
        wide = tuple(
            slice(s.start, min(s.stop + _SSIM_WINDOW - 1, n))
            for s, n in zip(core, shape, strict=True)
        )
        arrays = {
            k: np.asarray(p[wide], float).reshape(*shape_of(wide), -1) for k, p in pictures.items()
        }
        yield _Block(arrays, tuple(map(slice, shape_of(core))))


def _add_block(
    metadata: ChainMetadata,
    lam: float,
    block: _Block,
    sums: dict[str, Any],
    peaks: dict[str, float],
) -> None:
    arrays, core = block
    f, u, kernel = arrays["f"][core], arrays["u"][core], metadata.params.get("blur")
    known = ~np.isnan(f).any(axis=-1)
    ku = u if kernel is None else _convolved(u, np.array(kernel, float))
    removed = np.where(known[..., None], f - ku, 0)
    v = np.where(known[..., None], arrays["v"][core], 0) if "v" in arrays else removed
    slope = _gradient_length(arrays["u"], metadata.geometry)[core]
    # Taken from u, so that an offset does not swamp its variance.
    us, vs = u[known] - sums.setdefault("level", u.mean()), v[known]
    terms = {"pixels": known.sum(), "tv": slope.sum(), "v_l1": _length(v).sum()}
    terms |= {"u": us.sum(axis=0), "v": vs.sum(axis=0)}
    terms |= {"uu": (us * us).sum(), "vv": (vs * vs).sum(), "uv": (us * vs).sum()}
    for key, image, truth in (
        ("clean", "u", "clean"),
        ("cartoon", "u", "cartoon"),
        ("w", "w", "clean"),
    ):
        if image in arrays and truth in arrays:
            errors = (arrays[image] - arrays[truth])[core][
                ~np.isnan(arrays[truth][core]).any(axis=-1)
            ]
            terms |= {f"{key} squares": (errors**2).sum(), f"{key} count": errors.size}
    if "clean" in arrays:
        terms["ssim"], terms["windows"] = _ssim_sums(
            arrays["u"], arrays["clean"], metadata.geometry
        )
    low, high = metadata.bounds or (None, None)
    weight = arrays["tv_weight"][core][..., 0] if "tv_weight" in arrays else np.ones(())
    largest = {
        "value": max(np.abs(u).max(), np.abs(f[known]).max(initial=0)),
        "v": _length(v).max(),
        "w": np.abs(arrays["w"]).max() if "w" in arrays else 0,
        "residual": _length(removed - v).max(),
        "weight": weight.max(),
        "bounds": max(0 if low is None else low - u.min(), 0 if high is None else u.max() - high),
    }
    step = _FLOAT32_STEP * largest["value"] * (1 if kernel is None else _BLUR_ROUNDING)
    is_open = metadata.params.get("border") == "open"
    if not is_open and (prior := _prior(metadata, u, slope)) is not None:
        fidelity, slack = _fidelity(
            metadata, lam, np.where(known[..., None], f, 0), removed, v, step
        )
        terms |= {"energy": (weight * prior).sum() + fidelity, "energy slack": slack}
    for name, term in terms.items():
        sums[name] += term
    for name, value in largest.items():
        peaks[name] = max(peaks[name], float(value))


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt((vectors**2).sum(axis=-1))


def _gradient_length(u: np.ndarray, geometry: Geometry) -> np.ndarray:
    steps = geometry.relative_spacing or (1,) * geometry.spatial_ndim
    differences = (
        np.diff(u, axis=k, append=u.take([-1], k)) / step for k, step in enumerate(steps)
    )
    return np.sqrt(sum((each**2).sum(axis=-1) for each in differences))


def _convolved(u: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The convolution with mirrored edges. A picture's kernel blurs each slice of a volume."""
    kernel = kernel.reshape(*[1] * (u.ndim - 1 - kernel.ndim), *kernel.shape, 1)
    margins = [(side - 1 - side // 2, side // 2) for side in kernel.shape]
    return signal.fftconvolve(np.pad(u, margins, "symmetric"), kernel, "valid")


def _ssim_sums(u: np.ndarray, clean: np.ndarray, geometry: Geometry) -> tuple[float, int]:
    """The sum of SSIM over the windows that hold no missing pixel, and their number."""
    is_thin = geometry.is_volume and geometry.shape[0] < _SSIM_WINDOW
    axes = range(is_thin, geometry.spatial_ndim)
    if any(u.shape[axis] < _SSIM_WINDOW for axis in axes):
        return 0.0, 0

    def mean(values: np.ndarray) -> np.ndarray:
        for axis in axes:
            values = sliding_window_view(values, _SSIM_WINDOW, axis).mean(axis=-1)
        return values

    a, b, unbiased = mean(u), mean(clean), 1 / (1 - _SSIM_WINDOW ** -len(axes))
    covariance = unbiased * (mean(u * clean) - a * b)
    variances = unbiased * (mean(u * u + clean * clean) - a * a - b * b)
    above = (2 * a * b + _SSIM_FLOORS[0]) * (2 * covariance + _SSIM_FLOORS[1])
    ssim = above / ((a * a + b * b + _SSIM_FLOORS[0]) * (variances + _SSIM_FLOORS[1]))
    ssim = ssim[~np.isnan(ssim).any(axis=-1)]
    return float(ssim.sum()), ssim.size


def _prior(metadata: ChainMetadata, u: np.ndarray, slope: np.ndarray) -> np.ndarray | None:
    """The prior's terms, or None for a model whose energy the pictures do not determine."""
    model, epsilon = metadata.model, metadata.params.get("epsilon", 0.0)
    if model == "huber":
        return np.where(slope < epsilon, slope**2 / (2 * epsilon or 1), slope - epsilon / 2)
    if model == "surface_linf":
        return np.hypot(slope, epsilon) - epsilon
    if model == "besov_l1":
        details = _invariant_haar if metadata.params["invariant"] else _haar
        return np.array(sum(_length(band).sum() for band in details(u, metadata.params["levels"])))
    return slope if model in (*_WITH_TV, *_CONSTRAINED) else None


def _haar(u: np.ndarray, levels: int) -> Iterator[np.ndarray]:
    """The details of the orthonormal Haar transform, in which the last block may be short."""

    def split(image: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = len(image) // 2
        a, b = image[: 2 * pairs : 2], image[1::2]
        share = (lengths[1::2] / (lengths[: 2 * pairs : 2] + lengths[1::2]))[:, None, None]
        low = np.concatenate([np.sqrt(1 - share) * a + np.sqrt(share) * b, image[2 * pairs :]])
        return low.swapaxes(0, 1), (np.sqrt(share) * a - np.sqrt(1 - share) * b).swapaxes(0, 1)

    sizes = u.shape[:2]
    for level in range(levels):
        rows, columns = (np.minimum(n - np.arange(0, n, 2**level), 2**level) for n in sizes)
        (u, across), others = (split(half, columns) for half in split(u, rows))
        yield from (across, *others)


def _invariant_haar(u: np.ndarray, levels: int) -> Iterator[np.ndarray]:
    for level in range(levels):
        halves = (u + sign * np.roll(u, -(2**level), 0) for sign in (1, -1))
        u, *bands = (
            (h + sign * np.roll(h, -(2**level), 1)) / 4 for h in halves for sign in (1, -1)
        )
        yield from (band / 2 ** (level + 1) for band in bands)


def _fidelity(
    metadata: ChainMetadata,
    lam: float,
    f: np.ndarray,
    removed: np.ndarray,
    v: np.ndarray,
    step: float,
) -> tuple[float, float]:
    """The fidelity's part of the energy, and the most that an error of `step` would add to it."""
    model, params = metadata.model, metadata.params
    if model in _CONSTRAINED or metadata.is_inverse or (lam == 0 and model != "a2bc"):
        return 0.0, 0.0
    if model in ("osv", "tv_hilbert", "tv_gabor"):
        return _hilbert_fidelity(metadata, lam, removed, step)
    if model == "poisson":
        ku = np.maximum(f - removed, np.finfo(float).tiny)
        terms = ku - f + f * np.log(np.where(f > 0, f / ku, 1))
        return terms.sum() / lam, (np.abs(1 - f / ku) + 1).sum() * step / lam
    alpha = params.get("alpha", 0.0)

    def total(length: np.ndarray) -> float:
        if model in ("tv_l1", "besov_l1"):  # with alpha, v is the soft threshold of f - u
            residual = np.minimum(length, alpha / lam)
            return float(((length - residual) / lam + residual**2 / (2 * alpha or 1)).sum())
        power = params["p"] if model == "tv_lp" else 2
        return float((length**power).sum() / (power * (alpha if model == "a2bc" else lam)))

    length = _length(removed - v if model == "a2bc" else removed)
    return total(length), total(length + 2 * step * math.sqrt(f.shape[-1])) - total(length)


def _hilbert_fidelity(
    metadata: ChainMetadata, lam: float, v: np.ndarray, step: float
) -> tuple[float, float]:
    """⟨v, S⁻¹v⟩/(2λ), over the frequencies at which S is not nearly 0."""
    shape, axes = v.shape[:-1], range(v.ndim - 1)
    if metadata.model == "osv":
        steps = metadata.geometry.relative_spacing or (1,) * len(shape)
        waves = (
            2 * np.sin(np.pi * np.arange(n) / (2 * n)) / h
            for n, h in zip(shape, steps, strict=True)
        )
        spectrum = sum(wave**2 for wave in np.meshgrid(*waves, indexing="ij"))
        power, least = _length(fft.dctn(v, axes=axes, norm="ortho")) ** 2, 0.0
    else:
        spectrum = _periodic_spectrum(metadata, shape)
        power = _length(np.abs(fft.fftn(v, axes=axes, norm="ortho"))) ** 2
        least = _LEAST_EIGENVALUE * spectrum.max()
    if not (kept := np.asarray(spectrum > least)).any():
        return 0.0, math.inf
    spectrum = np.asarray(spectrum)[kept]
    norm, error = (
        math.sqrt((power[kept] / spectrum).sum()),
        4 * step * math.sqrt(v.shape[-1] * (1 / spectrum).sum()),
    )
    # At the other frequencies v = -λ S div p, where |p| ≤ 1 bounds what they add.
    left_out = lam * least * 2 * len(shape) * v.size
    return norm**2 / (2 * lam), error * (2 * norm + error) / (2 * lam) + left_out


def _periodic_spectrum(metadata: ChainMetadata, shape: tuple[int, ...]) -> np.ndarray:
    """The eigenvalues of S, in FFT order."""
    params = metadata.params | (metadata.fitted or {})
    if params.get("spectrum") is not None:
        return np.array(params["spectrum"], float)
    if metadata.model == "tv_hilbert" and params["kernel"] is None:
        y, x = (np.sin(np.pi * fft.fftfreq(n)) for n in shape)
        return np.hypot(y[:, None], x) / math.sqrt(2)
    kernel = (
        _gabor_kernel(params) if metadata.model == "tv_gabor" else np.array(params["kernel"], float)
    )
    places = (
        (np.arange(side) - side // 2) % n for side, n in zip(kernel.shape, shape, strict=True)
    )
    np.add.at(wrapped := np.zeros(shape), np.ix_(*places), kernel)
    spectrum = fft.fft2(wrapped).real.clip(0)
    return spectrum / (spectrum.max() or 1) if metadata.model == "tv_gabor" else spectrum


def _gabor_kernel(params: Keywords) -> np.ndarray:
    radius = math.ceil(4 * params["sigma"])
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    kernel = np.zeros(x.shape)
    for frequency, angle in np.broadcast(params["frequency"], np.radians(params["angle"] or 0.0)):
        omega = 2 * np.pi * frequency
        if params["kind"] == "separable":
            kernel += np.cos(omega * x) * np.cos(omega * y)
        else:
            along = x * np.cos(angle) + y * np.sin(angle)
            kernel += np.cos(omega * (np.hypot(x, y) if params["kind"] == "radial" else along))
    return kernel * np.exp(-(x**2 + y**2) / (2 * params["sigma"] ** 2))

"""The point spread functions of microscopes with no aberration, by scalar diffraction.

Lengths are in micrometres. The amplitude at radius r and defocus z is the integral over the pupil

    ∫₀¹ J₀(k NA r ρ) exp(i k z √(n² - NA² ρ²)) ρ dρ,   k = 2π/wavelength

References
----------
Gibson and Lanni (1992), "Experimental test of an analytical model of aberration in an
oil-immersion objective lens used in three-dimensional light microscopy".
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

# The extent in z, in distances to the first dark point on the axis, and across, in Airy radii.
# A widefield PSF never ends in z: the light beyond these is a haze with no detail.
EXTENTS = {"widefield": (4, 10), "confocal": (3, 4)}
_MEDIA = ((1.0, 1.0), (1.28, 1.333), (math.inf, 1.515))  # air, water and oil, each below an NA
_AIRY = 0.61  # the radius of the first dark ring, in wavelengths over NA
_NANOMETRES = (100, 5000)
_PUPIL_NODES = 96  # the phase turns fewer than 20 times across the pupil, within the extents
_SAMPLES_AN_AIRY = 8  # of the intensity, which is then summed over each pixel
_PROFILE_SAMPLES = 64  # in an Airy radius, for linear interpolation along the radius
_AIRY_PIXELS = (0.05, 50)  # a radius beyond these comes from a spacing in another unit
_MOST_TAPS = 2**24


def _index(aperture: float, nanometres: float, index: float | None) -> float:
    """Check the optics, and return the refractive index of the immersion medium."""
    if not _NANOMETRES[0] <= nanometres <= _NANOMETRES[1]:
        raise ValueError(f"the PSF's wavelength is in nanometres, such as 520, not {nanometres:g}")
    if index is None:
        index = next(medium for limit, medium in _MEDIA if aperture < limit)
    if not 0 < aperture < index:
        raise ValueError(
            f"the PSF's NA must lie between 0 and the refractive index {index:g}, not {aperture:g}"
        )
    return index


def _intensity(radii: np.ndarray, depths: np.ndarray, aperture: float, index: float) -> np.ndarray:
    """The intensity at each depth and radius, both in wavelengths."""
    from scipy.special import j0

    nodes, weights = np.polynomial.legendre.leggauss(_PUPIL_NODES)
    sines = aperture * (nodes + 1) / 2
    phases = np.exp(2j * np.pi * np.outer(depths, np.sqrt(index**2 - sines**2)))
    return np.abs((phases * weights * sines) @ j0(2 * np.pi * np.outer(sines, radii))) ** 2


def _through_pinhole(profiles: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The light that passes a pinhole of one Airy unit, centred at each of the `radii`.

    These are in Airy radii. Each ring of light passes by the angle of it that the pinhole covers.
    """
    ring, offset = radii[:, None], radii
    cosines = (ring**2 + offset**2 - 1) / np.maximum(2 * ring * offset, 1e-12)
    return profiles @ (ring * np.arccos(cosines.clip(-1, 1)))


def optical_psf(
    kind: str,
    spacing: Sequence[float],
    aperture: float,
    nanometres: float,
    index: float | None = None,
) -> np.ndarray:
    """The PSF on pixels of this spacing: (y, x) for the plane of focus, or (z, y, x).

    A confocal PSF is that of the illumination times what passes a pinhole of one Airy unit.
    """
    index, wavelength = _index(aperture, nanometres, index), nanometres / 1000
    airy, (deep, wide) = _AIRY * wavelength / aperture, EXTENTS[kind]
    dark = wavelength / (index - math.sqrt(index**2 - aperture**2))
    extents = (deep * dark, wide * airy, wide * airy)[-len(spacing) :]
    reaches = [math.ceil(extent / step) for extent, step in zip(extents, spacing, strict=True)]
    fits = all(_AIRY_PIXELS[0] <= airy / step <= _AIRY_PIXELS[1] for step in spacing[-2:])
    if not fits or math.prod(2 * reach + 1 for reach in reaches) > _MOST_TAPS:
        raise ValueError(
            f"a {kind} PSF of radius {airy:.3g} µm does not suit a spacing of "
            f"{' × '.join(f'{step:g}' for step in spacing)} µm: give the spacing in micrometres"
        )
    # The PSF is even along each axis, so only the positive side is computed.
    depths = np.arange(reaches[0] + 1) * spacing[0] if len(spacing) == 3 else np.zeros(1)
    lines = []
    for reach, step in zip(reaches[-2:], spacing[-2:], strict=True):
        count = max(math.ceil(_SAMPLES_AN_AIRY * step / airy), 3)
        within = (np.arange(count) + 0.5) / count - 0.5
        lines.append(np.add.outer(np.arange(reach + 1), within) * step / airy)
    distances = np.hypot.outer(*lines)
    radii = np.arange(0, math.sqrt(2) * wide + 1, 1 / _PROFILE_SAMPLES)
    profiles = _intensity(radii * airy / wavelength, depths / wavelength, aperture, index)
    if kind == "confocal":
        profiles *= _through_pinhole(profiles, radii)
    planes = [np.interp(distances, radii, each, right=0).mean(axis=(1, 3)) for each in profiles]
    half = np.stack(planes) if len(spacing) == 3 else planes[0]
    return np.pad(half, [(reach, 0) for reach in reaches], "reflect")

"""Simulated measurements, such as `degrade=radon`.

A store holds only their plain reconstruction, as the chain's f. The measurements themselves are
made again from the clean image and the seed, and must then give that same f.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tvsolve._pipeline_api import Instrument, operators
from tvsweep._core.digests import noise_generator
from tvsweep._core.errors import InputError, clause
from tvsweep._core.image import Geometry
from tvsweep._core.metadata import REVISION
from tvsweep._core.values import Keywords

if TYPE_CHECKING:
    from tvsweep._core.metadata import ChainMetadata

# The rules that take their λ from the picture f, which says nothing of a λ for the measurements.
_PICTURE_RULES = ("corr_jump", "from_rof", "texture", "nominal")
_SAME_PLAIN = 1e-4  # of its peak: float32 and other machines explain less, and other noise more
# Each thread keeps its latest instrument, since a plug-in's operator may have buffers of its own.
_latest = threading.local()


def instrument(name: str, params: Mapping[str, object], geometry: Geometry) -> Instrument:
    """The instrument of a degradation, for images of this geometry."""
    if (info := operators().get(name)) is None:
        raise InputError(f"degrade={name} came from a plug-in. Give its file with --plugin.")
    own = {key: value for key, value in params.items() if key != "sigma"}
    key = info, own, geometry.spatial_shape, geometry.channels
    if getattr(_latest, "key", None) != key:
        vars(_latest).clear()
        try:
            _latest.instrument = Instrument(info, geometry.spatial_shape, geometry.channels, own)
        except Exception as error:  # a plug-in's code may raise anything
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            raise InputError(f"degrade={name}: {kind}{clause(error)}.") from error
        _latest.key = key
    found: Instrument = _latest.instrument
    return found


@dataclass(frozen=True)
class Scan:
    """The noisy measurements `y` of one image, as real numbers in a row."""

    operator: Instrument
    y: np.ndarray
    geometry: Geometry

    @classmethod
    def of(
        cls,
        pixels: np.ndarray,
        geometry: Geometry,
        name: str,
        params: Keywords,
        rng: np.random.Generator,
    ) -> Scan:
        operator = instrument(name, params, geometry)
        exact = operator.matvec(pixels)
        y = exact + params["sigma"] * rng.standard_normal(exact.shape, np.float32)
        return cls(operator, y.astype(np.float32), geometry)

    @classmethod
    def of_chain(cls, metadata: ChainMetadata, source: np.ndarray, f: np.ndarray) -> Scan:
        """The measurements of a stored chain, from its source. They are held against its f."""
        rng = noise_generator(metadata.seed, metadata.image_digest)
        scan = cls.of(source, metadata.geometry, metadata.degrade, {**metadata.degrade_params}, rng)
        if not np.abs(scan.plain() - f).max() <= _SAME_PLAIN * np.abs(f).max():
            raise InputError(
                f"degrade={metadata.degrade} no longer gives the measurements that this sweep was "
                "begun with. A plug-in's operator must be seeded, and name its files in depends=. "
                "If NumPy has changed its random numbers, use a new --out."
            )
        return scan

    def plain(self) -> np.ndarray:
        return self.operator.plain(self.y).astype(np.float32).reshape(self.geometry.shape)

    def misfit(self, u: np.ndarray) -> np.ndarray:
        return self.y - self.operator.matvec(u)

    def keywords(self) -> Keywords:
        """The keywords that describe it to the functions of `tvsolve`."""
        return {"operator": self.operator, "shape": self.geometry.shape}


def why_not_inverse(rule: str) -> str | None:
    """The reason that a rule cannot choose λ for a solve from measurements, if there is one."""
    if rule in _PICTURE_RULES:
        return f"the rule {rule} is not for measurements: select by discrepancy, sure or psnr"
    return None


def operator_code(name: str) -> str | None:
    """The digest of the user's code in a registered measurement. None if there is none."""
    return code.digest if (info := operators().get(name)) and (code := info.code()) else None


def is_registered(name: str, params: Mapping[str, object]) -> bool:
    """Whether this process has the very measurement that a stored degradation was made with."""
    return name in operators() and operator_code(name) == params.get(REVISION)

"""Finds measurements by name: the built-in ones, and those that plug-ins register."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvsolve._code_digest import CodeDigest, Declared, Paths, code_digest
from tvsolve._errors import number
from tvsolve._models.registry import checked_name, load_plugins, plugin_packages
from tvsolve._parameters import Defaults, checked_defaults

_BUILT_IN = "tvsolve._acquisition.built_in"
# The degradations of a sweep that are no measurements, and the keys of a sweep with a set meaning.
_OTHER_DEGRADATIONS = frozenset(
    (
        *("none", "gaussian", "uniform", "poisson", "salt_pepper", "missing", "quantize", "blur"),
        *("blur_gaussian", "blur_uniform", "blur_poisson", "blur_salt_pepper"),
    )
)
_OTHER_KEYS = {"sigma", "revision", "amplitude", "clip", "amount", "per_channel", "levels", "peak"}


@dataclass(frozen=True, eq=False)
class OperatorInfo:
    """What `register_operator` was given. `params` has the default of `sigma` too."""

    name: str
    function: Callable[..., object]
    reconstruct: Callable[..., np.ndarray] | None
    plain: str
    params: Defaults
    declared: Declared

    @property
    def is_built_in(self) -> bool:
        return getattr(self.function, "__module__", None) == _BUILT_IN

    def code(self) -> CodeDigest | None:
        """The digest of the user's code in it. None if it is built in."""
        if self.is_built_in:
            return None
        roots = [self.function, self.reconstruct]
        return code_digest(roots, [self.declared], packages=plugin_packages())

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle so that unpickling also registers it in that process."""
        return _installed, tuple(vars(self).values())


_operators: dict[str, OperatorInfo] = {}


def _installed(*fields: object) -> OperatorInfo:
    info = OperatorInfo(*fields)  # type: ignore[arg-type]
    _operators[info.name] = info
    return info


def register_operator(
    name: str,
    function: Callable[..., object],
    *,
    params: Defaults | None = None,
    sigma: float = 0.01,
    reconstruct: Callable[..., np.ndarray] | None = None,
    plain: str | None = None,
    version: str | None = None,
    depends: Paths = (),
) -> None:
    """Register a linear measurement, which a sweep simulates and inverts as `degrade=NAME`.

    Parameters
    ----------
    name
        Lower-case letters, digits and `_`. It replaces an earlier plug-in's operator of that name.
    function
        `function(shape, **params)` returns an `operator` as `decompose` takes it, for one channel
        of that shape: (H, W), or (D, H, W) for a volume. It must give the same one every time, so
        seed what it draws. A `ValueError` from it stops the sweep before any work starts.
    params
        The defaults of its parameters by name. They are set and swept as `degrade.NAME`.
    sigma
        The default of `degrade.sigma`: the deviation of the Gaussian noise on each measurement, and
        on each part of a complex one.
    reconstruct, plain
        `reconstruct(y, shape, **params)` returns the plain reconstruction of one channel from its
        flat measurements, and `plain` names it in reports. By default it is a few steps of least
        squares.
    version, depends
        As for `register`.

    Examples
    --------
    >>> import math, scipy.sparse, tvsolve.plugin
    >>> def every_other(shape):
    ...     return scipy.sparse.eye(math.prod(shape), format="csr")[::2]
    >>> tvsolve.plugin.register_operator("every_other", every_other)  # doctest: +SKIP
    """
    checked_name("measurement", name)
    if not callable(function) or not (reconstruct is None or callable(reconstruct)):
        raise ValueError(f"the operator {name} must be a function of a shape, not {function!r}")
    if getattr(function, "__module__", None) != _BUILT_IN:
        _load_built_in()
    if name in _OTHER_DEGRADATIONS or (name in _operators and _operators[name].is_built_in):
        raise ValueError(f"the degradation {name!r} is built in: choose another name")
    defaults = checked_defaults(name, params, _OTHER_KEYS) | {"sigma": number("sigma", sigma, 0)}
    plain = plain or ("least squares" if reconstruct is None else "the plug-in's own")
    _installed(name, function, reconstruct, plain, defaults, Declared.of(version, depends))


@functools.cache
def _load_built_in() -> None:
    importlib.import_module(_BUILT_IN)


def operators() -> dict[str, OperatorInfo]:
    """All the measurements by name, those of other packages included."""
    _load_built_in()
    load_plugins()
    return dict(_operators)

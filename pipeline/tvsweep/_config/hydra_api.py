"""The calls into Hydra.

Hydra has no public way to parse a sweep, nor to compose inside another Hydra application, so
this module uses its private API. `tests/inputs/test_hydra.py` names each part that it needs.
"""

from __future__ import annotations

import math
import threading
from fractions import Fraction
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir, version
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser import types
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from tvsweep._config.schema import structured_config
from tvsweep._core.errors import InputError, too_many_values
from tvsweep._core.values import Alternatives, Interval, Pattern

_LOCK = threading.Lock()


def composed(folder: Path, name: str) -> tuple[dict[str, Any], dict[str, str]]:
    """A file merged with its `defaults` list, and the option that it chooses in each group."""
    # The caller may be a Hydra application itself: its global state is put back afterwards.
    with _LOCK:
        ConfigStore.instance().store("tvsweep_schema", structured_config())
        theirs, their_version = GlobalHydra.instance().hydra, version.getbase()
        GlobalHydra.instance().clear()
        try:
            with initialize_config_dir(str(folder), version_base="1.3"):
                config: Any = OmegaConf.to_container(compose(name, return_hydra_config=True))
        finally:
            GlobalHydra.instance().hydra = theirs
            version.VersionBase.instance().version_base = their_version
    return config, config.pop("hydra")["runtime"]["choices"]


def _range(ends: tuple[object, ...], override: str, max_values: int) -> list[object]:
    """Expand a range without summing floats, by which Hydra puts 0.4 in range(0.1,0.4,0.1)."""
    first, last, stride = (Fraction(str(end)) for end in ends)
    if not stride or (count := math.ceil((last - first) / stride)) > max_values:
        raise too_many_values(override, max_values)
    values = [first + k * stride for k in range(count)]
    below = math.lcm(*(int(str(end).partition("/")[2] or 1) for end in ends))
    if below > 1 and all((value * below).denominator == 1 for value in values):
        return [f"{value * below}/{below}" for value in values]  # to be labelled as typed
    return list(map(int if all(type(end) is int for end in ends) else float, values))


def _interval(key: str, sweep: types.IntervalSweep) -> Interval:
    low, high = sweep.start, sweep.end
    assert low is not None and high is not None
    if unknown := sweep.tags - {"log"}:
        raise InputError(f"{key}: the tag {min(unknown)} is unknown.\nThe only one is log.")
    if not -math.inf < low < high < math.inf:
        raise InputError(f"{key}: an interval needs finite ends.\nGive the lower one first.")
    if sweep.tags and low <= 0:
        raise InputError(f"{key}: a log scale cannot reach {low:g}.\nStart above 0.")
    return Interval(low, high, is_log=bool(sweep.tags), is_whole=isinstance(low, int))


def parsed(key: str, text: str, max_values: int) -> object:
    """An override's value, Alternatives, Interval or Pattern. Bad grammar is a SyntaxError."""

    def exact_range(start, stop=None, step=1):  # type: ignore[no-untyped-def]
        # Hydra checks arguments against annotations, and a fraction reaches this as text.
        ends = (0, start, step) if stop is None else (start, stop, step)
        return types.ChoiceSweep(list=_range(ends, f"{key}={text}", max_values))

    parser = OverridesParser.create()
    del parser.functions.definitions["range"]
    parser.functions.register("range", exact_range)
    try:
        override = parser.parse_override(f"x={text}")
    except (HydraException, RecursionError) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise SyntaxError(str(error).splitlines()[0]) from None
    value = override.value()
    if isinstance(value, types.Glob):
        return Pattern(list(value.include), list(value.exclude))
    if isinstance(value, types.IntervalSweep):
        return _interval(key, value)
    if override.is_sweep_override():
        return Alternatives(override.sweep_iterator(types.Override._convert_value))
    return value

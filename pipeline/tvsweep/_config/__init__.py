"""From a command line and a YAML file to a validated plan.

    overrides, yaml_file -> layers -> resolve -> jobs -> chains (with solves) -> planner -> Plan

The names below load on first use, so that reading one image does not import the planner.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvsweep._config.capacity import check_disk, stored_bytes
    from tvsweep._config.describe import describe_plan, describe_skipped
    from tvsweep._config.overrides import split_arguments
    from tvsweep._config.planner import make_plan

__all__ = [
    "check_disk",
    "describe_plan",
    "describe_skipped",
    "make_plan",
    "split_arguments",
    "stored_bytes",
]
_MODULES = ("overrides", "capacity", "describe", "planner")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if found := getattr(importlib.import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(name)

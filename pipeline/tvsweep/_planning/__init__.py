"""Turns checked settings and the images themselves into a Plan.

Settings, catalogue -> chains (with solves and rules) -> planner -> Plan
"""

from tvsweep._planning.capacity import check_disk, stored_bytes
from tvsweep._planning.describe import describe_plan, describe_skipped
from tvsweep._planning.planner import make_plan, naming_plugins

__all__ = [
    "check_disk",
    "describe_plan",
    "describe_skipped",
    "make_plan",
    "naming_plugins",
    "stored_bytes",
]

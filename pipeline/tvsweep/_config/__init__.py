"""From a command line and a YAML file to a validated plan.

overrides, yaml_file -> layers -> resolve -> jobs -> chains (solves, rules) -> planner -> Plan
"""

from tvsweep._config.capacity import check_disk, stored_bytes
from tvsweep._config.describe import describe_plan, describe_skipped
from tvsweep._config.overrides import split_arguments
from tvsweep._config.planner import make_plan, naming_plugins

__all__ = [
    "check_disk",
    "describe_plan",
    "describe_skipped",
    "make_plan",
    "naming_plugins",
    "split_arguments",
    "stored_bytes",
]

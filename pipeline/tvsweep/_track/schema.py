"""The `tracking` config group.

The server is not a key: its URI may hold a password, and configs get passed around. It comes from
MLFLOW_TRACKING_URI.
"""

from dataclasses import dataclass


@dataclass
class TrackingConfig:
    """What goes to MLflow. docs/tracking.md explains each key."""

    enabled: bool = True
    experiment: str = "tvsweep"
    name: str | None = None
    # With None, the size of the sweep decides these.
    pictures: bool | None = None
    sparse: bool | None = None

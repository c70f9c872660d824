"""The config's sections `cluster`, `tracking` and `tune`.

A config may come from someone else, so no key names code: job-script prologues and preloads belong
in Dask's own configuration. Nor is MLflow's URI a key, since it may hold a password.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tvsweep._core.errors import InputError
from tvsweep._core.values import Count, Whole

# Each kind's class in dask-jobqueue.
QUEUE_SYSTEMS = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "oar": "OARCluster",
    "moab": "MoabCluster",
    "htcondor": "HTCondorCluster",
}
KINDS = ("local", "threads", "existing", "cuda", *QUEUE_SYSTEMS)
DEVICES = ("auto", "cpu", "gpu")

# These reach a shell script, so they may hold nothing that a shell or a queue would interpret.
_SCRIPT_KEYS = ("queue", "account", "walltime", "interface", "host")
_PLAIN_WORD = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.,:@+/-]*")
_SIZE = re.compile(r"\d+(\.\d+)? ?[kmgt]i?b?", re.IGNORECASE)


@dataclass
class ClusterConfig:
    """The `cluster` group, which says where chains run. docs/clusters.md explains each key."""

    kind: str = "local"
    workers: int | None = None
    threads: int = 1
    memory: str | None = None
    device: str = "auto"
    gpus: int | None = None
    timeout: float = 30.0
    worker_timeout: float = 600.0
    # existing
    address: str | None = None
    scheduler_file: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    # queue systems
    workers_per_job: int = 1
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    interface: str | None = None
    host: str | None = None
    encrypt: bool = True


def check_cluster(values: Mapping[str, Any]) -> ClusterConfig:
    """Return the resolved group as a ClusterConfig, or raise InputError."""
    config = ClusterConfig(**values)
    for key, choices in (("kind", KINDS), ("device", DEVICES)):
        if getattr(config, key) not in choices:
            raise InputError(
                f"cluster.{key}={getattr(config, key)} is unknown. Use {', '.join(choices)}."
            )
    for key in ("workers", "threads", "gpus", "workers_per_job", "timeout", "worker_timeout"):
        value = getattr(config, key)
        if value is not None and not value > 0:
            raise InputError(f"cluster.{key} must be positive, not {value}.")
    for key in _SCRIPT_KEYS:
        value = getattr(config, key)
        if value is not None and not _PLAIN_WORD.fullmatch(str(value)):
            raise InputError(
                f"cluster.{key}={value!r} is not a plain word. "
                "Use letters, digits and _ . , : @ + / - only."
            )
    if config.memory is not None and not _SIZE.fullmatch(str(config.memory)):
        raise InputError(f"cluster.memory={config.memory!r} is not a size. Write it like 4GB.")
    _check_kind(config)
    return config


def _check_kind(config: ClusterConfig) -> None:
    targets = (config.address is not None) + (config.scheduler_file is not None)
    if config.kind == "existing" and targets != 1:
        raise InputError(
            "cluster=existing needs one of cluster.address=tcp://HOST:8786 "
            "and cluster.scheduler_file=FILE."
        )
    if config.kind != "existing" and targets:
        raise InputError("A scheduler's address or file is for cluster=existing. Add that.")
    if config.kind in ("local", "threads") and (config.device == "gpu" or config.gpus):
        raise InputError(f"cluster={config.kind} has no GPU workers. Use cluster=cuda.")
    if config.kind == "htcondor" and (config.queue or config.account or config.walltime):
        raise InputError("HTCondor takes no cluster.queue, account or walltime. Leave them out.")
    if config.kind == "existing" and config.gpus:
        raise InputError("An existing cluster has the GPUs that it has. Use cluster.device=gpu.")
    if config.kind in QUEUE_SYSTEMS and config.device == "gpu" and not config.gpus:
        raise InputError("cluster.device=gpu needs jobs with a GPU. Add cluster.gpus=1.")
    if (
        config.kind in QUEUE_SYSTEMS
        and config.gpus
        and (config.gpus, config.workers_per_job) != (1, 1)
    ):
        raise InputError(
            "A GPU job is one worker on one GPU. "
            "Use cluster.gpus=1, and cluster.workers for the number of jobs."
        )


@dataclass
class TrackingConfig:
    """The `tracking` group, for MLflow. docs/reports.md explains each key."""

    enabled: bool = True
    experiment: str = "tvsweep"
    name: str | None = None
    # With None, the size of the sweep decides these.
    pictures: bool | None = None
    sparse: bool | None = None


@dataclass(frozen=True)
class TuneConfig:
    """The `tune` section, for searches and the tuned table. docs/comparing.md explains each key."""

    trials: Count | None = None
    seed: Whole = 0
    test: tuple[str, ...] | None = None  # globs; with None, those that the sweep has already

"""Asking a queue system which of a run's jobs it still holds. dask-jobqueue never asks."""

from __future__ import annotations

import re
import subprocess

_ANSWER_SECONDS = 30
# Each lists jobs that are pending or running. Some also list those that ended a short while ago.
_LISTINGS = {
    "slurm": "squeue",
    "pbs": "qstat {jobs}",
    "sge": "qstat",
    "lsf": "bjobs",
    "oar": "oarstat -u",
    "moab": "showq",
    "htcondor": "condor_q -nobatch {jobs}",
}


def status_program(kind: str) -> str:
    return _LISTINGS[kind].split()[0]


def job_states(kind: str, jobs: list[str]) -> list[str] | None:
    """Of those jobs that are still in the queue; None if the queue does not answer."""
    if kind == "slurm":
        return _slurm_states(jobs)
    answer = _ask(_LISTINGS[kind].format(jobs=" ".join(jobs)).split())
    if answer is None:
        return None
    # Their columns and exit codes differ from site to site, but a job's line starts with its id.
    starts = (rf"^\s*{re.escape(job)}\b" for job in jobs)
    return ["in the queue" for start in starts if re.search(start, answer.stdout, re.MULTILINE)]


def _slurm_states(jobs: list[str]) -> list[str] | None:
    answer = _ask(
        [_LISTINGS["slurm"], "--noheader", "--format=%T (%r)", f"--jobs={','.join(jobs)}"]
    )
    if answer is None or (answer.returncode and "Invalid job id" not in answer.stderr):
        return None
    return answer.stdout.splitlines()


def _ask(command: list[str]) -> subprocess.CompletedProcess[str] | None:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return None

"""Asks a queue system's own programs which jobs it has, and why it holds one."""

from __future__ import annotations

import re
from typing import NamedTuple

from tvsweep._cluster.programs import ask, output_of
from tvsweep._core.errors import clause


class JobStatus(NamedTuple):
    job: str
    state: str
    is_held: bool = False  # it will not start until someone releases it
    has_failed: bool = False  # it is held because it could not run


class _Listing(NamedTuple):
    """A command that lists jobs. Columns differ from site to site, but a line starts with the id.

    `held` and `failed` are searched for in a job's line. `reason` picks the words that explain a
    hold from what `explain` prints.
    """

    command: str
    held: str
    failed: str = ""
    explain: str = ""
    reason: str = r"(?s).+"


_LISTINGS = {
    "slurm": _Listing("squeue", r"(?i)held|hold|SPECIAL_EXIT", "launch failed"),
    "pbs": _Listing("qstat {jobs}", r"\s(H)\s", "", "qstat -f {job}", r"comment = (.+)"),
    "sge": _Listing(
        "qstat",
        r"\s([Eh]+R?(?:qw|wq))\s",
        r"\sEh?R?(qw|wq)\s",
        "qstat -j {job}",
        r"error reason\s+\d+:\s+(.+)",
    ),
    "lsf": _Listing("bjobs", r"\s(PSUSP)\s", "", "bjobs -p {job}", r"(?s)PSUSP.*?\n(.+)"),
    "oar": _Listing("oarstat -u", r"\s(H)\s"),
    "moab": _Listing("showq", r"\s(\w*Hold)\s", "BatchHold", "checkjob {job}", r"Holds:\s+(.+)"),
    "htcondor": _Listing(
        "condor_q -nobatch {jobs}", r"\s(H)\s", r"\sH\s", "condor_q {job} -af HoldReason"
    ),
}


def status_program(kind: str) -> str:
    return _LISTINGS[kind].command.split()[0]


def job_statuses(kind: str, jobs: list[str]) -> list[JobStatus] | None:
    """The jobs that are still in the queue, or None if it does not answer."""
    listing = _LISTINGS[kind]
    if kind == "slurm":
        answer = ask("squeue", "--noheader", "--format=%i %T (%r)", f"--jobs={','.join(jobs)}")
        if answer and answer.returncode and "Invalid job id" not in answer.stderr:
            return None
    else:  # their exit codes differ from site to site
        answer = ask(*listing.command.format(jobs=" ".join(jobs)).split())
    if answer is None:
        return None
    statuses = []
    for job in jobs:
        if found := re.search(rf"^\s*{re.escape(job)}\b(.*)", answer.stdout, re.MULTILINE):
            line, held = found[1], re.search(listing.held, found[1])
            if kind == "slurm":
                state = line.strip()
            else:
                state = f"held ({held[1]})" if held else "in the queue"
            has_failed = bool(held and listing.failed and re.search(listing.failed, line))
            statuses.append(JobStatus(job, state, bool(held), has_failed))
    return statuses


def describe_hold(kind: str, status: JobStatus) -> str:
    """A sentence on a held job, with the scheduler's reason if it gives one."""
    listing = _LISTINGS[kind]
    text = output_of(*listing.explain.format(job=status.job).split()) if listing.explain else ""
    # PBS breaks long values over lines.
    found = re.search(listing.reason, text.replace("\n\t", "").strip())
    reason = f": {clause(found[found.lastindex or 0], 400)}" if found else ""
    return f"Job {status.job} of the {kind} queue is {status.state}{reason}."

"""The report's curves of E - E*, which convergence.js draws."""

from __future__ import annotations

from collections.abc import Iterable

from tvsweep._core.errors import DamagedError
from tvsweep._report.page import as_json
from tvsweep._report.records import pack
from tvsweep._results.convergence import SharedProblem


def problem_records(problems: Iterable[SharedProblem], room: float) -> list[dict[str, object]]:
    """The records of the first problems, as many as there are bytes for."""
    records = []
    for problem in problems:
        try:
            solves = [_solves_record(problem, lam) for lam in problem.lams]
        except DamagedError:
            continue
        record = {"name": problem.name, "shown": problem.lams.index(problem.shown), "lams": solves}
        if (room := room - len(as_json(record))) < 0:
            break
        records.append(record)
    return records


def _solves_record(problem: SharedProblem, lam: float) -> dict[str, object]:
    curves = [
        {"name": name, "points": pack({"iteration": steps, "seconds": seconds, "excess": excess})}
        for name, steps, seconds, excess in problem.curves(lam)
    ]
    return {"lam": lam, "optimum": f"{problem.optimum(lam):.8g}", "curves": curves}

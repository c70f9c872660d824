"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

from __future__ import annotations

import sys
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

    from tvsweep._run.work import ChainWork

_LINE_SECONDS = 5.0
# Lines come ever less often, so that a day's log stays short.
_LINE_SHARE = 0.05
# Solves grow slower along a chain. So the pace over this last share of the time counts, if slower.
_RECENT_SHARE = 0.25


class Progress:
    """Counts solves, and estimates the time left from their expected costs."""

    def __init__(self, *, quiet: bool) -> None:
        self.quiet = quiet
        self.solved = 0
        self._total = self._chains = self._ended = 0
        self._work = self._work_done = 0.0
        self._marks: deque[tuple[float, float]] = deque()  # times, and the work done by each
        self._by_task: dict[str, int] = {}
        self._by_chain: Counter[str] = Counter()
        self._wait: str | None = None
        self._news = ""
        self._bar: rich.progress.Progress | None = None
        self._started = self._last_line = time.monotonic()

    def note(self, text: str) -> None:
        if self._bar is not None:
            self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)
        elif not self.quiet:
            print(text, file=sys.stderr, flush=True)

    @contextmanager
    def following(self, jobs: Sequence[ChainWork]) -> Iterator[None]:
        self._chains = len(jobs)
        self._total = self.solved + sum(job.expected for job in jobs)
        self._ended, self._work_done, self._marks = 0, 0.0, deque()
        self._work = sum(job.cost for job in jobs)
        self._started = self._last_line = time.monotonic()
        if self.quiet or not sys.stderr.isatty():
            yield
            return
        from rich import progress
        from rich.console import Console

        columns = (progress.BarColumn(24), progress.TextColumn("{task.description}", markup=False))
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            bar.add_task("starting", total=1)
            self._bar = bar
            try:
                yield
            finally:
                self._bar = None

    def count(self, job: ChainWork, task: str, solved: int) -> None:
        """Take a task's running count."""
        new = max(0, solved - self._by_task.get(task, 0))
        self._by_task[task] = self._by_task.get(task, 0) + new
        self._by_chain[job.name] += new
        self.solved += new
        self._work_done += new * job.solve_cost
        if new:
            self._marks.append((now := time.monotonic(), self._work_done))
            recent = now - _RECENT_SHARE * (now - self._started)
            while len(self._marks) > 2 and self._marks[1][0] <= recent:
                self._marks.popleft()

    def end(self, job: ChainWork, error: str | None) -> None:
        """Count a chain's end, and correct the totals, as it may stop early or refine."""
        extra = self._by_chain.pop(job.name, 0) - job.expected
        self._total += extra
        self._work += extra * job.solve_cost
        self._ended += 1
        self._news = ""
        if error:
            self.note(f"failed: {job.name}: {error}")

    def tell(self, news: str) -> None:
        """Say how far a long solve has come. Any thread may."""
        self._news = news

    def waiting(self, reason: str | None) -> None:
        """Say why nothing runs, or with None that something does."""
        if self._wait and not reason and not self.solved:
            self._started = time.monotonic()  # time in a queue says nothing about speed
        self._wait = reason
        self.show()

    def show(self) -> None:
        now = time.monotonic()
        if self._bar is not None:
            share = min(1.0, self._work_done / self._work) if self._work else 0.0
            self._bar.update(self._bar.task_ids[0], completed=share, description=self._line(now))
        elif now - self._last_line > max(_LINE_SECONDS, _LINE_SHARE * (now - self._started)):
            self._last_line = now
            self.note(self._line(now))

    def _line(self, now: float) -> str:
        elapsed = now - self._started
        if self._wait:
            return f"{self._wait} ({clock(elapsed)})"
        line = (
            f"{self.solved:,}/{max(self._total, self.solved):,} solves, "
            f"{self._ended:,}/{self._chains:,} chains, {clock(elapsed)} elapsed"
        )
        if self._work_done:
            left = self._pace(now) * max(0.0, self._work - self._work_done)
            line += f", about {clock(left)} left"
        return f"{line}; {self._news}" if self._news else line

    def _pace(self, now: float) -> float:
        """Seconds for a unit of work."""
        spans = ((self._started, 0.0), self._marks[0])
        return max(
            (now - since) / (self._work_done - done)
            for since, done in spans
            if done < self._work_done
        )


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
    )

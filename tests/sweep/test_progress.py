"""The estimate of the time left, on a clock that the test moves."""

import re
from types import SimpleNamespace

import pytest

from tvsweep._run import progress


@pytest.fixture
def estimate(monkeypatch, capsys):
    """The seconds that are said to be left of 100 solves, after those of the given lengths."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(progress, "_LINE_SECONDS", -1.0)
    job = SimpleNamespace(name="chain", expected=100, cost=100.0, solve_cost=1.0)

    def after(lengths):
        meter = progress.Progress(quiet=False)
        with meter.following([job]):
            for solved, seconds in enumerate(lengths, 1):
                clock.now += seconds
                meter.count(job, "task", solved)
            meter.show()
        minutes, seconds = re.search(r"about (\d+):(\d+) left", capsys.readouterr().err).groups()
        return 60 * int(minutes) + int(seconds)

    return after


@pytest.mark.parametrize("solved", [1, 2, 60])
def test_a_steady_pace_gives_the_true_time(estimate, solved):
    assert estimate([2.0] * solved) == 2 * (100 - solved)


def test_a_chain_that_has_slowed_is_judged_by_its_last_solves(estimate):
    assert estimate([0.1] * 90 + [5.0] * 4) == 6 * 5


def test_a_burst_of_quick_solves_does_not_shorten_it(estimate):
    assert estimate([4.0] * 10 + [1.0] * 40) == 50 * 80 / 50

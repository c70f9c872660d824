"""A function's digest follows what it does, and nothing else."""

import runpy

import pytest

from tvsolve._revision import revision

SOURCE = """
import functools
import numpy as np

POWER, UNUSED = 2, 5
TAPS = np.array([1.0, 3.0])

@functools.cache
def helper(x):
    return x**POWER if x < 9 else helper(x - 1)

def unrelated(*arguments, **options):
    return arguments, options

class Scale:
    def __init__(self, by):
        self.by = by
    def __call__(self, x):
        return self.by * x

def make(shift):
    scale = Scale(7)
    return lambda x, times=4, more=0: scale(helper(x)) * times + shift + np.sum(TAPS) + more

function = functools.partial(make(0.5), more=11)
"""


@pytest.fixture
def digest(tmp_path):
    def of(source):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.py"
        path.write_text(source)
        return revision(runpy.run_path(str(path))["function"])

    return of


@pytest.mark.parametrize(
    "change",
    [
        *("= 2,|= 3,", "3.0|3.5", "x < 9|x < 8", "by * x|by + x", "Scale(7)|Scale(6)"),
        *("times=4|times=5", "0.5|0.6", "np.sum|np.max", "more=11|more=12"),
    ],
)
def test_a_change_of_behaviour_changes_it(digest, change):
    assert digest(SOURCE.replace(*change.split("|"))) != digest(SOURCE)


def test_comments_layout_and_unused_names_do_not(digest):
    edited = SOURCE.replace("2, 5", "2, 6").replace("self.by * x", "(self.by*x)  # why")
    assert digest(f"# a heading\n\n{edited}") == digest(SOURCE)


def test_functions_without_a_source_of_their_own_are_told_apart():
    typed = [eval(f"lambda x: x + {n}") for n in (1, 2, 1)]
    one, other = lambda x: x + 1, lambda x: x + 2
    assert revision(typed[0]) == revision(typed[2]) != revision(typed[1])
    assert revision(one) != revision(other)


def test_it_describes_the_code_that_runs_and_not_the_file_as_it_is_now(tmp_path):
    path, functions = tmp_path / "edited.py", []
    for constant in (1, 22):
        path.write_text(f"def function(x):\n    return x + {constant}\n")
        functions.append(runpy.run_path(str(path))["function"])
    assert revision(functions[0]) != revision(functions[1])

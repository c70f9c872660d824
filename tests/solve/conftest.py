import warnings

import pytest

import tvsolve


@pytest.fixture(autouse=True)
def _solves_must_converge():
    with warnings.catch_warnings():
        warnings.simplefilter("error", tvsolve.ConvergenceWarning)
        warnings.simplefilter("error", tvsolve.StepWarning)
        yield

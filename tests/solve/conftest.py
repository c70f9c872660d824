import warnings

import pytest

import tvsolve
from tvsolve._models import registry


@pytest.fixture(autouse=True)
def _solves_must_converge():
    with warnings.catch_warnings():
        warnings.simplefilter("error", tvsolve.ConvergenceWarning)
        warnings.simplefilter("error", tvsolve.StepWarning)
        yield


@pytest.fixture
def unconverged_is_fine():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tvsolve.ConvergenceWarning)
        yield


@pytest.fixture
def own_registry(monkeypatch):
    """What a test registers is forgotten after it."""
    tvsolve.models()
    monkeypatch.setattr(registry, "_classes", dict(registry._classes))

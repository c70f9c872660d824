import numpy as np
import pytest

from tvsweep._cli import main
from tvsweep._planning import make_plan


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rgb():
    """No two rows, columns or channels alike, so any flip or swap shows."""
    return np.random.default_rng(0).integers(0, 256, (7, 10, 3), np.uint8)


@pytest.fixture
def plan():
    """The plan of some overrides, on one tiny grey scene unless told otherwise."""

    def make(*overrides, images="stripes:12", config=None):
        return make_plan(images, overrides, config)

    return make


@pytest.fixture
def refused(capsys, tmp_path):
    """Run a command that must be refused in one or two plain lines, and return them."""

    def run(*words):
        before = set(tmp_path.iterdir())
        assert main([str(word) for word in words]) == 2
        message = capsys.readouterr().err
        assert 1 <= len(message.splitlines()) <= 2, message
        assert len(message) < 600
        assert "Traceback" not in message
        assert set(tmp_path.iterdir()) == before, "work began"
        return message

    return run

import pytest

import tvsolve
from sweep.support import Rig


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


@pytest.fixture
def solves(monkeypatch):
    """The result of every solve that a sweep makes in this process."""
    made, real = [], tvsolve.scored_path

    def spy(*args, **options):
        for result, metrics in real(*args, **options):
            made.append(result)
            yield result, metrics

    monkeypatch.setattr(tvsolve, "scored_path", spy)
    return made


@pytest.fixture
def before_each_path(monkeypatch):
    def install(action):
        real = tvsolve.scored_path

        def path(f, *args, **options):
            action(f)
            return real(f, *args, **options)

        monkeypatch.setattr(tvsolve, "scored_path", path)

    return install

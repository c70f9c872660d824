"""Keeps every test on this machine and out of the checkout."""

import os
import warnings

import pytest

os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true",
    MLFLOW_MODEL_CATALOG_URI="",
    AWS_EC2_METADATA_DISABLED="true",
    MPLBACKEND="agg",
)


@pytest.fixture(scope="session", autouse=True)
def _private_tracking(tmp_path_factory):
    """A sweep that does not say otherwise is tracked in one database for the whole session."""
    with pytest.MonkeyPatch.context() as patch:
        database = tmp_path_factory.mktemp("tracking") / "mlflow.db"
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{database}")
        yield


@pytest.fixture
def sweep(tmp_path):
    """`sweep(images, *overrides)`: a quick run into this test's own folder, in this process."""
    import tvsweep

    def run(images, *overrides, out=tmp_path / "out", **options):
        given = {override.partition("=")[0] for override in overrides}
        quick = [o for o in ("cluster=threads", "tracking=none") if o.split("=")[0] not in given]
        options = {"report": False, "quiet": True} | options
        return tvsweep.run(images, [*quick, *overrides], out, **options)

    return run


@pytest.fixture
def cli(capsys):
    """Run a command in this process, for its exit code and all that it printed."""
    from tvsweep._cli import main

    def run(*words):
        capsys.readouterr()
        code = main([str(getattr(word, "out", word)) for word in words])
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def unconverged_is_fine():
    import tvsolve

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tvsolve.ConvergenceWarning)
        yield


@pytest.fixture
def own_registry(monkeypatch):
    """What a test registers is forgotten after it."""
    from tvsolve import models
    from tvsolve._models import registry

    models()
    monkeypatch.setattr(registry, "_classes", dict(registry._classes))
    for model in registry._classes.values():
        for name in ("methods", "declared", "method_params"):
            monkeypatch.setattr(model, name, getattr(model, name))

import contextlib
import io
import json
from types import SimpleNamespace

import pytest

from tvsweep._cli import main


def reproduce(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(["reproduce", *map(str, words)])
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


@pytest.fixture(scope="session")
def command():
    """`command(*words)`: `tvsweep reproduce`, with its exit code and what it printed."""
    return reproduce


@pytest.fixture(scope="session")
def findings():
    """`findings(folder)`: what each paper in a reproduction's folder found, by its name."""
    return lambda folder: {
        path.parent.name: json.loads(path.read_text(encoding="utf-8"))
        for path in folder.glob("*/findings.json")
    }

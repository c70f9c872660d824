"""Output that is not UTF-8, as when it is redirected on Windows."""

import io
import sys

import pytest

from sweep.support import grid
from tvsweep._cli import main


@pytest.fixture(params=["cp1252", "ascii"])
def printed(request, monkeypatch):
    def by(action):
        stream = io.TextIOWrapper(io.BytesIO(), request.param, write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            action()
        return stream.buffer.getvalue().decode(request.param)

    return by


@pytest.mark.parametrize("words", [["--help"], ["models"], ["models", "meyer"]])
def test_a_command_spells_out_what_cannot_be_shown(printed, words):
    text = printed(lambda: main(words))
    assert "lambda" in text and "?" not in text


def test_a_run_from_python_spells_it_out_too(printed, sweep):
    text = printed(lambda: sweep("stripes:8", grid(), quiet=False))
    assert "lambda" in text and "?" not in text

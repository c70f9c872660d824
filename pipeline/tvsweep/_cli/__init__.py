"""The command line. A command NAME has `add_NAME_arguments` and `NAME_command` in its module."""

from __future__ import annotations

import argparse
import atexit
import difflib
import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

from tvsweep._core.errors import InputError
from tvsweep._core.text import SPELL_OUT

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_CLEANUP_SECONDS = 15
_GC_THRESHOLD = 50_000

# For each command: its module, the prefix of its two functions there, and its line of help.
COMMANDS = {
    "cartoon": ("images", "job", "take the texture out of images"),
    "denoise": ("images", "job", "take the noise out of images"),
    "deblur": ("images", "job", "undo a known blur of images"),
    "destripe": ("images", "job", "take the stripes out of images"),
    "run": ("sweeps", "run", "run a sweep, or finish or extend one"),
    "decompose": ("images", "decompose", "split one image into cartoon and texture"),
    "models": ("installation", "models", "list the models and their parameters"),
    "status": (
        "sweeps",
        "status",
        "show how far a sweep is, what it selected, and why anything failed",
    ),
    "select": ("sweeps", "select", "choose λ by another rule, without solving again"),
    "report": ("sweeps", "report", "rebuild a sweep's report.html"),
    "view": ("servers", "view", "browse all of a sweep's pictures, also while it runs"),
    "summary": ("sweeps", "summary", "average a sweep over its images, as a table for a paper"),
    "compare": ("sweeps", "compare", "compare sweeps with one another"),
    "export": ("sweeps", "export", "write a sweep's table and its selected images"),
    "verify": ("provenance", "verify", "check that a sweep's results are whole, current and right"),
    "replay": ("provenance", "replay", "make all of a sweep's results again, and compare them"),
    "prune": ("provenance", "prune", "delete the results of code that has since changed"),
    "track": ("servers", "track", "bring MLflow up to date with a sweep"),
    "ui": ("servers", "ui", "serve the MLflow interface"),
    "reproduce": ("reproduce", "reproduce", "redraw the papers' figures and test their claims"),
    "doctor": ("installation", "doctor", "check this installation, and each GPU against the CPU"),
}
_HELP = """\
usage: tvsweep COMMAND ...

Remove texture, noise or blur from images, and sweep total-variation models over λ.

commands:
{commands}

examples:
  tvsweep denoise photos/
  tvsweep decompose photo.jpg
  tvsweep run photos/ --out noise model=rof,osv degrade=gaussian degrade.sigma=0.05,0.1

`tvsweep COMMAND --help` explains one command; `tvsweep --version` prints the version.
Exit codes: 0 done, 1 some solves failed, 2 bad input, 130 interrupted."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    if argv is None:  # the process is ours
        # Numba, Dask and MLflow bring a million objects that stay. The usual threshold would scan
        # them over and over, and the interpreter would once more as it exits.
        gc.set_threshold(_GC_THRESHOLD)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # λ, or a file's name, must not be the end of a run in a terminal that cannot show it.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL_OUT)
    try:
        with _interruptible(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", "blur (seems|lies) ")  # planning has said so
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. This keeps the final flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        plain = error.strerror if error.strerror and not error.filename else error
        print(f"error: {plain}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt as interrupt:
        print("\nInterrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return INTERRUPTED


def _dispatch(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help", "help"):
        listing = "\n".join(f"  {name:<11}{about[-1]}" for name, about in COMMANDS.items())
        print(_HELP.format(commands=listing))
        return 0
    name, *arguments = words
    if name == "--version":
        print(f"tvsweep {import_module('tvsweep').__version__}")
        return 0
    if name not in COMMANDS:
        nearest = difflib.get_close_matches(name, COMMANDS, 1)
        remedy = f"Did you mean `{nearest[0]}`?" if nearest else "See `tvsweep --help`."
        raise InputError(f"There is no command {name!r}. {remedy}")
    module, prefix, summary = COMMANDS[name]
    functions = vars(import_module(f"tvsweep._cli.{module}"))
    parser = _Parser(
        prog=f"tvsweep {name}",
        description=f"{summary[0].upper()}{summary[1:]}.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    functions[f"add_{prefix}_arguments"](parser)
    return functions[f"{prefix}_command"](parser.parse_intermixed_args(arguments))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Treat a queue's SIGTERM, or a closed terminal, as Ctrl-C, and let the clean-up finish."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    deaf_until = 0.0

    def interrupt(*_: object) -> None:
        nonlocal deaf_until
        if time.monotonic() > deaf_until:
            deaf_until = time.monotonic() + _CLEANUP_SECONDS
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    # nohup ignores SIGHUP, and that stands.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)

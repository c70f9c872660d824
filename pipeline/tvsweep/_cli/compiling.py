"""Tells the user why the first solve on a machine takes longer."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def telling_of_compilation() -> Iterator[None]:
    logger, handler = logging.getLogger("tvsolve.compiling"), logging.Handler()
    level = logger.level

    def tell_once(_: logging.LogRecord) -> bool:
        logger.setLevel(logging.WARNING)
        print("Compiling for this processor, which takes a few seconds once …", file=sys.stderr)
        return False

    handler.addFilter(tell_once)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)

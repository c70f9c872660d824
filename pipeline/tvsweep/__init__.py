"""Sweep total-variation decompositions over images, degradations, models and λ.

`run` computes a sweep into a folder, `table`, `open` and `dataset` read it, and `summary`
averages it over its images.
"""

import lazy_loader

# The names in __init__.pyi are imported on first use: together they take seconds.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("tvsweep")
    return _public(name)

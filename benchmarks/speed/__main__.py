"""Measure the speed, and write it into docs/speed.md. Run it on an idle machine."""

import argparse
import importlib
import os
import warnings

SECTIONS = (
    "peers",
    "tgv",
    "deblur",
    "operators",
    "volumes",
    "models",
    "noise",
    "methods",
    "scaling",
    "holes",
    "against",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
warnings.filterwarnings("ignore", ".*stopped after")
sections = parser.parse_args().sections or SECTIONS
if unknown := set(sections) - set(SECTIONS):
    parser.error(f"there is no section {', '.join(unknown)}: choose from {', '.join(SECTIONS)}")
for section in sections:
    importlib.import_module(f"benchmarks.speed.{section}").main()

"""What the pages' script is told of a chain and its input, by the report and the viewer alike."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from tvsweep._report import series
from tvsweep._results.display import Display
from tvsweep._results.entries import Entry


def chain_record(entry: Entry) -> dict[str, Any]:
    chain = entry.chain
    return {
        "name": chain.name,
        "variant": entry.variant,
        "selected": entry.selected,
        "shown": entry.shown,
        "selection": chain.selection and {k: chain.selection[k] for k in ("rule", "reason")},
        "ruleCurve": chain.attrs.get("rule", {}).get("curve"),
        "atEnd": chain.at_end,
        "noise": chain.noise and chain.noise["summary"],
        "ownMetrics": list(chain.metrics),
        "isFilter": chain.is_filter,
        "judgesNoise": entry.judges_noise,
        "stored": np.flatnonzero(chain.has_pictures).tolist(),
        "curves": series.pack_curves(entry),
    }


def display_record(display: Display) -> dict[str, Any]:
    return asdict(display) | {
        "height": display.height,
        "width": display.width,
        "middle": display.middle,
        "shades": display.shades(),
    }

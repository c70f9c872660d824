"""The title and the number format of each metric, for pages and figures alike."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from tvsweep._store import ChainReader


class MetricFormat(NamedTuple):
    title: str
    style: str  # the pages' script knows the f, e and g formats
    log: bool = False
    better: int = 0  # 1 where higher is better, -1 where lower is

    def show(self, value: float, sign: str = "") -> str:
        if math.isnan(value):
            return ""
        return format(value, sign + self.style).replace("inf", "∞")


METRICS = {
    "lam": MetricFormat("λ", ".4g", log=True),
    "corr": MetricFormat("corr(u, v)", ".4f"),
    "psnr": MetricFormat("PSNR (dB)", ".2f", better=1),
    "cartoon_rmse": MetricFormat("Cartoon RMSE", ".4f", better=-1),
    "v_l2": MetricFormat("‖v‖₂", ".4g"),
    "ssim": MetricFormat("SSIM", ".4f", better=1),
    "rmse": MetricFormat("RMSE", ".4g", better=-1),
    "psnr_w": MetricFormat("PSNR of w (dB)", ".2f", better=1),
    "sure": MetricFormat("SURE", ".4g", better=-1),
    "tv": MetricFormat("TV(u)", ".5g"),
    "gap": MetricFormat("Gap", ".1e", log=True),
    "iterations": MetricFormat("Iterations", ".0f"),
    "seconds": MetricFormat("Time (s)", ".3g", better=-1),
    "best_psnr": MetricFormat("Best PSNR (dB)", ".2f", better=1),
}


def users_metrics(chains: Iterable[ChainReader]) -> dict[str, MetricFormat]:
    """The store records their names and senses, so the code that computed them is not needed."""
    return {
        name: MetricFormat(name, ".4g", better=1 if better == "higher" else -1)
        for chain in chains
        for name, better in chain.metadata.user_metrics.items()
    }


def all_metrics(chains: Iterable[ChainReader]) -> dict[str, MetricFormat]:
    return METRICS | users_metrics(chains)

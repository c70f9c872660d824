"""The selection rule that the `select` branch of a job describes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import tvsolve
from tvsweep._errors import InputError, UnknownNameError, one_line, suggestion
from tvsweep._values import plain

_AGAINST_CLEAN = ("psnr", "ssim", "rmse", "psnr_w")


def needing_clean(select: Mapping[str, Any]) -> str | None:
    """The setting, as it is typed, that makes the rule compare with a clean image."""
    if str(select.get("metric")).lower() in _AGAINST_CLEAN:
        return f"select=best select.metric={select['metric']}"
    return "select=psnr" if select["name"] == "psnr" else None


def make_rule(select: Mapping[str, Any], seed: int, metrics: Mapping[str, str]) -> tvsolve.Rule:
    """`metrics` has the user's own, each with whether "lower" or "higher" is better."""
    fields = {k: plain(v) for k, v in select.items() if k not in ("stop_early", "refine")}
    if select["name"] == "match_norm" and select["norm"] is None:
        raise InputError("select=match_norm needs the norm to match.\nAdd select.norm=VALUE.")
    if select["name"] == "best":
        fields["metric"] = name = _metric(select["metric"], metrics)
        fields["better"] = select["better"] or metrics.get(name)
    try:
        return tvsolve.Rule(seed=seed, **fields)
    except ValueError as error:
        remedy = (
            "\nAdd select.better=lower or select.better=higher." if select["name"] == "best" else ""
        )
        raise InputError(f"select={select['name']}: {one_line(error)}{remedy}") from None


def _metric(word: str, metrics: Mapping[str, str]) -> str:
    name = word if word in metrics else word.lower()
    if name == "sure":
        raise InputError("Only select=sure computes the metric sure.\nUse that rule.")
    if name not in metrics and name not in tvsolve.METRICS:
        advice = suggestion(word, [*metrics, *tvsolve.METRICS])
        raise UnknownNameError(f"Unknown metric {one_line(word, 60)}. {advice}", "metrics", word)
    return name

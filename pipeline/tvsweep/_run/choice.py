"""Applying a selection rule to a stored chain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import tvsolve
from tvsweep._regions import Lazy, Sliceable, mosaic
from tvsweep._store.chain import axes_option
from tvsweep._store.columns import Group
from tvsweep._store.layout import METRICS, axes_of, metric_names
from tvsweep._store.writer import ChainWriter


def problem_options(attrs: Mapping[str, Any], tv_weight: Any) -> dict[str, Any]:
    """The keywords that describe a chain's problem to tvsolve, its model's parameters included."""
    options = axes_option(axes_of(attrs))
    if len(set(attrs.get("spacing") or ())) > 1:  # only the ratios count
        options["spacing"] = tuple(attrs["spacing"])
    if attrs.get("bounds"):
        options["bounds"] = tuple(attrs["bounds"])
    if tv_weight is not None:
        options["tv_weight"] = tv_weight
    return options | attrs["params"]


def sampled(
    f: Sliceable, axes: str, options: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, Any], float]:
    """What stands for an image before it is solved, with the options that go with it.

    For a `Lazy` image that is a mosaic. The last value is the whole's ‖v‖₂ over the mosaic's.
    """
    spatial = len(axes.removesuffix("c"))

    def sample(image: Sliceable) -> np.ndarray:
        return mosaic(image, spatial) if isinstance(f, Lazy) else image

    weight = {"tv_weight": sample(options["tv_weight"])} if "tv_weight" in options else {}
    part = sample(f)
    return part, {**options, **weight}, math.sqrt(f.size / part.size)


def prepared_rule(
    asked: tvsolve.Rule, f: Sliceable, axes: str, model: str, options: Mapping[str, Any]
) -> tvsolve.Rule:
    """`asked.prepare`, for an image that may be `Lazy`."""
    part, options, growth = sampled(f, axes, options)
    rule = asked.prepare(part, model, **options)
    if rule.curve == "v_l2" and rule.target and rule.name != "match_norm" and asked.curve is None:
        return replace(rule, target=growth * rule.target)
    return rule


def is_prepared(group: Group, rule: tvsolve.Rule) -> bool:
    """Preparing can take solves, so the result is kept among the chain's attributes."""
    return bool(group.attrs.get("rule_asked") == rule.settings())


def keep_rule(group: Group, asked: tvsolve.Rule, prepared: tvsolve.Rule) -> None:
    group.attrs |= {"rule_asked": asked.settings(), "rule": prepared.settings()}


def kept_rule(group: Group) -> tvsolve.Rule:
    return tvsolve.Rule(**group.attrs["rule"])


def curves(group: Group, slots: np.ndarray, rule: tvsolve.Rule) -> dict[str, np.ndarray]:
    """A metric that the rule reads, and this chain was never scored by, is NaN."""
    names = ("lam", *METRICS, *metric_names(group.attrs))
    absent = {rule.curve: np.full(len(slots), np.nan)} if rule.curve else {}
    return absent | {name: group.columns[name][slots].astype(float) for name in names}


def choose(writer: ChainWriter, rule: tvsolve.Rule) -> int | None:
    """Select among all finished solves. Returns the slot, and leaves saving to the caller."""
    group = writer.group
    slots = group.finished()
    slot, reason = None, "No solve finished."
    if len(slots):
        selection = rule.select(curves(group, slots, rule))
        slot = None if selection.index is None else int(slots[selection.index])
        reason = selection.reason
    group.columns["selected"] = np.arange(len(group.columns["selected"])) == slot
    lam = None if slot is None else float(group.columns["lam"][slot])
    group.attrs["selection"] = {"rule": rule.name, "lam": lam, "reason": reason}
    return slot

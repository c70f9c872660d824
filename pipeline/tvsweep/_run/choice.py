"""Applying a selection rule to a stored chain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict

import numpy as np

import tvsolve
from tvsweep._store.columns import Group
from tvsweep._store.layout import METRICS
from tvsweep._store.writer import ChainWriter


def prepare_rule(group: Group, rule: tvsolve.Rule, f: Callable[[], np.ndarray]) -> tvsolve.Rule:
    """Preparing can take solves, so the result is kept among the chain's attributes."""
    attrs = group.attrs
    if attrs.get("rule_asked") != asdict(rule):
        axis = -1 if len(attrs["shape"]) == 3 else None
        prepared = rule.prepare(f(), attrs["model"], channel_axis=axis, **attrs["params"])
        attrs |= {"rule_asked": asdict(rule), "rule": asdict(prepared)}
    return tvsolve.Rule(**attrs["rule"])


def curves(group: Group, slots: np.ndarray) -> dict[str, np.ndarray]:
    return {name: group.columns[name][slots].astype(float) for name in ("lam", *METRICS)}


def choose(writer: ChainWriter, rule: tvsolve.Rule) -> int | None:
    """Select among all finished solves. Returns the slot, and leaves saving to the caller."""
    group = writer.group
    slots = group.finished()
    slot, reason = None, "No solve finished."
    if len(slots):
        selection = rule.select(curves(group, slots))
        slot = None if selection.index is None else int(slots[selection.index])
        reason = selection.reason
    group.columns["selected"] = np.arange(len(group.columns["selected"])) == slot
    lam = None if slot is None else float(group.columns["lam"][slot])
    group.attrs["selection"] = {"rule": rule.name, "lam": lam, "reason": reason}
    return slot

"""Applies a selection rule to stored chains, during a run or after it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

import tvsolve
from tvsweep._core.errors import InputError, suggestion
from tvsweep._core.regions import Lazy, Sliceable, mosaic
from tvsweep._run.completion_cache import refresh_report
from tvsweep._store import Store, StoredChain, open_store
from tvsweep._store.chain_state import Group, read_group
from tvsweep._store.layout import COLUMNS, METRICS, QUALITY, axes_of, metric_names
from tvsweep._store.lock import locked
from tvsweep._store.reader import axes_option
from tvsweep._store.store import REPORT
from tvsweep._store.writer import ChainWriter

if TYPE_CHECKING:
    import pandas as pd


# The rules that ask nothing of the model, and so work with its plug-in gone.
_ANY_MODEL = ("corr_min", "sure", "psnr", "match_norm", "none", "best")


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


def select(
    out: str | os.PathLike[str],
    rule: str,
    *,
    prominence: float | None = None,
    sigma: float | None = None,
    norm: float | None = None,
    metric: str | None = None,
) -> pd.DataFrame:
    """Choose λ by another rule from a sweep's stored curves, and store the choice.

    None of the sweep's solves is repeated. ``from_rof`` has to walk ``rof``'s path once for each
    chain. To refine λ, or to score by ``sure`` for the first time, run the sweep again with
    ``select=`` instead.

    Parameters
    ----------
    out : str or path
        The sweep's folder or its URL.
    rule : str
        One of ``tvsolve.RULES``.
    prominence, sigma, norm : float, optional
        The settings of ``corr_min``, ``discrepancy`` and ``match_norm``: see `tvsolve.Rule`.
    metric : str, optional
        For ``best``: a stored measure of quality, such as ``ssim`` or a metric of your own.

    Returns
    -------
    pandas.DataFrame
        The rows of `table` that are now selected. A chain in which the rule finds nothing has none.

    Examples
    --------
    >>> tvsweep.select("results", "discrepancy", sigma=0.05)  # doctest: +SKIP
    """
    from tvsweep._results.table import chains_table  # workers are spared the import of pandas

    settings: dict[str, Any] = {"prominence": prominence, "sigma": sigma, "norm": norm}
    store = open_store(out)
    with locked(store.folder):
        chains = [chain for chain in store.chains() if chain.state != "unfinished"]
        if not chains:
            raise InputError("No chain has ended yet. Run the sweep to its end first.")
        asked = _make_rule(rule, settings | _metric_settings(chains, rule, metric))
        _check_scored(chains, asked)
        models = [_model_to_ask(store, chain, asked) for chain in chains]
        for chain, model in zip(chains, models, strict=True):
            if group := read_group(store.folder, chain.name, COLUMNS):
                if not is_prepared(group, asked):
                    keep_rule(group, asked, _prepare(asked, chain, model))
                writer = ChainWriter(group)
                choose(writer, kept_rule(group))
                # First, so that a run with the original rule sees that it has to choose again.
                writer.save_attrs(request=None)
                writer.flush()
        chains = list(store.chains())
        if REPORT in store.folder.names(""):
            refresh_report(store, chains)
    return chains_table(chains, store.attrs["swept"]).query("selected").reset_index(drop=True)


def _make_rule(name: str, settings: dict[str, Any]) -> tvsolve.Rule:
    try:
        return tvsolve.Rule(name, **{k: v for k, v in settings.items() if v is not None})
    except ValueError as error:
        raise InputError(str(error)) from None


def _metric_settings(chains: list[StoredChain], rule: str, metric: str | None) -> dict[str, Any]:
    if metric is None:
        return {}
    if rule != "best":
        raise InputError(f"A metric is for the rule best, not for {rule}. Leave it out.")
    users = {name: better for chain in chains for name, better in chain.metrics.items()}
    if metric not in (known := {*users, *QUALITY, "cartoon_rmse", "sure"}):
        raise InputError(f"There is no metric {metric!r} to select by. {suggestion(metric, known)}")
    return {"metric": metric, "better": users.get(metric)}


def _check_scored(chains: list[StoredChain], rule: tvsolve.Rule) -> None:
    """Refuse before a good selection is replaced by none at all."""
    curve = rule.metric or {"sure": "sure", "psnr": "psnr"}.get(rule.name)
    if curve and all(np.isnan(chain.curves.get(curve, np.nan)).all() for chain in chains):
        remedy = "Choose another metric."
        if curve == "sure":
            remedy = "Run the sweep again with select=sure."
        elif curve in QUALITY:
            remedy = "It needs a clean image: run the sweep with --reference or degrade=."
        raise InputError(f"This sweep holds no {curve} scores. {remedy}")
    if rule.name == "sure" and rule.sigma is not None:
        raise InputError("Stored sure scores are for one sigma. Run again with select.sigma=.")


def _model_to_ask(store: Store, chain: StoredChain, rule: tvsolve.Rule) -> str | None:
    """The model that prepares the rule, or None where a stored curve is all that it needs."""
    if chain.model in tvsolve.models():
        return chain.model
    if rule.name in _ANY_MODEL or (chain.is_filter and rule.name == "discrepancy"):
        return None
    file = store.plugin_of("models", chain.model)
    raise InputError(
        f"The rule {rule.name} needs the model {chain.model}, which is not installed. "
        f"Run the sweep again with select={rule.name}{f' and --plugin {file}' if file else ''}."
    )


def _prepare(rule: tvsolve.Rule, chain: StoredChain, model: str | None) -> tvsolve.Rule:
    f = chain.picture("f")
    if model is None:  # the answer is the same for all models, so any can stand in
        return prepared_rule(rule, f, chain.axes, "rof", axes_option(chain.axes))
    options = problem_options(chain.attrs, chain.picture("tv_weight"))
    return prepared_rule(rule, f, chain.axes, model, options)

"""Applies a selection rule to stored chains, during a run or after it."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

import tvsolve
from tvsweep._core.errors import InputError, suggestion
from tvsweep._core.image import Image
from tvsweep._core.measurement import why_not_inverse
from tvsweep._core.metadata import MANUAL, METRIC_COLUMNS, QUALITY, ChainMetadata
from tvsweep._core.values import Keywords
from tvsweep._results.entries import check_lam, describe, pick
from tvsweep._run.completion_cache import try_writing_report
from tvsweep._run.history import record_command
from tvsweep._store import ChainReader, ChainWriter, Store

if TYPE_CHECKING:
    import pandas as pd


# The rules that ask nothing of the model, and so work with its plug-in gone.
_ANY_MODEL = ("corr_min", "sure", "psnr", "match_norm", "none", "best")


def prepare_rule(asked: tvsolve.Rule, image: Image, model: str, options: Keywords) -> tvsolve.Rule:
    """Prepare a rule for an image, on a sample of it if it is never held whole."""
    sample = image.sample()
    rule = asked.prepare(sample.pixels, model, tv_weight=sample.tv_weight, **options)
    if rule.curve == "v_l2" and rule.target and rule.name != "match_norm" and asked.curve is None:
        return replace(
            rule, target=math.sqrt(image.geometry.size / sample.geometry.size) * rule.target
        )
    return rule


def inverse_rule(asked: tvsolve.Rule, metadata: ChainMetadata) -> tvsolve.Rule:
    """Prepare a rule for a chain that solves from measurements, whose noise is known."""
    if reason := why_not_inverse(asked.name):
        raise InputError(f"With degrade={metadata.degrade}, {reason}.")
    name = "sure" if asked.name == "auto" else asked.name
    sigma = cast(float, metadata.degrade_params["sigma"]) if asked.sigma is None else asked.sigma
    if name == "discrepancy":
        return replace(asked, name=name, sigma=sigma, curve="v_std", target=sigma)
    if name == "sure":
        return replace(asked, name=name, sigma=sigma, curve="sure")
    return asked.prepare(np.zeros((1, 1)), "rof")  # the others ask nothing of image or model


def prepared_rule(
    writer: ChainWriter, asked: tvsolve.Rule, prepare: Callable[[tvsolve.Rule], tvsolve.Rule]
) -> tvsolve.Rule:
    """A rule as it is prepared for a chain. That can take solves, so the metadata keeps it."""
    if writer.metadata.rule_asked != asked.settings():
        writer.update(rule_asked=asked.settings(), rule=prepare(asked).settings())
    return tvsolve.Rule(**writer.metadata.rule)


def rule_curves(stored: ChainReader, rule: tvsolve.Rule) -> dict[str, np.ndarray]:
    """The curves that a rule reads. One that this chain was never scored by is NaN."""
    names = ("lam", *METRIC_COLUMNS, *stored.metadata.user_metrics)
    absent = {rule.curve: np.full(len(stored), np.nan)} if rule.curve else {}
    return absent | {name: stored.curves[name].astype(float) for name in names}


def apply_rule(writer: ChainWriter, rule: tvsolve.Rule) -> float | None:
    """Select among all finished solves, and return the λ. Saving is left to the caller."""
    stored, lam, reason = writer.read(), None, "No solve finished."
    if len(stored):
        selection = rule.select(rule_curves(stored, rule))
        lam = None if selection.index is None else float(stored.curves["lam"][selection.index])
        reason = selection.reason
    writer.select({"rule": rule.name, "lam": lam, "reason": reason})
    return lam


def select(
    out: str | os.PathLike[str],
    rule: str | None = None,
    *,
    lam: float | None = None,
    only: Mapping[str, object] | None = None,
    prominence: float | None = None,
    sigma: float | None = None,
    norm: float | None = None,
    metric: str | None = None,
) -> pd.DataFrame:
    """Choose λ by another rule from a sweep's stored curves, or by eye, and store the choice.

    None of the sweep's solves is repeated. ``from_rof`` has to walk ``rof``'s path once for each
    chain. To refine λ, or to score by ``sure`` for the first time, run the sweep again with
    ``select=`` instead.

    Parameters
    ----------
    out : str or path
        The sweep's folder or its URL.
    rule : str, optional
        One of ``tvsolve.RULES``.
    lam : float, optional
        In the place of a rule: each chain takes its nearest stored λ, under the rule ``manual``.
        Later runs keep that choice.
    only : mapping, optional
        Change only the chains with these values in `table`, such as ``{"model": "rof"}``.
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

    settings = {"prominence": prominence, "sigma": sigma, "norm": norm}
    if (rule is None) == (lam is None) or (lam is not None and (metric or any(settings.values()))):
        raise InputError("Give either a rule with its settings, or a value of λ with --lam.")
    store = Store.open(out)
    with store.locked():
        chains = store.chains()
        chains = [entry.chain for entry in pick(describe(chains), only)] if only else chains
        chains = [chain for chain in chains if chain.metadata.state != "unfinished"]
        if not chains:
            raise InputError("No chain has ended yet. Run the sweep to its end first.")
        if lam is not None:
            _select_nearest(store, chains, lam)
            record: Keywords = {"lam": lam}
        else:
            asked = _make_rule(str(rule), settings | _metric_settings(chains, str(rule), metric))
            _select_by_rule(store, chains, asked)
            record = {"rule": asked.settings()}
        picked = {key: str(value) for key, value in (only or {}).items()}
        record_command(store, {"command": "select", **record, "only": picked})
        chains = store.chains()
        if store.file_size(Store.REPORT):
            try_writing_report(store, chains)
    return chains_table(chains, store.metadata.swept).query("selected").reset_index(drop=True)


def _select_by_rule(store: Store, chains: list[ChainReader], asked: tvsolve.Rule) -> None:
    _check_scored(chains, asked)
    models = [_model_to_ask(store, chain, asked) for chain in chains]
    for chain, model in zip(chains, models, strict=True):
        with store.write_chain(chain.name) as writer:
            apply_rule(writer, prepared_rule(writer, asked, partial(_prepare, chain, model)))
            _save_choice(writer)


def _select_nearest(store: Store, chains: Sequence[ChainReader], lam: float) -> None:
    check_lam(chains := [chain for chain in chains if len(chain)], lam)
    for chain in chains:
        nearest = float(chain.curves["lam"][chain.nearest(lam)])
        reason = f"It was chosen by eye, as the stored λ nearest to {lam:g}."
        with store.write_chain(chain.name) as writer:
            writer.select({"rule": MANUAL, "lam": nearest, "reason": reason})
            _save_choice(writer)


def _save_choice(writer: ChainWriter) -> None:
    # First, so that the next run sees that it has to choose again, or to make pictures.
    writer.save_metadata(request=None)
    writer.save()


def _make_rule(name: str, settings: Keywords) -> tvsolve.Rule:
    try:
        return tvsolve.Rule(name, **{k: v for k, v in settings.items() if v is not None})
    except ValueError as error:
        raise InputError(str(error)) from None


def _metric_settings(chains: list[ChainReader], rule: str, metric: str | None) -> Keywords:
    if metric is None:
        return {}
    if rule != "best":
        raise InputError(f"A metric is for the rule best, not for {rule}. Leave it out.")
    users = {
        name: better for chain in chains for name, better in chain.metadata.user_metrics.items()
    }
    if metric not in (known := {*users, *QUALITY, "cartoon_rmse", "sure"}):
        raise InputError(f"There is no metric {metric!r} to select by. {suggestion(metric, known)}")
    return {"metric": metric, "better": users.get(metric)}


def _check_scored(chains: list[ChainReader], rule: tvsolve.Rule) -> None:
    """Refuse a rule whose curve is absent, before a good selection is replaced by none at all."""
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


def _model_to_ask(store: Store, chain: ChainReader, rule: tvsolve.Rule) -> str | None:
    """The model that prepares the rule, or None where a stored curve is all that it needs."""
    if chain.metadata.is_inverse:
        inverse_rule(rule, chain.metadata)  # which may refuse, before any chain is changed
        return None
    if chain.metadata.model in tvsolve.models():
        return chain.metadata.model
    if rule.name in _ANY_MODEL or (not chain.metadata.is_iterative and rule.name == "discrepancy"):
        return None
    file = store.metadata.plugin_of("models", chain.metadata.model)
    raise InputError(
        f"The rule {rule.name} needs the model {chain.metadata.model}, which is not installed. "
        f"Run the sweep again with select={rule.name}{f' and --plugin {file}' if file else ''}."
    )


def _prepare(chain: ChainReader, model: str | None, rule: tvsolve.Rule) -> tvsolve.Rule:
    if chain.metadata.is_inverse:
        return inverse_rule(rule, chain.metadata)
    if model is None:  # the answer is the same for all models, so any can stand in
        return prepare_rule(rule, chain.f(), "rof", {"axes": chain.metadata.geometry.axes})
    image = replace(chain.f(), tv_weight=chain.find_picture("tv_weight"))
    return prepare_rule(rule, image, model, chain.metadata.keywords())

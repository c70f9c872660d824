"""Choosing λ again in a finished store."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

import tvsolve
from tvsweep._errors import InputError, suggestion
from tvsweep._run import choice
from tvsweep._run.reporting import refresh_report
from tvsweep._store import Store, StoredChain, open_store
from tvsweep._store.chain import axes_option
from tvsweep._store.columns import read_group
from tvsweep._store.layout import COLUMNS, QUALITY
from tvsweep._store.lock import locked
from tvsweep._store.root import REPORT
from tvsweep._store.table import chains_table
from tvsweep._store.writer import ChainWriter

if TYPE_CHECKING:
    import pandas as pd

# The rules that ask nothing of the model, and so work with its plug-in gone.
_ANY_MODEL = ("corr_min", "sure", "psnr", "match_norm", "none", "best")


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
                if not choice.is_prepared(group, asked):
                    choice.keep_rule(group, asked, _prepare(asked, chain, model))
                writer = ChainWriter(group)
                choice.choose(writer, choice.kept_rule(group))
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
        return choice.prepared_rule(rule, f, chain.axes, "rof", axes_option(chain.axes))
    options = choice.problem_options(chain.attrs, chain.picture("tv_weight"))
    return choice.prepared_rule(rule, f, chain.axes, model, options)

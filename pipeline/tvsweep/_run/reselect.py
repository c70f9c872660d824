"""Choosing λ again in a finished store."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

import tvsolve
from tvsweep._errors import InputError
from tvsweep._run import choice
from tvsweep._run.reporting import refresh_report
from tvsweep._store import StoredChain, open_store
from tvsweep._store.columns import read_group
from tvsweep._store.layout import COLUMNS
from tvsweep._store.lock import locked
from tvsweep._store.root import REPORT
from tvsweep._store.table import chains_table
from tvsweep._store.writer import ChainWriter

if TYPE_CHECKING:
    import pandas as pd


def select(
    out: str | os.PathLike[str],
    rule: str,
    *,
    prominence: float | None = None,
    sigma: float | None = None,
    norm: float | None = None,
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

    Returns
    -------
    pandas.DataFrame
        The rows of `table` that are now selected. A chain in which the rule finds nothing has none.

    Examples
    --------
    >>> tvsweep.select("results", "discrepancy", sigma=0.05)  # doctest: +SKIP
    """
    settings: dict[str, Any] = {"prominence": prominence, "sigma": sigma, "norm": norm}
    try:
        asked = tvsolve.Rule(rule, **{k: v for k, v in settings.items() if v is not None})
    except ValueError as error:
        raise InputError(str(error)) from None
    store = open_store(out)
    with locked(store.folder):
        chains = [chain for chain in store.chains() if chain.state != "unfinished"]
        _check_scored(chains, asked)
        for chain in chains:
            if group := read_group(store.folder, chain.name, COLUMNS):
                writer = ChainWriter(group)
                choice.choose(writer, choice.prepare_rule(group, asked, chain.f))
                # First, so that a run with the original rule sees that it has to choose again.
                writer.save_attrs(request=None)
                writer.flush()
        chains = list(store.chains())
        if REPORT in store.folder.names(""):
            refresh_report(store, chains)
    return chains_table(chains, store.attrs["swept"]).query("selected").reset_index(drop=True)


def _check_scored(chains: list[StoredChain], rule: tvsolve.Rule) -> None:
    """Refuse before a good selection is replaced by none at all."""
    if not chains:
        raise InputError("No chain has ended yet. Run the sweep to its end first.")
    remedies = {
        "sure": "Run the sweep again with select=sure.",
        "psnr": "It needs a clean image: run a sweep with degrade=.",
    }
    if rule.name in remedies and all(np.isnan(c.curves[rule.name]).all() for c in chains):
        raise InputError(f"This sweep holds no {rule.name} scores. {remedies[rule.name]}")
    if rule.name == "sure" and rule.sigma is not None:
        raise InputError("Stored sure scores are for one sigma. Run again with select.sigma=.")

"""A store as a table with a row for each solve, and tables as CSV."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from tvsweep._core.metadata import METRIC_COLUMNS, Label
from tvsweep._results.entries import table_columns, varying_labels
from tvsweep._store import ChainReader, Store

_LEADING = ("image", "degrade", "model", "method", "seed")
_TRAILING = ("rule", "chain", "image_digest")
_POSITION = ("z", "c", "t")
_TYPES = {"converged": bool, "selected": bool, "iterations": np.int64, "device": object}

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")


def table(out: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a sweep's results as a table, with one row for each finished solve.

    It may be called while the sweep is running.

    Parameters
    ----------
    out : str or path
        The sweep's folder or its URL.

    Returns
    -------
    pandas.DataFrame
        The columns are ``image, degrade, model, method, seed``; ``z, c, t`` for pages of a stack;
        each parameter under its dotted key, such as ``degrade.sigma``; ``lam`` and the metrics,
        your own included; ``tol, device, selected``; ``at_end``, which is "smallest" or "largest"
        where the selected λ is that end of its grid; ``rule``; ``chain``, the group's name in
        `open`; and ``image_digest``. A chain's rows ascend in λ.

    Examples
    --------
    >>> tvsweep.table("results").query("selected")[["image", "model", "lam"]]  # doctest: +SKIP
    """
    store = Store.open(out)
    return chains_table(store.chains(), store.metadata.swept)


def chains_table(chains: Sequence[ChainReader], swept: Iterable[str] = ()) -> pd.DataFrame:
    """The table of these chains. Of the other settings, it has those that are swept or vary."""
    parameters = {
        key
        for chain in chains
        for key, value in chain.metadata.labels.items()
        if key.startswith(("model.", "degrade.")) and value is not None
    }
    labels = sorted({*parameters, *swept, *varying_labels(chains)} - {*_LEADING})
    position = [
        axis for axis in _POSITION if any(axis in chain.metadata.position for chain in chains)
    ]
    leading = [*_LEADING, *position, *labels]
    described = pd.DataFrame(map(_describe, chains), columns=[*leading, *_TRAILING])
    rows = described.loc[described.index.repeat([len(chain) for chain in chains])]
    users = sorted({name for chain in chains for name in chain.metadata.user_metrics})
    columns = {
        name: [c.curves[name] if name in c.curves else np.full(len(c), np.nan) for c in chains]
        for name in ("lam", *METRIC_COLUMNS, *users, "tol", "device")
    }
    columns["selected"] = [np.arange(len(chain)) == chain.selected for chain in chains]
    rows = rows.reset_index(drop=True).assign(
        **{k: np.concatenate([np.empty(0, _TYPES.get(k, float)), *v]) for k, v in columns.items()}
    )
    ends = np.repeat(np.array([chain.at_end for chain in chains], object), list(map(len, chains)))
    rows["at_end"] = np.where(rows["selected"], ends, np.array(None))
    return rows[[*leading, *columns, "at_end", *_TRAILING]]


def _describe(chain: ChainReader) -> dict[str, Label]:
    about = chain.metadata
    return table_columns(chain) | {"rule": about.rule_name, "image_digest": about.image_digest}


def csv_text(table: pd.DataFrame) -> str:
    """A table as CSV with all text quoted, so that no spreadsheet finds a formula in it."""
    inert = {name: table[name].map(_inert) for name in table if table[name].dtype.kind == "O"}
    return table.assign(**inert).to_csv(
        index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

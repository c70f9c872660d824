"""What a store holds, in a few plain lines."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from tvsweep._core.text import aligned, plural
from tvsweep._store import Store, StoredChain
from tvsweep._store.lock import running_driver
from tvsweep._store.reader import varying_labels

_ROWS = 24
_ANOTHER_RULE = (
    "To choose by another rule, run again with select=texture, or with select=sure for noise."
)
_BEYOND_THE_END = {
    "smallest": "Add smaller values (lam.start or lam.values)",
    "largest": "Add larger values (lam.stop or lam.values)",
}
_METRICS = {"corr": "{:.4f}", "psnr": "{:.2f}", "ssim": "{:.4f}"}
_DEFAULTS = {"degrade": "none", "method": "auto"}


def describe_selections(chains: Sequence[StoredChain], *, full: bool = False) -> list[str]:
    """A table of the selected λ, then what the reader should not miss."""
    limit = None if full else _ROWS
    shown, labels = chains[:limit], varying_labels(chains)
    styles = _METRICS | {name: "{:.4g}" for chain in shown for name in chain.metrics}
    cells = [_cells(chain, labels, styles) for chain in shown]
    lines = _align(cells) if cells else []
    if len(shown) < len(chains):
        lines.append(f"... and {len(chains) - len(shown):,} more: tvsweep status --all lists them.")
    reasons = Counter(
        (chain.selection["rule"], chain.selection["reason"])
        for chain in chains
        if chain.selection and chain.selection["lam"] is None and chain.selection["rule"] != "none"
    )
    for (rule, reason), count in reasons.most_common(limit):
        lines.append(f"{rule} selected nothing for {plural(count, 'chain')}: {reason}")
    if reasons:
        lines.append(_ANOTHER_RULE)
    ends = Counter(chain.at_end for chain in chains)
    for end, remedy in _BEYOND_THE_END.items():
        if ends[end]:
            lines.append(
                f"In {plural(ends[end], 'chain')}, the selected λ is at the end of the grid: it is "
                f"the {end}, and a better one may lie beyond. {remedy} and run again."
            )
    if unconverged := sum(int((~chain.curves["converged"]).sum()) for chain in chains):
        lines.append(
            f"{plural(unconverged, 'solve')} did not converge. Raise solver.max_iter and run again."
        )
    failed = [chain for chain in chains if chain.state == "failed"]
    for chain in failed[:limit]:
        lines.append(f"FAILED {chain.name}: {chain.error}")
        if full and chain.attrs["traceback"]:
            lines.append(chain.attrs["traceback"].rstrip())
    if len(failed[:limit]) < len(failed):
        lines.append(f"... and {len(failed) - _ROWS:,} more failures.")
    return lines


def describe_metric_errors(chains: Sequence[StoredChain]) -> list[str]:
    """A line for each of the user's metrics that raised."""
    errors: dict[str, list[str]] = defaultdict(list)
    for chain in chains:
        for name, error in chain.metric_errors.items():
            errors[name].append(error)
    return [
        f"The metric {name} failed in {plural(len(found), 'chain')}, and is NaN there. {found[0]}"
        for name, found in errors.items()
    ]


def describe_status(store: Store, *, full: bool) -> str:
    chains = list(store.chains())
    states = Counter(chain.state for chain in chains)
    planned = store.attrs["planned"]
    started = {chain.name for chain in chains}
    states["not started"] = len({*planned, *store.names()} - started)
    counts = ", ".join(f"{count:,} {state}" for state, count in states.items() if count)
    solves = sum(map(len, chains))
    left = sum(count for name, count in planned.items() if name not in started) + sum(
        max(0, planned.get(chain.name, 0) - len(chain))
        for chain in chains
        if chain.state != "finished"
    )
    lines = [
        f"{store.folder.location}: {plural(solves, 'solve')} stored"
        + (f", {left:,} to go" if left else "")
        + f"; {plural(states.total(), 'chain')}: {counts}",
        *describe_selections(chains, full=full),
        *describe_metric_errors(chains),
    ]
    skipped = Counter((entry["model"], entry["reason"]) for entry in store.attrs["skipped"])
    for (model, reason), count in skipped.items():
        lines.append(f"Skipped {model} on {plural(count, 'image')}: {reason}")
    damaged = [chain.name for chain in chains if chain.is_damaged()]
    lines += [f"DAMAGED {name}: stored files are missing or cut short." for name in damaged]
    if driver := running_driver(store.folder):
        lines.append(f"A run is in progress ({driver}).")
    elif damaged or states["finished"] < states.total():
        lines.append("Run the same command again to complete it. Finished solves are kept.")
    return "\n".join(lines)


def _cells(chain: StoredChain, labels: Sequence[str], styles: Mapping[str, str]) -> dict[str, str]:
    index = chain.selected
    cells = {
        "image": chain.image,
        "degrade": chain.degrade,
        "model": chain.model,
        "method": chain.method,
        **{key: _show(chain.typed.get(key, chain.labels.get(key))) for key in labels},
        "rule": chain.selection["rule"] if chain.selection else "",
    }
    if index is None:
        cells["λ"] = "none" if chain.state == "finished" else chain.state
    else:
        cells["λ"] = f"{chain.curves['lam'][index]:.4g}"
    cells["at end"] = chain.at_end or ""
    cells["noise σ"] = f"{chain.noise['sigma']:.3g}" if chain.noise else ""
    for name, style in styles.items():
        value = math.nan if index is None or name not in chain.curves else chain.curves[name][index]
        cells[name] = "" if math.isnan(value) else style.format(value)
    return cells


def _show(value: object) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _align(rows: Sequence[dict[str, str]]) -> list[str]:
    """Columns that are empty throughout, or hold only the default, are left out."""
    keys = [key for key in rows[0] if any(row[key] != _DEFAULTS.get(key, "") for row in rows)]
    return aligned([keys, *([row[key] or "-" for key in keys] for row in rows)])

"""A plan in words, for `--dry-run`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from tvsweep._core.metadata import CONSTRAINTS
from tvsweep._core.plan import Chain, Plan, PlannedImage
from tvsweep._core.text import aligned, plural
from tvsweep._core.values import shown
from tvsweep._planning.capacity import advise_packing, plan_bytes, size_text, stored_files
from tvsweep._planning.solves import changed_parameters

_MOST_ROWS = 40
_MOST_NAMES = 6
_LARGE_BYTES = 1e9


def describe_plan(plan: Plan) -> str:
    """The images, a row for each kind of chain, the totals, and the warnings."""
    plan = replace(plan, chains=plan.known_chains)
    images = {chain.image.name: chain.image for chain in plan.chains}
    kinds: dict[tuple[str, ...], list[Chain]] = defaultdict(list)
    for chain in plan.chains:
        kinds[_kind(chain, plan.swept)].append(chain)
    rows: list[tuple[str, ...]] = [
        ("degrade", "model", "method", "select", "λ", "chains", "solves")
    ]
    rows += [
        (*kind, _grids(chains), f"{len(chains):,}", f"{_solves(chains):,}")
        for kind, chains in kinds.items()
    ]
    lines = [
        f"{plural(len(images), 'image')}: {_listed(list(map(_described, images.values())))}",
        "",
        *aligned(rows[: _MOST_ROWS + 1]),
        *([f"… and {len(kinds) - _MOST_ROWS:,} more rows"] if len(kinds) > _MOST_ROWS else []),
        "",
        f"{plural(_solves(plan.chains), 'solve')} in {plural(len(plan.chains), 'chain')}, "
        f"on cluster={plan.cluster['kind']}.",
        f"Disk: up to {size_text(size := plan_bytes(plan))}, with store.arrays={plan.arrays}.",
    ]
    if size > _LARGE_BYTES and plan.arrays == "all":
        lines.append("With store.arrays=selected, only the pictures at the chosen λ are kept.")
    files = sum(stored_files(chain, plan.arrays, packed=False) for chain in plan.chains)
    if not plan.packed and (advice := advise_packing(files)):
        lines.append(advice)
    lines += _describe_searches(plan)
    if plan.metrics:
        lines.append(f"Metrics of your own: {_listed([metric.name for metric in plan.metrics])}.")
    if any(chain.stop_early for chain in plan.chains):
        lines.append("A chain stops once its rule has decided, so there may be fewer solves.")
    if any(chain.refine for chain in plan.chains):
        lines.append("Refining λ adds a few solves to each chain.")
    lines += describe_skipped(plan)
    lines += [f"Warning: {warning}" for warning in plan.warnings]
    return "\n".join(lines)


def _describe_searches(plan: Plan) -> list[str]:
    lines = [
        f"{search.first[0].model} is searched over {', '.join(search.space)}, "
        f"for the best {search.metric}, in {plural(search.trials, 'trial')}."
        for search in plan.searches
    ]
    if lines:
        rest = [(search.trials - 1, search.first) for search in plan.searches]
        solves = sum(count * _solves(chains) for count, chains in rest)
        size = sum(count * plan_bytes(replace(plan, chains=chains)) for count, chains in rest)
        lines.append(
            f"Only first trials are counted above. The rest add up to {plural(solves, 'solve')} "
            f"and {size_text(size)}."
        )
    return list(dict.fromkeys(lines))


def describe_skipped(plan: Plan) -> list[str]:
    """Describe the skipped combinations, in a line for each model and reason."""
    images: dict[tuple[str, str], list[str]] = defaultdict(list)
    for skipped in plan.skipped:
        images[skipped.model, skipped.reason].append(skipped.image)
    return [
        f"Skipped {model} on {_listed(names)}: {reason.rstrip('.')}."
        for (model, reason), names in images.items()
    ]


def _described(image: PlannedImage) -> str:
    facts = [
        "×".join(map(str, image.geometry.shape)) + (" volume" if image.geometry.is_volume else "")
    ]
    if image.missing:
        facts.append(f"{image.missing:,} missing")
    if image.reference is not None:
        facts.append("with a reference")
    return f"{image.name} ({', '.join(facts)})"


def _kind(chain: Chain, swept: Sequence[str]) -> tuple[str, ...]:
    def titled(name: str, section: str, keys: Iterable[str]) -> str:
        values = {
            k: chain.typed.get(k, chain.labels.get(k)) for k in keys if k.startswith(f"{section}.")
        }
        pairs = (f"{k.partition('.')[2]}={_short(v)}" for k, v in values.items() if v is not None)
        return " ".join([name, *pairs])

    changed = [f"model.{key}" for key in changed_parameters(chain.model, chain.params)]
    strengths = [key for key, value in chain.labels.items() if not isinstance(value, bool)]
    return (
        titled(chain.degradation.name, "degrade", [*strengths, *swept]),
        titled(chain.model, "model", [*changed, *swept])
        + "".join(f" {key}={chain.labels[key]}" for key in CONSTRAINTS if chain.labels.get(key)),
        titled(chain.method, "solver", swept),
        titled(chain.rule.name, "select", ["select.metric", *swept]),
    )


def _grids(chains: Iterable[Chain]) -> str:
    grids = {chain.lams for chain in chains}
    low, high = min(lams[0] for lams in grids), max(lams[-1] for lams in grids)
    if len(grids) > 1:
        return f"{len(grids):,} grids within {low:.3g} to {high:.3g}"
    return f"{low:.3g}" if low == high else f"{len(*grids)} from {low:.3g} to {high:.3g}"


def _short(value: object) -> str:
    return shown(float(f"{value:.6g}") if isinstance(value, float) else value)


def _solves(chains: Iterable[Chain]) -> int:
    return sum(len(chain.lams) for chain in chains)


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {rest:,} more" if rest > 0 else "")

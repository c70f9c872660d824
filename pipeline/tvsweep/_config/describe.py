"""A plan in words, for `--dry-run`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from tvsweep._config.capacity import plan_bytes, size_text
from tvsweep._config.solves import changed_parameters
from tvsweep._plan import Chain, Plan
from tvsweep._values import shown

_MOST_ROWS = 40
_MOST_NAMES = 6


def describe_plan(plan: Plan) -> str:
    """The images, a row for each kind of chain, the totals, and what was skipped or doubted."""
    images = {chain.image.name: chain.image.shape for chain in plan.chains}
    kinds: dict[tuple[str, ...], list[Chain]] = defaultdict(list)
    for chain in plan.chains:
        kinds[_kind(chain, plan.swept)].append(chain)
    rows: list[tuple[str, ...]] = [
        ("degrade", "model", "method", "select", "λ", "chains", "solves")
    ]
    rows += [(*kind, f"{len(chains):,}", f"{_solves(chains):,}") for kind, chains in kinds.items()]
    lines = [
        f"{_counted(len(images), 'image')}: "
        + _listed([f"{name} ({'×'.join(map(str, shape))})" for name, shape in images.items()]),
        "",
        *aligned(rows[: _MOST_ROWS + 1]),
        *([f"… and {len(kinds) - _MOST_ROWS:,} more rows"] if len(kinds) > _MOST_ROWS else []),
        "",
        f"{_counted(_solves(plan.chains), 'solve')} in {_counted(len(plan.chains), 'chain')}, "
        f"on cluster={plan.cluster['kind']}.",
        f"Disk: up to {size_text(plan_bytes(plan))}, with store.arrays={plan.arrays}.",
    ]
    if any(chain.stop_early for chain in plan.chains):
        lines.append("A chain stops once its rule has decided, so there may be fewer solves.")
    if any(chain.refine for chain in plan.chains):
        lines.append("Refining λ adds a few solves to each chain.")
    lines += describe_skipped(plan)
    lines += [f"Warning: {warning}" for warning in plan.warnings]
    return "\n".join(lines)


def describe_skipped(plan: Plan) -> list[str]:
    """One line for each model and reason."""
    images: dict[tuple[str, str], list[str]] = defaultdict(list)
    for skipped in plan.skipped:
        images[skipped.model, skipped.reason].append(skipped.image)
    return [
        f"Skipped {model} on {_listed(names)}: {reason.rstrip('.')}."
        for (model, reason), names in images.items()
    ]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows as lines of a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _kind(chain: Chain, swept: Sequence[str]) -> tuple[str, ...]:
    def titled(name: str, section: str, keys: Iterable[str]) -> str:
        values = {
            k: chain.typed.get(k, chain.labels.get(k)) for k in keys if k.startswith(f"{section}.")
        }
        pairs = (f"{k.partition('.')[2]}={shown(v)}" for k, v in values.items() if v is not None)
        return " ".join([name, *pairs])

    lams = chain.lams
    changed = [f"model.{key}" for key in changed_parameters(chain.model, chain.params)]
    strengths = [key for key, value in chain.labels.items() if not isinstance(value, bool)]
    return (
        titled(chain.degradation.name, "degrade", [*strengths, *swept]),
        titled(chain.model, "model", [*changed, *swept]),
        titled(chain.method, "solver", swept),
        titled(chain.rule.name, "select", swept),
        f"{lams[0]:.3g}" if len(lams) == 1 else f"{len(lams)} from {lams[0]:.3g} to {lams[-1]:.3g}",
    )


def _solves(chains: Iterable[Chain]) -> int:
    return sum(len(chain.lams) for chain in chains)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {rest:,} more" if rest > 0 else "")

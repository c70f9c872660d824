"""`tvsweep models`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tvsolve import ModelInfo


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="MODEL", help="describe these in full")


def main(args: argparse.Namespace) -> int:
    import tvsolve
    from tvsweep._config.groups import option_name

    if args.names:
        names = [option_name("model", name) for name in args.names]
        print("\n\n".join(_in_full(tvsolve.model_info(name)) for name in names))
        return 0
    models = tvsolve.models().values()
    width = max(len(info.name) for info in models) + 2
    for info in models:
        print(f"{info.name:<{width}}{info.summary}")
        print(f"{'':<{width}}  λ: {_grid(info)}; methods: {', '.join(info.methods)}")
        if info.params:
            print(f"{'':<{width}}  parameters: {_parameters(info)}")
    print("\n`tvsweep models NAME` gives the formula, and what λ means.")
    return 0


def _in_full(info: ModelInfo) -> str:
    facts = {
        "minimises": info.formula,
        "λ": info.lam_meaning,
        "from papers": info.lam_conversion,
        "default grid": _grid(info),
        "default rule": info.rule,
        "parameters": _parameters(info) or "none",
        "methods": ", ".join(info.methods),
        "certificate": "a duality gap" if info.convex else "none: the model is not convex",
    }
    lines = (f"  {title:<14}{text}" for title, text in facts.items())
    return "\n".join([f"{info.name}: {info.summary}", *lines])


def _grid(info: ModelInfo) -> str:
    lams = info.default_lams()
    return f"{len(lams)} values from {lams[0]:.3g} to {lams[-1]:.3g}"


def _parameters(info: ModelInfo) -> str:
    from tvsweep._values import shown

    return " ".join(
        f"{name}={f'{value:.4g}' if isinstance(value, float) else shown(value)}"
        for name, value in info.params.items()
    )

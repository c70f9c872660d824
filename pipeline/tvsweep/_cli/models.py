"""`tvsweep models`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tvsolve import ModelInfo


# A problem, the model and rule to start with, and what to try next. `benchmarks.advice` backs it.
ADVICE = (
    ("texture", "rtv", "texture", "osv, which has a certificate"),
    ("Gaussian noise", "rof", "sure", "tgv, for smooth shading"),
    ("photon noise", "rof", "sure", "poisson, for pure counts or to keep u above 0"),
    ("impulses", "tv_l1", "corr_jump", "tv_l1_ball, if their mean size is known"),
    ("blur", "rof", "sure", "tgv, for smooth shading; both need model.blur"),
    ("holes", "rof", "sure", "tgv, for smooth shading"),
    ("quantisation", "surface_linf", "discrepancy", "huber"),
)
_FEATURES = {
    "volumes": "volumes",
    "missing": "missing pixels",
    "blur": "blur",
    "tv_weight": "tv_weight",
    "bounds": "bounds",
}


def add_models_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="MODEL", help="describe these in full")


def models_command(args: argparse.Namespace) -> int:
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
        if info.features:
            print(f"{'':<{width}}  takes: {_features(info)}")
    print(f"\n{'Against':<16}{'start with':<40}then try")
    for problem, model, rule, second in ADVICE:
        print(f"{problem:<16}{f'model={model} select={rule}':<40}{second}")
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
        "takes": _features(info) or "only whole pictures",
        "methods": ", ".join(info.methods),
        "certificate": "a duality gap" if info.convex else "none: the model is not convex",
    }
    lines = (f"  {title:<14}{text}" for title, text in facts.items())
    return "\n".join([f"{info.name}: {info.summary}", *lines])


def _features(info: ModelInfo) -> str:
    return ", ".join(text for feature, text in _FEATURES.items() if feature in info.features)


def _grid(info: ModelInfo) -> str:
    lams = info.default_lams()
    return f"{len(lams)} values from {lams[0]:.3g} to {lams[-1]:.3g}"


def _parameters(info: ModelInfo) -> str:
    from tvsweep._core.values import shown

    return " ".join(
        f"{name}={f'{value:.4g}' if isinstance(value, float) else shown(value)}"
        for name, value in info.params.items()
    )

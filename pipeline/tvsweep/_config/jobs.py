"""Expands a tree of settings into jobs: the combinations in which every key has one value.

In a tree, a tuple holds the alternatives of a key, and each of them may be a tree itself. A job
is `{"degrade": {...}, "model": {..., "lam": {...}, "solver": {...}, "select": {...}}, "seed": 0}`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tvsolve
from tvsweep._config import keys
from tvsweep._config.matrices import MatrixValue
from tvsweep._core.errors import InputError, one_line

Tree = dict[str, Any]


def expand(tree: Mapping[str, object]) -> list[Tree]:
    """The combinations of one alternative for every key. They share the branches that agree."""
    choices = (
        [job for one in _listed(node) for job in (expand(one) if isinstance(one, dict) else [one])]
        for node in tree.values()
    )
    return [dict(zip(tree, taken, strict=True)) for taken in itertools.product(*choices)]


def count(tree: Mapping[str, object]) -> int:
    """The length of `expand(tree)`, which may be too long to make."""
    return math.prod(
        sum(count(one) if isinstance(one, dict) else 1 for one in _listed(node))
        for node in tree.values()
    )


def _listed(node: object) -> tuple[object, ...]:
    return node if isinstance(node, tuple) else (node,)


def has_interpolation(node: object) -> bool:
    """Whether a value anywhere in a tree is written as `${key}`."""
    if isinstance(node, dict | list | tuple):
        return any(map(has_interpolation, node.values() if isinstance(node, dict) else node))
    return keys.is_interpolation(node)


def interpolated(job: Tree, image: Mapping[str, object]) -> Tree:
    """The job with each `${key}` replaced by the value that the key has in this same job."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    model = job["model"]
    sections = {**job, **{k: v for k, v in model.items() if k in keys.PER_MODEL}, "image": image}
    sections["model"] = tvsolve.model_info(model["name"]).params | model
    config = OmegaConf.create({name: _visible(node) for name, node in _shown(sections).items()})

    def resolved(key: str, node: object, place: str = "") -> object:
        if isinstance(node, dict):
            return {
                k: resolved(k if k in keys.PER_MODEL else f"{key}.{k}", v) for k, v in node.items()
            }
        if isinstance(node, list):
            return [
                resolved(key, item, f"[{k}]" if len(node) > 1 else "")
                for k, item in enumerate(node)
            ]
        if not keys.is_interpolation(node):
            return node
        try:
            value: object = OmegaConf.select(config, key + place)
        except OmegaConfBaseException as error:
            raise InputError(
                f"{key}={node} has no value with model={model['name']} and "
                f"degrade={job['degrade']['name']} ({one_line(str(error).splitlines()[0], 100)})."
            ) from None
        return keys.typed(key, OmegaConf.to_object(value) if OmegaConf.is_config(value) else value)

    return {key: resolved(key, node) for key, node in job.items()}


def _shown(section: Mapping[str, object]) -> Tree:
    """A branch as OmegaConf may see it, which is without the names of files."""
    return {k: v for k, v in section.items() if not isinstance(v, MatrixValue | Path)}


def _visible(node: object) -> object:
    """A section as the plain values that OmegaConf can hold."""
    if isinstance(node, Mapping):
        return {k: _visible(v) for k, v in _shown(node).items() if not isinstance(v, dict)}
    if isinstance(node, list | tuple):
        return _visible(node[0]) if len(node) == 1 else [_visible(item) for item in node]
    return float(node) if isinstance(node, float) else node

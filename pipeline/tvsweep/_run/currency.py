"""Decides which code, files, references and metrics a sweep's results must have to be current.

A run brings the store's record of them up to date before it solves anything. Readers then pass over
the chains that are superseded, and show outdated scores as NaN.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace

import tvsolve
from tvsolve._pipeline_api import model_code, operators
from tvsweep._config.plugins import UserMetric
from tvsweep._core.measurement import operator_code
from tvsweep._core.metadata import StoredMetric, SweepMetadata, code_key, image_key, operator_key
from tvsweep._core.plan import Plan, PlannedImage
from tvsweep._core.text import printable, slug
from tvsweep._store import Store


def updated_record(store: Store, plan: Plan) -> SweepMetadata:
    """The sweep's metadata with the plan's code, files, references and metrics as current."""
    before = store.metadata
    code = {code_key(c.model, c.method): c.code for c in plan.known_chains if c.code}
    # A plug-in that was edited supersedes its results even if this run leaves its model out.
    for key in before.code.keys() - code.keys():
        model, _, method = key.partition("/")
        if model in tvsolve.models() and method in tvsolve.model_info(model).methods:
            code[key] = found.digest if (found := model_code(model, method)) else ""
    measured = {chain.degradation.name for chain in plan.known_chains}
    for name in operators():
        if name in measured or operator_key(name) in before.code:
            code[operator_key(name)] = operator_code(name) or ""
    assumed: dict[str, str] = {}
    if not before.has_all_digests:
        assumed = {
            f"{code_key(c.model, c.method)}@{c.revision}": c.code
            for c in plan.known_chains
            if c.code
        }
        assumed |= {
            f"{m.name}@{m.released_revision}": plan.metric_digests[m.name] for m in plan.metrics
        }
    assumed |= before.assumed_code

    def stored(metric: UserMetric) -> StoredMetric:
        digest, released = plan.metric_digests[metric.name], metric.released_revision
        is_assumed = assumed.get(f"{metric.name}@{released}") == digest
        return {"better": metric.better, "revision": released if is_assumed else digest}

    groups = {name[-Store.ID_LENGTH :]: name for name in store.input_names()}
    references = {}
    for image in {id(c.image): c.image for c in plan.known_chains if c.image.reference}.values():
        name = input_name(image, "reference", image.reference)
        group = groups.setdefault(name[-Store.ID_LENGTH :], name)
        references[image_key(image.name, image.digest)] = [group, str(image.reference)]
    return replace(
        before,
        code={key: digest for key, digest in {**before.code, **code}.items() if digest},
        files={
            **before.files,
            **dict(file for c in plan.known_chains for file in c.files.values()),
        },
        references={**before.references, **references},
        metrics={**before.metrics, **{metric.name: stored(metric) for metric in plan.metrics}},
        assumed_code=assumed,
    )


def input_name(image: PlannedImage, kind: str, *identity: object) -> str:
    """The name of an input's group: a reference, a weight or a degraded copy of this image."""
    facts = identity if len(identity) > 1 else (kind, *identity)
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
    return f"{slug(image.name)}-{slug(kind)}-{digest[: Store.ID_LENGTH]}"


def describe_changes(before: SweepMetadata, after: SweepMetadata) -> Iterator[str]:
    """A line for each kind of thing that has changed since the sweep's results were made."""

    def changed(old: Mapping[str, object], new: Mapping[str, object]) -> list[str]:
        return [key for key, value in old.items() if new.get(key, value) != value]

    superseded = (
        "Earlier results are set aside until it is changed back; `tvsweep prune` deletes them."
    )
    rescored = "Results that this run leaves out are blank there until they are run again."
    if keys := changed(before.code, after.code):
        names = _listed(key.removesuffix("/auto") for key in keys)
        yield f"The code of {names}, or what it depends on, has changed. {superseded}"
    if paths := changed(before.files, after.files):
        yield f"The content of {_listed(map(printable, paths))} has changed. {superseded}"
    if keys := changed(before.references, after.references):
        names = _listed(key.rpartition("@")[0] for key in keys)
        yield f"The reference of {names} has changed, and so do the scores. {rescored}"
    revisions = ({name: m["revision"] for name, m in s.metrics.items()} for s in (before, after))
    if keys := changed(*revisions):
        yield f"The metric {_listed(keys)} has changed, and so does its column. {rescored}"


def describe_assumptions(before: SweepMetadata, after: SweepMetadata) -> str | None:
    """The warning that a released store gets when it first meets a plug-in's code."""

    def names(record: SweepMetadata) -> set[str]:
        return {key.rpartition("@")[0].removesuffix("/auto") for key in record.assumed_code}

    if not (new := sorted(names(after) - names(before))):
        return None
    return (
        "This sweep was begun by a release that kept no full digest of plug-ins, so it cannot "
        f"prove that stored results of {_listed(new)} come from the present code. They are "
        "taken to. If they do not, register the plug-in with a new version= and run again."
    )


def _listed(names: Iterable[str], most: int = 4) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


def prune(out: str, *, dry_run: bool) -> tuple[list[str], int]:
    """Delete the superseded chains, and the inputs that no other needs.

    Returns the chains' names and the bytes that are freed. It may be cut off at any point.
    """
    store = Store.open(out)
    with nullcontext() if dry_run else store.locked():
        names = store.superseded(store.names())
        others = store.map(store.outline, sorted({*store.names()} - {*names}))
        used = {group for group, _ in store.metadata.references.values()}
        used = used.union(*(chain.stored_inputs for chain in others if chain is not None))
        # A chain that cannot be read might need any of them.
        inputs = [] if None in others else sorted({*store.input_names()} - used)
        size = store.stored_bytes(names, inputs)
        for name in () if dry_run else names:
            store.delete_chain(name)
        for name in () if dry_run else inputs:
            store.delete_input(name)
    return names, size

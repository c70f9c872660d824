"""Verifies on its cluster that a sweep is whole, current and true to its certificates."""

from __future__ import annotations

import ast
import importlib.util
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import tvsolve
from tvsolve._pipeline_api import file_digest, model_code, operators
from tvsweep._cluster.checks import WorkerRequirements
from tvsweep._cluster.plugin_bundle import PluginBundle, packed, unpack
from tvsweep._cluster.pool import KEY_PREFIX
from tvsweep._config.plugins import UserMetric
from tvsweep._core.errors import InputError, describe_error, one_line
from tvsweep._core.measurement import operator_code
from tvsweep._core.metadata import Faults, SweepMetadata, operator_key
from tvsweep._core.plan import Plan
from tvsweep._core.regions import BAND_VALUES
from tvsweep._core.settings import check_cluster
from tvsweep._core.text import plural, printable
from tvsweep._planning.planner import plan_from_store
from tvsweep._results.checks import ChainFindings, check_chain, check_input
from tvsweep._results.health import SUPERSEDED_REMEDY, Health
from tvsweep._run.history import read_history, recorded_files, without_secrets
from tvsweep._run.runner import start_pool
from tvsweep._store import Store

_MOST_TASKS = 2000  # more chains than this are checked several to a task
_POLL_SECONDS = 0.2
_CHECK_COPIES = 60  # of an image in float32, which the arrays of a check in float64 come to
_Check = Callable[[], object]


@dataclass
class Verification:
    """The faults that were found, a line each, and remarks on what was checked."""

    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def verify(out: str, overrides: Sequence[str], plugins: Sequence[str]) -> Verification:
    """Check a sweep, and leave what was found for the next run to mend. No result is changed."""
    store = Store.open(out)
    plan = plan_from_store(store.metadata, ["cluster"], overrides, plugins)
    if driver := store.running_driver():
        raise InputError(f"A run is still writing to {out} ({driver}). Verify it afterwards.")
    with ExitStack() as stack:
        is_locked = True
        try:
            stack.enter_context(store.locked())
        except InputError:  # it is read-only, and so is checked in this process
            is_locked = False
        health, found = Health(store, store.chains()), Verification()
        spacings = {
            group: chain.metadata.geometry.spacing
            for chain in health.chains
            for group in sorted(chain.metadata.input_groups)
        }
        names = [*(chain.name for chain in health.chains), *health.unread]
        current = [m.name for m in plan.metrics if _is_current(store.metadata, m, plan)]
        checks: list[_Check] = [partial(check_input, store, *each) for each in spacings.items()]
        with packed(plan, ()) as bundle:
            checks += [partial(_check_chain, store, name, bundle, current) for name in names]
            outcomes = None
            if is_locked and checks:
                outcomes = _on_cluster(checks, store, health, plan, bundle, found, bool(overrides))
            outcomes = outcomes or _run_checks(checks)
        inputs = {name: fault for name, fault in zip(spacings, outcomes, strict=False) if fault}
        faults = _gather(health, inputs, outcomes[len(spacings) :], found)
        if is_locked:
            store.write_faults(faults)
    found.faults += _outdated(health, plan)
    return found


def _check_chain(
    store: Store, name: str, bundle: PluginBundle, metrics: Sequence[str]
) -> ChainFindings:
    functions = unpack(bundle)
    return check_chain(store, name, {metric: functions[metric] for metric in metrics})


def _run_checks(checks: Sequence[_Check]) -> list[Any]:
    with np.errstate(all="ignore"):
        return [check() for check in checks]


def _run_pickled(checks: bytes) -> list[object]:
    return _run_checks(pickle.loads(checks))


def _on_cluster(
    checks: Sequence[_Check],
    store: Store,
    health: Health,
    plan: Plan,
    bundle: PluginBundle,
    found: Verification,
    was_asked_for: bool,
) -> list[Any] | None:
    """Run the checks as Dask tasks. None if the sweep's own cluster is not to be had here."""
    sizes = (c.metadata.geometry.size for c in health.chains if not c.metadata.chunks)
    memory, size = (
        _CHECK_COPIES * 4 * max(sizes, default=BAND_VALUES),
        -(-len(checks) // _MOST_TASKS),
    )
    batches = [pickle.dumps(checks[k : k + size]) for k in range(0, len(checks), size)]
    needs = WorkerRequirements(store, bundle, len(batches), memory, "", False, __name__)
    with ExitStack() as stack:
        try:
            pool = stack.enter_context(start_pool(check_cluster(plan.cluster), needs))
        except InputError as error:
            if was_asked_for:
                raise
            found.remarks.append(f"It was checked in this process: {one_line(error, 300)}")
            return None
        while not pool.poll_workers():
            time.sleep(_POLL_SECONDS)
        keys = [f"{KEY_PREFIX}{uuid.uuid4().hex}" for _ in batches]
        futures = pool.client.map(_run_pickled, batches, key=keys)
        while waiting := sum(not future.done() for future in futures):
            pool.demand = waiting
            pool.poll_workers()
            pool.free_stranded({})
            time.sleep(_POLL_SECONDS)
        try:
            return [outcome for batch in pool.client.gather(futures) for outcome in batch]
        except Exception as error:
            raise OSError(f"A worker could not check the sweep: {describe_error(error)}") from error


def _gather(
    health: Health,
    inputs: Mapping[str, tuple[str, bool]],
    chains: Sequence[ChainFindings],
    found: Verification,
) -> Faults:
    """Put the findings into words, and return those that a run must be told of."""
    store, stored = health.store, set(health.store.names())
    groups = {chain.name: chain.metadata.input_groups for chain in health.chains}
    # Noise that differs from a new draw is right if the solves bear it out.
    vouched = {
        g
        for c in chains
        if c.counts["pictures"] and not c.bad_solves
        for g in groups.get(c.name, ())
    }
    bad = {
        name: why for name, (why, is_certain) in inputs.items() if is_certain or name not in vouched
    }
    found.faults += [f"Input {name}: {why}." for name, why in bad.items()]
    if not store.root_is_sound():
        found.faults.append(f"The attributes of {Store.RESULTS} itself are damaged.")
    solves: dict[str, list[tuple[float, float]]] = {}
    for chain in chains:
        if chain.name not in stored:
            found.faults.append(f"{chain.name}: it is missing, or was never begun.")
            continue
        found.faults += [f"{chain.name}: {fault}." for fault in chain.faults]
        if lost := sorted(groups.get(chain.name, set()) & bad.keys()):
            found.faults.append(f"{chain.name}: its rows cannot be checked without {lost[0]}.")
            continue
        found.faults += [
            f"{chain.name} at λ = {lam:.6g}: {why}." for lam, _, why in chain.bad_solves
        ]
        if chain.faults or chain.bad_solves:
            solves[chain.name] = [(lam, seconds) for lam, seconds, _ in chain.bad_solves]
    counts = sum((chain.counts for chain in chains), Counter[str]())
    found.remarks.append(
        f"Checked {plural(len(groups), 'chain')} with {plural(counts['all'], 'solve')}. From their "
        f"pictures, the metrics of {counts['pictures']:,} were computed again, and the energies of "
        f"{counts['energy']:,}."
    )
    if count := counts["unmeasured"]:
        found.remarks.append(
            f"The measurements of {plural(count, 'chain')} could not be made again, so their "
            "energies were not checked. Give any --plugin, and the libraries, that they ran with."
        )
    if count := len(health.failed) + len(health.unfinished):
        found.remarks.append(
            f"Failed or unfinished: {plural(count, 'chain')}. See `tvsweep status`."
        )
    if health.superseded:
        found.remarks.append(
            f"Not checked: {plural(len(health.superseded), 'chain')} {SUPERSEDED_REMEDY}"
        )
    return Faults(sorted(bad), solves)


def _is_current(sweep: SweepMetadata, metric: UserMetric, plan: Plan) -> bool:
    stored, digest = sweep.metrics.get(metric.name), plan.metric_digests[metric.name]
    revision = stored["revision"] if stored else None
    return digest in (revision, sweep.assumed_code.get(f"{metric.name}@{revision}"))


def _outdated(health: Health, plan: Plan) -> Iterator[str]:
    """Lines on the scores that are blank, and on what has changed since the sweep last ran."""
    store, sweep = health.store, health.store.metadata
    for chain in health.outdated:
        yield f"{chain.name}: its scores are by an earlier reference or metric."
    changed = [
        f"The metric {m.name}"
        for m in plan.metrics
        if m.name in sweep.metrics and not _is_current(sweep, m, plan)
    ]
    for key, digest in sweep.code.items():
        model, _, method = key.partition("/")
        if (
            model in tvsolve.models()
            and (code := model_code(model, method))
            and code.digest != digest
        ):
            changed.append(f"The code of {key.removesuffix('/auto')}")
    for name in operators():
        if sweep.code.get(operator_key(name)) not in (None, operator_code(name)):
            changed.append(f"The code of {operator_key(name)}")
    history = read_history(store)
    for path, file in recorded_files(history).items():
        with suppress(OSError):  # one that has moved, or is on another machine, cannot be judged
            changed += [path] if file_digest(path) != file["sha256"] else []
    plugins = {plugin["path"]: plugin for record in history for plugin in record.get("plugins", ())}
    for path, plugin in plugins.items():
        if Path(path).name not in {given.name for given in plan.plugins}:
            for name in plugin["files"]:
                copy, file = store.read_file(f"{plugin['copy']}/{name}"), Path(path).parent / name
                changed += [str(file)] if copy and _is_edited(file, copy) else []
    yield from (f"{printable(what)} has changed since the sweep last ran." for what in changed)


def _is_edited(file: Path, copy: bytes) -> bool:
    """Whether a plug-in's file and its stored copy differ in more than comments."""
    try:
        text = without_secrets(importlib.util.decode_source(file.read_bytes()))
        return ast.dump(ast.parse(text)) != ast.dump(ast.parse(copy))
    except OSError:
        return False
    except (SyntaxError, ValueError):
        return True

"""The record of each command that built a sweep, with copies of its plug-ins.

It is kept as plain text in the sweep's folder. Nothing in it is ever run, and it holds no secret.
"""

from __future__ import annotations

import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType, ModuleType

from tvsolve._pipeline_api import file_digest
from tvsweep._config.plugins import Plugin
from tvsweep._core.digests import fingerprint
from tvsweep._core.metadata import SHOWN_DIGITS, code_key
from tvsweep._core.plan import Plan
from tvsweep._core.text import printable
from tvsweep._core.values import Keywords
from tvsweep._store import Store

_PACKAGES = ("tvsweep", "numpy", "scipy", "numba", "dask", "distributed", "zarr", "hydra-core")
_GIT_SECONDS = 10
_MOST_CHANGED_FILES = 200
_SECRET_NAME = r"\w*(?:secret|passw(?:or)?d|token|api_?key|access_?key|credential)s?(?:_\w+)?"
_ASSIGNED_SECRET = re.compile(
    rf"""(\b{_SECRET_NAME}["']?\]?\s*(?::\s*str\s*)?[=:]\s*[rb]?(["']))[^"'\n]+(?=\2)""",
    re.IGNORECASE,
)
_URL_SECRET = re.compile(r"(?<=://)[^/@\s]+(?=@)")
_SHORTEST_SECRET = 8  # a shorter value of the environment may well be an ordinary word
_HIDDEN = "***"


def without_secrets(text: str) -> str:
    """Hide logins in URLs, text assigned to a secret's name, and the environment's secrets."""
    text = _ASSIGNED_SECRET.sub(rf"\1{_HIDDEN}", _URL_SECRET.sub(_HIDDEN, text))
    for name, value in os.environ.items():
        is_secret = (
            re.fullmatch(_SECRET_NAME, name, re.IGNORECASE) and len(value) >= _SHORTEST_SECRET
        )
        if is_secret and not os.path.exists(value):  # noqa: PTH110  (Path's raises for a long text)
            text = text.replace(value, _HIDDEN)
    return text


@cache
def package_versions() -> dict[str, str]:
    versions = {name: metadata.version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), **versions}


def record_run(store: Store, plan: Plan) -> str | None:
    """Record a run, and return the commit of the working folder, if it is in a repository."""
    plugins = [_copy_plugin(store, plugin) for plugin in plan.plugins]
    trees = [
        _working_tree(f)
        for f in dict.fromkeys([Path.cwd(), *(Path(p.path).parent for p in plan.plugins)])
    ]
    record = {
        "command": plan.command,
        "config": without_secrets(plan.config_yaml),
        "files": _describe_files(store, plan),
        "plugins": plugins,
        "code": {code_key(c.model, c.method): c.code for c in plan.known_chains if c.code},
        "metrics": dict(plan.metric_digests),
        "working_trees": list({tree["folder"]: tree for tree in trees if tree}.values()),
    }
    record_command(store, record, _imported_packages(plan))
    return str(trees[0]["commit"]) if trees[0] else None


def record_command(store: Store, record: Keywords, packages: Iterable[str] = ()) -> None:
    """Add a command to the history, unless it only repeats the last one."""
    versions = package_versions() | {name: metadata.version(name) for name in sorted(packages)}
    record = record | {"versions": versions, "platform": platform.platform()}
    digest, earlier = fingerprint(record)[:SHOWN_DIGITS], _record_names(store)
    if not earlier or not earlier[-1].endswith(f"-{digest}.json"):
        stamped = {"time": datetime.now(UTC).isoformat(timespec="seconds"), **record}
        name = f"{Store.HISTORY}/{len(earlier) + 1:05}-{digest}.json"
        store.write_file(name, json.dumps(stamped, indent=1).encode())


def read_history(store: Store, last: int = 0) -> list[Keywords]:
    """The commands, or the `last` few, in order. A record that cannot be read is left out."""
    records = []
    for name in _record_names(store)[-last:]:
        with suppress(ValueError):
            records.append(json.loads(store.read_file(f"{Store.HISTORY}/{name}") or b""))
    return records


def recorded_files(history: Iterable[Keywords]) -> dict[str, Keywords]:
    """The latest size, time and digest of each file that was read, by its path."""
    return {path: file for record in history for path, file in record.get("files", {}).items()}


def _describe_files(store: Store, plan: Plan) -> dict[str, Keywords]:
    """Describe the files that a plan reads. One that is as the last run found it is not hashed."""
    images = {id(chain.image): chain.image.provenance for chain in plan.known_chains}.values()
    paths = {
        path for image in images for path in (image.get("source"), image.get("reference")) if path
    }
    paths |= {path for chain in plan.known_chains for path, _ in chain.files.values()}
    known, files = recorded_files(read_history(store, last=1)), {}
    for path in sorted(paths):
        if os.path.isfile(path) and Path(path).is_absolute():  # noqa: PTH113
            stamp = {"size": (status := Path(path).stat()).st_size, "mtime_ns": status.st_mtime_ns}
            is_same = stamp.items() <= known.get(path, {}).items()
            files[path] = stamp | {
                "sha256": known[path]["sha256"] if is_same else file_digest(path)
            }
    return files | {path: {"sha256": digest} for path, digest in plan.depends.items()}


def _record_names(store: Store) -> list[str]:
    return [name for name in store.file_names(Store.HISTORY) if name.endswith(".json")]


def _copy_plugin(store: Store, plugin: Plugin) -> Keywords:
    """Keep a plug-in and its helpers in a folder that is named by their content."""
    folder = Path(plugin.path).parent
    texts = {Path(f.path).relative_to(folder).as_posix(): f.text for f in plugin.helpers.values()}
    texts = {
        name: without_secrets(text) for name, text in (texts | {plugin.name: plugin.source}).items()
    }
    place = f"{Store.HISTORY}/plugins/{fingerprint(texts)[:SHOWN_DIGITS]}"
    for name, text in texts.items():
        # The text is UTF-8 now, whatever its first lines declared.
        data = re.sub(r"\A((?:.*\n)?#.*coding[:=]\s*)[-\w.]+", r"\1utf-8", text).encode()
        if store.read_file(f"{place}/{name}") != data:
            store.write_file(f"{place}/{name}", data)
    return {"path": printable(plugin.path), "copy": place, "files": sorted(texts)}


def _imported_packages(plan: Plan) -> set[str]:
    """The installed distributions whose names the user's own modules hold."""
    modules = [sys.modules[name] for name in plan.own_modules if name in sys.modules]
    values = [value for module in modules for value in list(vars(module).values())]
    names = {v.__name__ if isinstance(v, ModuleType) else type(v).__module__ for v in values}
    names |= {v.__module__ for v in values if isinstance(v, type | FunctionType)}
    tops = {str(name).partition(".")[0] for name in names} - {*sys.stdlib_module_names, *_PACKAGES}
    tops -= {"tvsolve", *plan.own_modules}
    return {name for top in tops for name in _distributions().get(top, ())}


_distributions = cache(metadata.packages_distributions)


def _working_tree(folder: Path) -> Keywords | None:
    """The commit and the changed files of the repository that holds a folder, if there is one."""
    if not any((place / ".git").exists() for place in (folder, *folder.parents)):
        return None

    def git(*words: str) -> str:
        command = ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", "-C", str(folder)]
        done = subprocess.run(
            [*command, *words], capture_output=True, timeout=_GIT_SECONDS, check=True
        )
        return done.stdout.decode(errors="replace")

    try:
        root, commit = git("rev-parse", "--show-toplevel", "HEAD").splitlines()
        changed = git("status", "--porcelain", "--untracked-files=no").splitlines()
    except (OSError, subprocess.SubprocessError, ValueError):
        return None
    return {
        "folder": root,
        "commit": commit,
        "dirty": bool(changed),
        "changed": changed[:_MOST_CHANGED_FILES],
    }

"""The modules beside a plug-in that it imports.

They are read once, with the plug-in, and imported from that text. So the driver, its workers and
the store's copy all have the same code, whatever becomes of the files or of Python's caches.
"""

from __future__ import annotations

import ast
import importlib.abc
import importlib.util
import linecache
import sys
from collections.abc import Iterator, Mapping
from importlib.machinery import ModuleSpec, PathFinder
from itertools import accumulate
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from tvsweep._core.errors import InputError, one_line


class SourceFile(NamedTuple):
    """The text of a Python file. Its path only names it, and need not exist on this machine."""

    path: str
    text: str

    def run(self, module: ModuleType) -> None:
        # Tracebacks and digests then read the text that ran.
        linecache.cache[self.path] = (len(self.text), None, self.text.splitlines(True), self.path)
        exec(compile(self.text, self.path, "exec", dont_inherit=True), vars(module))


class _HelperImporter(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports the helpers of the latest plug-ins from their texts."""

    def __init__(self) -> None:
        self.files: dict[str, SourceFile] = {}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if (file := self.files.get(name)) is None:
            return None
        folders = [str(Path(file.path).parent)] if file.path.endswith("__init__.py") else None
        return importlib.util.spec_from_file_location(
            name, file.path, loader=self, submodule_search_locations=folders
        )

    def exec_module(self, module: ModuleType) -> None:
        self.files[module.__name__].run(module)


_importer = _HelperImporter()


def serve_helpers(helpers: Mapping[str, SourceFile]) -> None:
    """Have the next import of each of these modules run its text afresh."""
    if not helpers:
        return
    for name in (*_importer.files, *helpers):
        sys.modules.pop(name, None)
    _importer.files = dict(helpers)
    if _importer not in sys.meta_path:
        sys.meta_path.insert(0, _importer)


def find_helpers(plugin: SourceFile) -> dict[str, SourceFile]:
    """Read the modules and packages beside a plug-in that it imports, directly or not."""
    folder, found, waiting = Path(plugin.path).parent, dict[str, SourceFile](), [(plugin, "")]
    while waiting:
        for name in _imported_names(*waiting.pop()):
            if name not in found and (file := _read_beside(folder, name)):
                found[name] = file
                is_package = file.path.endswith("__init__.py")
                waiting.append((file, name if is_package else name.rpartition(".")[0]))
    return found


def _imported_names(file: SourceFile, package: str) -> Iterator[str]:
    """The names that may be those of modules which a file imports, each after its parents."""
    try:
        tree = ast.parse(file.text)
    except (SyntaxError, ValueError):  # running it says where
        return
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom) and node.level <= len(package.split(".")):
            above = package.rsplit(".", node.level - 1)[0] if node.level else ""
            base = ".".join(filter(None, [above, node.module]))
            names = [f"{base}.{alias.name}" for alias in node.names if base]
        for name in names:
            yield from accumulate(name.split("."), "{}.{}".format)


def _read_beside(folder: Path, name: str) -> SourceFile | None:
    """A module in the folder, unless Python or an installed package has its name."""
    top, stem = name.partition(".")[0], folder.joinpath(*name.split("."))
    if top in sys.stdlib_module_names or top.startswith(("tvsolve", "tvsweep")):
        return None
    path = next((p for p in (stem / "__init__.py", stem.with_suffix(".py")) if p.is_file()), None)
    if path is None and not (stem.is_dir() and any(stem.rglob("*.py"))):
        return None
    elsewhere = PathFinder.find_spec(top)
    if (
        elsewhere
        and elsewhere.origin
        and folder not in Path(elsewhere.origin).resolve().parents[:2]
    ):
        return None
    try:
        text = importlib.util.decode_source(path.read_bytes()) if path else ""
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"Cannot read the plug-in's helper {path}: {one_line(error)}") from None
    return SourceFile(str(path or stem / "__init__.py"), text)

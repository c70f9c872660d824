"""Digests of a user's code, and of all that it reads, by which its results are told apart.

A digest follows references from a function or a class: globals, captured values, defaults, base
classes, attributes and imports. It goes through the user's own modules, and stops at libraries.
"""

from __future__ import annotations

import ast
import copy
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib.util
import inspect
import os
import site
import sys
import sysconfig
import time
import traceback
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from tvsolve._revision import code_objects, syntax_tree

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic)
_OUR_PACKAGES = ("tvsolve", "tvsweep", "tvpapers")
_MUTATORS = frozenset(("append", "extend", "insert", "add", "update", "setdefault", "pop", "clear"))
_DYNAMIC_LOOKUPS = frozenset(("getattr", "globals", "vars", "eval", "exec", "__dict__"))
# A file that is younger than this may change again within its file system's tick.
_SETTLED_SECONDS = 2.0

# The first digest of each counter or cache that the code itself changes, with the object that
# keeps its key unique. Its later values come from running the code, and are no edit of it.
_first_values: dict[tuple[int, str], tuple[object, str]] = {}


class Declared(NamedTuple):
    """The `version` and the files that a plug-in says its results depend on."""

    version: str | None = None
    paths: tuple[str, ...] = ()

    @classmethod
    def of(cls, version: object, depends: Paths) -> Declared:
        """Find each file beside the caller's own, and in the working folder. Both count."""
        frames = (frame.f_globals for frame, _ in traceback.walk_stack(inspect.currentframe()))
        caller = next((g for g in frames if _package(g.get("__name__")) not in _OUR_PACKAGES), {})
        folders = [Path(caller.get("__file__") or "x").absolute().parent, Path.cwd()]
        paths: list[str] = []
        for item in [depends] if isinstance(depends, str | os.PathLike) else depends:
            if not isinstance(item, str | os.PathLike):
                raise ValueError(f"depends takes the paths of files or folders, not {item!r}")
            places = [folder / Path(item).expanduser() for folder in folders]
            if not (found := [str(place) for place in places if place.exists()]):
                raise ValueError(f"depends names {item}, which does not exist: correct the path")
            paths += found
        return cls(None if version is None else str(version), tuple(dict.fromkeys(paths)))


class CodeDigest(NamedTuple):
    """A digest of some code, with what went into it."""

    digest: str
    files: dict[str, str]  # the digest of each declared file, by its path
    modules: frozenset[str]  # the user's own modules that the code reaches


def code_digest(
    roots: Sequence[object],
    declared: Iterable[Declared] = (),
    *,
    packages: Collection[str] = (),
    ignored: Collection[str] = (),
) -> CodeDigest:
    """Digest functions and classes. Comments, docstrings, layout and folders do not count.

    Installed `packages` count as the user's own. The roots' `ignored` attributes do not count.
    """
    declared = list(declared)
    files = {path: file_digest(path) for each in declared for path in each.paths}
    statements = [(d.version, [*dict.fromkeys(files[path] for path in d.paths)]) for d in declared]
    walker = _ReferenceWalker(roots, packages, ignored)
    digest = walker.digest([*roots, [each for each in statements if each != (None, [])]])
    return CodeDigest(digest[:16], files, frozenset(walker.modules))


def file_digest(path: str | os.PathLike[str]) -> str:
    """A digest of a file's bytes, or of the names and bytes of all the files in a folder."""
    path = Path(path)
    if path.is_dir():
        files = sorted(p for p in path.rglob("*") if p.is_file() and "__pycache__" not in p.parts)
        return _hash(f"{p.relative_to(path).as_posix()} {file_digest(p)}" for p in files)
    status = path.stat()
    is_settled = time.time() - max(status.st_mtime, status.st_ctime) > _SETTLED_SECONDS
    stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
    return (_read_digest if is_settled else _read_digest.__wrapped__)(path, stamp)


@functools.lru_cache(4096)
def _read_digest(path: Path, stamp: object) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hash(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="backslashreplace")).hexdigest()


def _package(module: object) -> str:
    return str(module).partition(".")[0]


@functools.cache
def _is_library(file: str) -> bool:
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    path = Path(file).resolve()
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return is_installed or any(path.is_relative_to(Path(folder).resolve()) for folder in folders)


class _ReferenceWalker:
    """Digests a value from the digests of its parts."""

    def __init__(
        self, roots: Sequence[object], packages: Collection[str], ignored: Collection[str]
    ) -> None:
        self.modules: set[str] = set()
        self._packages, self._ignored = packages, ignored
        self._root_classes = [base for r in roots if isinstance(r, type) for base in r.__mro__]
        self._root_modules = {root.__module__ for root in roots if isinstance(root, type)}
        self._folder = "\0"  # of the function in hand, which its paths are taken relative to
        self._known: dict[int, tuple[object, str]] = {}

    def digest(self, value: object) -> str:
        if isinstance(value, _PLAIN) and not isinstance(value, enum.Enum):
            plain = value.item() if isinstance(value, np.generic) else value
            return repr(plain.replace(self._folder, "") if isinstance(plain, str) else plain)
        if known := _first_values.get((id(value), "")) or self._known.get(id(value)):
            return known[1]
        self._known[id(value)] = value, "itself"  # for a value that refers to itself
        folder = self._folder
        self._known[id(value)] = value, _hash([self.digest(part) for part in self._parts(value)])
        self._folder = folder
        return self._known[id(value)][1]

    def _is_own(self, module: object) -> bool:
        """Whether a module is the user's: not ours, not Python's, and not an installed library."""
        package, loaded = _package(module), sys.modules.get(str(module))
        if package in _OUR_PACKAGES or package in sys.stdlib_module_names:
            return False
        places = [getattr(loaded, "__file__", None), *getattr(loaded, "__path__", ())]
        if module not in self._root_modules and package not in self._packages:
            if any(_is_library(place) for place in places if isinstance(place, str)):
                return False
            if not any(places) and package != module:  # made by a library, as torch.ops is
                return self._is_own(package)
        self.modules.add(str(module))
        return True

    def _parts(self, value: Any) -> list[object]:
        kind = type(value)
        if kind in (tuple, list):
            return [kind.__name__, *value]
        if isinstance(value, set | frozenset):
            return [*sorted(map(self.digest, value))]
        if kind is dict:
            return ["dict", *value.items()]
        if isinstance(value, os.PathLike):
            return [os.fspath(value)]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, ModuleType):
            return self._module_parts(value, None)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property | functools.partialmethod):
            return [value.func, getattr(value, "args", ()), getattr(value, "keywords", {})]
        if (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
            return [wrapped if callable(wrapped) else value.__wrapped__]
        return self._object_parts(value)

    def _object_parts(self, value: Any) -> list[object]:
        """The values of an array of any library, or else the state that pickling would save."""
        if hasattr(type(value), "__array__") or hasattr(type(value), "__cuda_array_interface__"):
            with suppress(Exception):
                host = value.detach().cpu() if hasattr(value, "detach") else value
                array = np.asarray(
                    host.get() if _package(type(host).__module__) == "cupy" else host
                )
                if array.dtype.hasobject:
                    return [array.shape, array.tolist()]
                return [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # a lock or an open file, say
            own = isinstance(value, Mapping) and dict(value)
            return [
                type(value),
                getattr(value, "__name__", None),
                own or getattr(value, "__dict__", None),
            ]
        if isinstance(reduced, str):
            return [reduced]
        return [type(value), *reduced[1:3], *(list(items or ()) for items in reduced[3:5])]

    def _module_parts(self, module: ModuleType, names: Collection[str] | None) -> list[object]:
        """Those of a module's attributes that have these names, or with None all."""
        if not self._is_own(module.__name__):
            return [module.__name__]
        return [
            (name, self._module_parts(value, names))
            if getattr(value, "__name__", None) == f"{module.__name__}.{name}"
            else (name, value)
            for name, value in sorted(vars(module).items())
            if (not name.startswith("__") if names is None else name in names)
        ]

    def _class_parts(self, kind: type) -> list[object]:
        if not self._is_own(kind.__module__):
            return [_package(kind.__module__), kind.__qualname__]
        ignored = self._ignored if kind in self._root_classes else ()
        attributes = [
            (name, value)
            for name, value in sorted(vars(kind).items())
            if name not in ignored and name != "_abc_impl"
            if not name.startswith("__") or self._is_written_by_user(value)
        ]
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        factories = [(f.name, callable(f.default_factory) and f.default_factory) for f in fields]
        return [kind.__bases__, attributes, factories]

    def _is_written_by_user(self, method: object) -> bool:
        """Whether a special method was not generated, as a dataclass's are."""
        code = getattr(inspect.unwrap(method) if callable(method) else None, "__code__", None)
        is_written = code is not None and "__create_fn__" not in code.co_qualname
        return is_written and self._is_own(method.__module__)

    def _function_parts(self, function: FunctionType) -> list[object]:
        code, namespace = function.__code__, function.__globals__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        captured = {}
        for name, cell in cells.items():
            with suppress(ValueError):  # a variable that has no value yet
                captured[name] = cell.cell_contents
        if not self._is_own(namespace.get("__name__")):
            # A library's decorator may hold the user's function, or the user's numbers.
            kept = [
                v for v in captured.values() if callable(v) or isinstance(v, _PLAIN | np.ndarray)
            ]
            return [_package(function.__module__), function.__qualname__, kept]
        if file := namespace.get("__file__"):
            self._folder = str(Path(file).absolute().parent)
        steps = [step for each in code_objects(code) for step in dis.get_instructions(each)]
        names = {name for each in code_objects(code) for name in each.co_names}
        attributes = None if names & _DYNAMIC_LOOKUPS else names
        read = {s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        read |= {name for name in namespace if "globals" in names and not name.startswith("__")}
        values = {name: namespace[name] for name in sorted(read & namespace.keys())} | captured
        values |= {
            s.argval: self._imported(s.argval, namespace)
            for s in steps
            if s.opname == "IMPORT_NAME"
        }
        tree = syntax_tree(function)
        rebound = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        mutated = _mutated_names(tree) if tree else set()

        def digest(name: str, value: object) -> str:
            if isinstance(value, ModuleType):
                return self.digest(self._module_parts(value, attributes))
            holder = cells.get(name, namespace)
            key = (id(holder), name) if name in rebound else (id(value), "")
            if name in rebound or (name in mutated and isinstance(value, list | dict | set)):
                if key not in _first_values:
                    _first_values[key] = (holder, value), self.digest(value)
                return _first_values[key][1]
            return _first_values.get((id(holder), name), (None, ""))[1] or self.digest(value)

        used = [(name, digest(name, value)) for name, value in values.items()]
        source = _without_docstrings(tree) if tree else code
        return [source, function.__defaults__, function.__kwdefaults__, used, vars(function)]

    def _imported(self, name: str, namespace: Mapping[str, Any]) -> ModuleType | None:
        """The user's module that a function imports when it runs. No library is imported."""
        for module in filter(
            None, (name, f"{namespace.get('__package__') or ''}.{name}".strip("."))
        ):
            with suppress(ImportError, ValueError):
                spec = importlib.util.find_spec(package := _package(module))
                places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
                is_foreign = package in (*_OUR_PACKAGES, *sys.stdlib_module_names)
                if not is_foreign and any(
                    place and (package in self._packages or not _is_library(place))
                    for place in places
                ):
                    return importlib.import_module(module)
        return None


def _mutated_names(tree: ast.AST) -> set[str]:
    """The variables whose items a function assigns, or to which it adds."""
    return {
        node.value.id
        for node in ast.walk(tree)
        if (isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load))
        or (isinstance(node, ast.Attribute) and node.attr in _MUTATORS)
        if isinstance(node.value, ast.Name)
    }


def _without_docstrings(tree: ast.AST) -> str:
    for node in ast.walk(tree := copy.deepcopy(tree)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return ast.unparse(tree)

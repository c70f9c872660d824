"""The digest of one function that released stores hold, and so must never change.

`_code_digest` covers more, and is what tells results apart today.
"""

from __future__ import annotations

import ast
import functools
import hashlib
import inspect
import linecache
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic)


def revision(function: Callable[..., Any]) -> str:
    """A digest of a function's source, the same in every process.

    It covers defaults, captured values, and the constants and helpers of the function's own module
    that it uses. Comments, layout and the file's name do not count, nor do other packages.
    """
    inner = function.func if isinstance(function, functools.partial) else function
    parts = _Describer(getattr(inner, "__module__", None)).describe(function)
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).hexdigest()[:16]


class _Describer:
    def __init__(self, module: str | None) -> None:
        self._module = module
        self._open: set[int] = set()  # what is being described, since a function may call itself

    def describe(self, value: Any) -> Iterator[str]:
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, set | frozenset):
            yield from sorted("\0".join(self.describe(item)) for item in value)
        elif id(value) not in self._open:
            self._open.add(id(value))
            for part in self._parts(value):
                yield from self.describe(part)
            self._open.remove(id(value))

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, tuple | list):
            return [len(value), *value]
        if isinstance(value, dict):
            return [len(value), *value.items()]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, ModuleType):
            return [value.__name__]
        is_own = getattr(value, "__module__", None) == self._module
        if isinstance(value, FunctionType) and (is_own or value.__closure__):
            return _function_parts(value, with_globals=is_own)
        if isinstance(value, type) and is_own:
            return [item for item in vars(value).items() if not item[0].startswith("__")] + [
                item for item in vars(value).values() if isinstance(item, FunctionType)
            ]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if hasattr(value, "__qualname__") or isinstance(value, np.ufunc):
            return [value.__name__]
        return [type(value), getattr(value, "__dict__", None) if is_own else None]


def _function_parts(function: FunctionType, *, with_globals: bool) -> list[Any]:
    captured = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            captured.append(cell.cell_contents)
    names = _names(function.__code__) & set(function.__globals__) if with_globals else set()
    used = {name: function.__globals__[name] for name in sorted(names)}
    defaults = function.__defaults__, function.__kwdefaults__
    return [_source(function) or function.__code__, defaults, captured, used]


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _source(function: FunctionType) -> str | None:
    node = syntax_tree(function)
    return None if node is None else ast.unparse(node)


def syntax_tree(function: FunctionType) -> ast.FunctionDef | ast.Lambda | None:
    """A function's source, which unlike bytecode outlasts a change of Python. None if in doubt."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    try:
        module, compiled = _parsed("".join(linecache.getlines(code.co_filename)), code.co_filename)
    except (SyntaxError, ValueError):
        return None
    # The file may have been edited since it was imported.
    if not any(_same(code, other) for other in code_objects(compiled)):
        return None
    found = [
        node
        for node in ast.walk(module)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and getattr(node, "name", "<lambda>") == code.co_name
        and min(n.lineno for n in (node, *getattr(node, "decorator_list", ())))
        == code.co_firstlineno
    ]
    return found[0] if len(found) == 1 else None


@functools.lru_cache(32)
def _parsed(text: str, file: str) -> tuple[ast.Module, CodeType]:
    module = ast.parse(text)
    return module, compile(module, file, "exec", dont_inherit=True)


def code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


def _same(one: CodeType, other: CodeType) -> bool:
    """Whatever flags they were compiled with, bar those that say how arguments are taken."""
    if (one.co_flags ^ other.co_flags) & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
        return False
    return one.replace(co_flags=other.co_flags) == other

"""Copies a solver in the middle of a solve, so that the copy can take steps of its own."""

from __future__ import annotations

import copy
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np

from tvsolve._arrays import is_array, namespace
from tvsolve._engine.state import BINDINGS, State
from tvsolve._engine.workspace import Workspace
from tvsolve._problem import Problem
from tvsolve._solver import Solver

T = TypeVar("T")

_UNCHANGING = (type(None), int, float, str, np.generic, type, ModuleType, Problem, Workspace)


def forked(value: T, solver: Solver) -> T:
    """A deep copy of a solver, or of what belongs to it, that shares its model and its problem.

    `copy.deepcopy` would not do. It shares closures, through which a copy would move the original,
    and it fails on compiled code and on factorisations.
    """
    problem = solver.problem
    shared = [solver.model, *vars(solver.model).values()]
    shared += [*vars(problem).values(), *problem._memo.values()]
    return _Copier({id(each): each for each in shared}).copied(value)


class _Copier:
    def __init__(self, memo: dict[int, Any]) -> None:
        self.memo = memo

    def copied(self, value: Any) -> Any:
        if isinstance(value, _UNCHANGING):
            return value
        if id(value) not in self.memo:
            self.memo[id(value)] = self._new(value)
        return self.memo[id(value)]

    def _new(self, value: Any) -> Any:
        if is_array(value):
            return namespace(value).asarray(value, copy=True)
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self.copied, value))
        if isinstance(value, list):
            return list(map(self.copied, value))
        if type(value) is dict:
            return {key: self.copied(each) for key, each in value.items()}
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self.copied(value.__self__))
        if isinstance(value, partial):
            function, args, keywords = map(self.copied, (value.func, value.args, value.keywords))
            return partial(function, *args, **keywords)
        if isinstance(value, FunctionType):
            return self._function(value) if value.__closure__ else value
        if isinstance(value, State):
            return self._state(value)
        try:
            twin = copy.copy(value) if hasattr(value, "__dict__") else copy.deepcopy(value)
        except (TypeError, ValueError):  # it wraps something outside Python
            return value
        if twin is not value and hasattr(value, "__dict__"):
            self.memo[id(value)] = twin
            vars(twin).update({name: self.copied(each) for name, each in vars(value).items()})
        return twin

    def _state(self, state: State) -> State:
        """Copy only the arrays. Compiled code is bound to them, and is chosen by the rest."""
        twin = copy.copy(state)
        vars(twin).pop(BINDINGS, None)
        vars(twin).update({name: self.copied(x) for name, x in vars(twin).items() if is_array(x)})
        return twin

    def _function(self, function: FunctionType) -> FunctionType:
        cells = function.__closure__ or ()
        new = {id(cell): cell for cell in cells if id(cell) not in self.memo}
        self.memo.update({key: CellType() for key in new})
        closure = tuple(self.memo[id(cell)] for cell in cells)
        twin = FunctionType(function.__code__, function.__globals__, closure=closure)
        twin.__defaults__, twin.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
        self.memo[id(function)] = twin
        for key, cell in new.items():
            with suppress(ValueError):  # a variable that has no value yet
                self.memo[key].cell_contents = self.copied(cell.cell_contents)
        return twin

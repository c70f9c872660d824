"""`Solver` is generic for a type checker, and an ordinary base class for a plug-in."""

import dataclasses
import subprocess
import sys
from abc import ABC
from pathlib import Path
from typing import Generic, TypeVar

import pytest

import tvsolve
from tvsolve.plugin import PointwiseModel, Solver, State

T = TypeVar("T")
# The solvers that `algorithm` returns, beyond those in `methods`.
UNLISTED = {
    "rof": ["accelerated.AcceleratedPDHG", "deblur.DeblurAdmm"],
    "huber": ["deblur.DeblurAdmm"],
    "poisson": ["deblur.DeblurAdmm"],
    "tgv": ["second_order.TgvDeblur"],
    "a2bc": ["flat_residual.FlatResidual"],
    "dual_norm": ["flux_deblur.DeblurFlux"],
}
PLUG_IN = """
from typing import assert_type
from tvsolve.plugin import PointwiseModel, Solver, State

class Dual(State):
    step: float

def follow(solver: Solver[PointwiseModel, Dual]) -> None:
    assert_type(solver.model, PointwiseModel)
    assert_type(solver.state.step, float)
"""


class GenericMixin(Generic[T], ABC):
    pass


class SlottedMixin:
    __slots__ = ("count",)


@pytest.mark.parametrize("solver", [Solver, Solver[PointwiseModel, State]])
def test_a_solver_takes_any_mixin_on_either_side(solver):
    for mixin in (Generic[T], GenericMixin, GenericMixin[int], SlottedMixin):
        for first, second in ((mixin, solver), (solver, mixin)):

            @dataclasses.dataclass(slots=True)
            class Mixed(first, second):
                momentum: float = 0.0

            assert Mixed.__abstractmethods__ == {"prepare", "advance"}


@pytest.mark.slow
def test_each_model_has_what_its_solvers_use(tmp_path):
    lines = [PLUG_IN]
    for name, info in tvsolve.models().items():
        model, *solvers = (
            f"{each.__module__}.{each.__name__}"
            for each in (info._model, *info._model.methods.values())
        )
        if not model.startswith("tvsolve._models"):
            continue
        solvers += [f"tvsolve._methods.{each}" for each in UNLISTED.get(name, ())]
        lines += [f"import {each.rpartition('.')[0]}" for each in (model, *solvers)]
        for k, solver in enumerate(solvers):
            lines.append(f"def {name}_{k}(s: {solver}, m: {model}) -> None: s.model = m")
    (tmp_path / "pairs.py").write_text("\n".join(lines))
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "solvers", tmp_path / "pairs.py", "--cache-dir", tmp_path],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout

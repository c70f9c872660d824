"""Writes a traced program as CUDA C, with a thread for each pixel.

Arrays are contiguous, and successive threads take successive pixels, so that loads coalesce
whatever the image's shape.
"""

from __future__ import annotations

from collections.abc import Iterator

from tvsolve._engine.trace import AXIS_NAMES, Pass, Program, Shift

THREADS = 256  # in a block; `block_wide` needs a power of two
C_TYPES = {"float32": "float", "float64": "double"}

# Every kernel starts with this. It includes no header, so that NVRTC needs no toolkit.
PRELUDE = f"""
#define THREADS {THREADS}
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 1)
// Most threads go round once, so unrolling would only take registers.
#define EACH(i, count) _Pragma("unroll 1") \\
  for (Index i = (Index)blockIdx.x * THREADS + threadIdx.x; i < (count); \\
       i += (Index)gridDim.x * THREADS)
#define LOWEST (-1.7976931348623157e308)
typedef long long Index;
extern __shared__ double shared[];

__device__ inline double total(double a, double b) {{ return a + b; }}
__device__ inline double largest(double a, double b) {{ return a < b ? b : a; }}

// Every thread gets the block's result. The tree is fixed, and so is the rounding.
template <double combine(double, double)> __device__ double block_wide(double value) {{
  __syncthreads();
  shared[threadIdx.x] = value;
  for (unsigned half = THREADS / 2; half > 0; half /= 2) {{
    __syncthreads();
    if (threadIdx.x < half)
      shared[threadIdx.x] = combine(shared[threadIdx.x], shared[threadIdx.x + half]);
  }}
  __syncthreads();
  return shared[0];
}}
"""

# As in `Lanes`, a NaN in the first operand of maximum or minimum is kept.
_FORMULAS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "less": "{0} < {1}",
    "where": "{0} ? {1} : {2}",
    "maximum": "{0} < {1} ? {1} : {0}",
    "minimum": "{1} < {0} ? {1} : {0}",
    "abs": "fabs({0})",
    **{name: f"{name}({{0}})" for name in ("sqrt", "rsqrt", "exp", "log")},
}
_NEUTRAL = {"total": "0", "largest": "LOWEST"}


class _Stage:
    """The CUDA C of one stage at pixel `i`: its loads and arithmetic, and then its stores.

    Where the CPU takes a "left" node from the next lane, this computes its operand again, one
    column `back`.
    """

    def __init__(self, program: Program, stage: Pass, first_result: int) -> None:
        self.program, self.axes = program, AXIS_NAMES[program.ndim]
        self.stores = stage.stores.keys()
        self.neighbours: set[int] = set()  # the planes that it reads at other pixels
        self.lines: list[str] = []
        self._written: set[str] = set()
        for node in program.needed(stage):  # in this order, the recursion stays shallow
            self._value(node, 0)
        self.lines += [
            f"{self._element(plane, 'i')} = v{node}_0;" for plane, node in stage.stores.items()
        ]
        for k, each in enumerate(stage.reductions, first_result):
            self.lines.append(f"r{k} = {each.kind}(r{k}, v{each.node}_0);")
        if self.neighbours & self.stores:
            raise TypeError("on a GPU, a stage cannot overwrite an array whose neighbours it reads")

    def must_follow(self, other: _Stage) -> bool:
        """Whether this stage needs a grid-wide barrier after the other."""
        return bool(self.neighbours & other.stores or other.neighbours & self.stores)

    def _element(self, plane: int, index: str) -> str:
        name = self.program.planes[plane][0]
        array, layout = list(self.program.arrays).index(name), self.program.arrays[name]
        offset = plane - int(self.program.planes_of(name, layout).flat[0])
        return f"a{array}[0]" if layout.uniform else f"a{array}[{offset} * span0 + {index}]"

    def _has_neighbour(self, axis: int, side: int, back: int) -> str:
        place, stride = f"place{axis}", _stride(axis, self.program.ndim)
        if back and self.axes[axis] == "column":
            place = f"(place{axis} < {back} ? 0 : place{axis} - {back})"
        return f"{place} >= {stride}" if side < 0 else f"{place} + {stride} < span{axis}"

    def _load(self, plane: int, shift: Shift, back: int) -> str:
        """The expression that loads a plane, with indices clamped to the image."""
        index, column = "i", f"place{self.program.ndim - 1}"
        if back:
            index += f" - ({column} < {back} ? {column} : {back})"
        if shift:
            axis, side = self.axes.index(shift[0]), shift[1]
            there = self._has_neighbour(axis, side, back)
            index += f" + ({there} ? {side} * {_stride(axis, self.program.ndim)} : 0)"
        if shift or back:
            self.neighbours.add(plane)
        return f"(Real){self._element(plane, index)}"

    def _formula(self, node: int, back: int) -> str:
        name, *operands = self.program.nodes[node]
        if name == "constant":
            return f"(Real){operands[0]!r}"
        if name == "scalar":
            return f"s{operands[0]}"
        if name == "load":
            return self._load(operands[0], operands[1], back)
        if name == "left":
            inside = self._has_neighbour(self.program.ndim - 1, -1, back)
            return f"{inside} ? {self._value(operands[0], back + 1)} : 0"
        values = [self._value(operand, back) for operand in operands]
        if name.startswith("not_"):
            _, end, axis = name.split("_")
            inside = self._has_neighbour(self.axes.index(axis), 1 if end == "last" else -1, back)
            return f"{inside} ? {values[0]} : 0"
        return _FORMULAS[name].format(*values)

    def _value(self, node: int, back: int) -> str:
        variable = f"v{node}_{back}"
        if variable not in self._written:
            self._written.add(variable)
            self.lines.append(f"const auto {variable} = {self._formula(node, back)};")
        return variable


def _stride(axis: int, ndim: int) -> str:
    return f"span{axis + 1}" if axis + 1 < ndim else "1"


def _kernel(program: Program, name: str, stages: list[_Stage], results: range) -> Iterator[str]:
    kinds = [each.kind for stage in program.passes for each in stage.reductions]
    parameters = [
        *(f"{C_TYPES[layout.dtype]}* a{k}" for k, layout in enumerate(program.arrays.values())),
        *(f"Index span{axis}" for axis in range(program.ndim)),
        "double* partials",
        *(f"Real s{k}" for k in range(len(program.scalars))),
    ]
    yield f"KERNEL {name}({', '.join(parameters)}) {{"
    yield from (f"  double r{k} = {_NEUTRAL[kinds[k]]};" for k in results)
    yield "  EACH(i, span0) {"
    for axis in range(program.ndim):
        yield f"    const Index place{axis} = i{f' % span{axis}' if axis else ''};"
    for stage in stages:
        yield from ("    {", *(f"      {line}" for line in stage.lines), "    }")
    yield "  }"
    for k in results:
        yield f"  r{k} = block_wide<{kinds[k]}>(r{k});"
        yield f"  if (threadIdx.x == 0) partials[blockIdx.x * {len(kinds)} + {k}] = r{k};"
    yield "}"


def kernels_of(program: Program) -> tuple[str, list[str]]:
    """Generate a program's CUDA source, and the names of the kernels that make one step.

    Successive stages share a kernel where none reads another's pixels. Each kernel takes the
    program's arrays; for each axis, its *span*, which is the number of pixels in it and the axes
    after it; a table for each block's reductions; and the program's scalars.
    """
    groups: list[tuple[list[_Stage], int]] = []  # each with the index of its first reduction
    result_count = 0
    for each in program.passes:
        stage = _Stage(program, each, result_count)
        if not groups or any(map(stage.must_follow, groups[-1][0])):
            groups.append(([], result_count))
        groups[-1][0].append(stage)
        result_count += len(each.reductions)
    names = [f"stages{k}" for k in range(len(groups))]
    ends = [*(first for _, first in groups[1:]), result_count]
    lines = [
        line
        for name, (stages, first), end in zip(names, groups, ends, strict=True)
        for line in _kernel(program, name, stages, range(first, end))
    ]
    return "\n".join(lines), names

"""Arithmetic on a vector register's worth of pixels, as LLVM instructions."""

from __future__ import annotations

import math
from collections.abc import Iterable

from llvmlite import ir
from llvmlite.ir import Value

I32, I64 = ir.IntType(32), ir.IntType(64)
POINTER = ir.PointerType()  # opaque, so each access names the type that it reads
FLOATS = {"float32": ir.FloatType(), "float64": ir.DoubleType()}
# Fused multiply-adds, but no reordering: NaN and infinity must stay detectable.
FUSED = ("contract",)


def _suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


class Lanes:
    """Emits vector instructions, with one method for each traced operation."""

    def __init__(self, builder: ir.IRBuilder, dtype: str, register_bytes: int) -> None:
        self.builder, self.single = builder, dtype == "float32"
        self.count = register_bytes // (4 if self.single else 8)
        self.type = ir.VectorType(FLOATS[dtype], self.count)
        self._bits = ir.VectorType(I32 if self.single else I64, self.count)
        self._mantissa, self._bias = (23, 127) if self.single else (52, 1023)

    def call(self, name: str, result: ir.Type, *operands: Value, **options: object) -> Value:
        signature = ir.FunctionType(result, [each.type for each in operands])
        module = self.builder.module
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, operands, **options)

    def constant(self, value: float) -> Value:
        return ir.Constant(self.type, [value] * self.count)

    def shuffle(self, a: Value, b: Value, order: Iterable[int]) -> Value:
        picks = list(order)
        return self.builder.shuffle_vector(a, b, ir.VectorType(I32, len(picks))(picks))

    def splat(self, scalar: Value) -> Value:
        empty = ir.Constant(ir.VectorType(scalar.type, self.count), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, I32(0))
        return self.shuffle(first, empty, [0] * self.count)

    def convert(self, value: Value, dtype: str) -> Value:
        target = ir.VectorType(FLOATS[dtype], self.count)
        if value.type == target:
            return value
        return (self.builder.fpext if dtype == "float64" else self.builder.fptrunc)(value, target)

    def load(self, address: Value, dtype: str, mask: Value | None) -> Value:
        vector = ir.VectorType(FLOATS[dtype], self.count)
        if mask is None:
            return self.builder.load(address, align=4, typ=vector)
        name = f"llvm.masked.load.{_suffix(vector)}.p0"
        return self.call(name, vector, address, I32(4), mask, vector(None))

    def store(self, value: Value, address: Value, mask: Value | None) -> None:
        if mask is None:
            self.builder.store(value, address, align=4)
        else:
            name = f"llvm.masked.store.{_suffix(value.type)}.p0"
            self.call(name, ir.VoidType(), value, address, I32(4), mask)

    def add(self, a: Value, b: Value) -> Value:
        return self.builder.fadd(a, b, flags=FUSED)

    def subtract(self, a: Value, b: Value) -> Value:
        return self.builder.fsub(a, b, flags=FUSED)

    def multiply(self, a: Value, b: Value) -> Value:
        return self.builder.fmul(a, b, flags=FUSED)

    def divide(self, a: Value, b: Value) -> Value:
        return self.builder.fdiv(a, b)

    def negative(self, a: Value) -> Value:
        return self.builder.fneg(a)

    def less(self, a: Value, b: Value) -> Value:
        return self.builder.fcmp_ordered("<", a, b)

    def where(self, condition: Value, a: Value, b: Value) -> Value:
        return self.builder.select(condition, a, b)

    def maximum(self, a: Value, b: Value) -> Value:
        return self.where(self.less(a, b), b, a)

    def minimum(self, a: Value, b: Value) -> Value:
        return self.where(self.less(b, a), b, a)

    def _unary(self, name: str, a: Value, **options: object) -> Value:
        return self.call(f"llvm.{name}.{_suffix(self.type)}", self.type, a, **options)

    def abs(self, a: Value) -> Value:
        return self._unary("fabs", a)

    def sqrt(self, a: Value) -> Value:
        return self._unary("sqrt", a)

    def rsqrt(self, a: Value) -> Value:
        # `fast` lets float32 use the processor's estimate and one Newton step.
        root = self._unary("sqrt", a, fastmath=("fast",))
        return self.builder.fdiv(self.constant(1), root, flags=("fast",))

    def _series(self, x: Value, coefficients: list[float]) -> Value:
        result = self.constant(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            result = self.add(self.multiply(result, x), self.constant(coefficient))
        return result

    def _integers(self, value: int) -> Value:
        return ir.Constant(self._bits, [value] * self.count)

    # LLVM would call the C library once a pixel for the next two, so they are spelt out.

    def exp(self, a: Value) -> Value:
        """The exponential, as 2ⁿ built from its bits times a Taylor series of the remainder."""
        limit = (self._bias - 1) * math.log(2)
        a = self.minimum(self.maximum(a, self.constant(-limit)), self.constant(limit))
        twos = self._unary("rint", self.multiply(a, self.constant(1 / math.log(2))))
        rest = self.subtract(a, self.multiply(twos, self.constant(math.log(2))))
        biased = self.builder.add(self.builder.fptosi(twos, self._bits), self._integers(self._bias))
        scale = self.builder.shl(biased, self._integers(self._mantissa))
        terms = [1 / math.factorial(k) for k in range(8 if self.single else 14)]
        return self.multiply(self.builder.bitcast(scale, self.type), self._series(rest, terms))

    def log(self, a: Value) -> Value:
        """The logarithm, from the exponent bits and the atanh series of a mantissa in [√½, √2]."""
        builder, shift = self.builder, self._integers(self._mantissa)
        bits = builder.bitcast(a, self._bits)
        twos = builder.ashr(
            builder.sub(bits, builder.bitcast(self.constant(math.sqrt(0.5)), self._bits)), shift
        )
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(twos, shift)), self.type)
        one = self.constant(1)
        ratio = self.divide(self.subtract(mantissa, one), self.add(mantissa, one))
        terms = [2 / (2 * k + 1) for k in range(5 if self.single else 11)]
        small = self.multiply(ratio, self._series(self.multiply(ratio, ratio), terms))
        whole = self.multiply(builder.sitofp(twos, self.type), self.constant(math.log(2)))
        return self.add(whole, small)

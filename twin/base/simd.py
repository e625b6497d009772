"""Short vectors for kernels, as portable LLVM vectors that each CPU lowers to its own instructions.

The compiler will not vectorise a walk along a ray by itself, since the addresses depend on the data. A `width`
argument is any tuple of that length: a tuple's length is known at compile time, and an integer is not.
"""

import math
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from twin.base.kernels import inline

__all__ = ["add", "exp", "load", "multiply", "multiply_add", "splat", "store", "total"]  # the kit's

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which type checkers cannot know
_INT32 = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Vector({dtype} x {width})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.width))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: _VectorType) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(vector).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """array[index : index + len(width)] of a flat, contiguous array. Unchecked."""
    vector = _VectorType(array.dtype, len(width))

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], vector), align=1)

    return vector(array, types.intp, width), build


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from array[index] on. Unchecked."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], vector), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), build


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """`value` in every lane of a vector of the same type as `like`."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        empty = ir.Constant(context.get_value_type(like), None)
        first = builder.insert_element(empty, context.cast(builder, values[0], value, like.dtype), _INT32(0))
        return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, like.width), None))

    return like(value, like), build


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, lane by lane."""

    def build(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.fadd(builder.fmul(values[0], values[1], flags=["contract"]), values[2], flags=["contract"])

    return a(a, a, a), build


def _constant(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * kind.count if isinstance(kind, ir.VectorType) else value)


def _rounded(builder: Any, value: Any) -> Any:
    """The nearest whole number. Adding and taking off a large number would do too, until fast-math cancels them."""
    kind = value.type
    scalar = kind.element if isinstance(kind, ir.VectorType) else kind
    suffix = (f"v{kind.count}" if scalar is not kind else "") + scalar.intrinsic_name
    rint = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), f"llvm.rint.{suffix}")
    return builder.call(rint, [value])


def _two_to(builder: Any, whole: Any, bits: Any, mantissa: int, bias: int) -> Any:
    """2ⁿ of a whole number n. Adding 1.5·2^mantissa puts n in the lowest bits, and they go into the exponent."""
    low_bits = builder.bitcast(builder.fadd(whole, _constant(whole.type, 1.5 * 2.0**mantissa)), bits)
    exponent = builder.shl(builder.add(low_bits, _constant(bits, bias)), _constant(bits, mantissa))
    return builder.bitcast(exponent, whole.type)


@intrinsic
def _whole_and_power(_: Any, value: Any) -> Any:
    """The nearest whole number n, and 2ⁿ."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = _rounded(builder, values[0])
        power = _two_to(builder, whole, ir.IntType(64), 52, 1023)
        return context.make_tuple(builder, signature.return_type, [whole, power])

    return types.UniTuple(types.float64, 2)(types.float64), build


@inline
def exp(x: float) -> float:
    """eˣ for x < 700, to 1e-13, and 0 below −700. Unlike the C library's, it vectorises."""
    clamped = x if x > -700.0 else -700.0
    whole, power = _whole_and_power(clamped * 1.4426950408889634)
    r = clamped - whole * 0.6931471805599453
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    return (low + r4 * (middle + r4 * high)) * power if x > -700.0 else 0.0


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda _context, builder, _signature, values: builder.fmul(*values, flags=["contract"])


def _chosen(comparison: str) -> Any:
    return lambda _context, builder, _signature, values: builder.select(
        builder.fcmp_ordered(comparison, *values), *values
    )


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), _chosen(">")


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), _chosen("<")


@intrinsic
def lanes_at_most(_: Any, a: Any, b: Any) -> Any:
    """A whole number with a bit for each lane, from the lowest, that is set where a ≤ b."""

    def build(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<=", *values), ir.IntType(a.width)), ir.IntType(64))

    return types.int64(a, a), build


@intrinsic
def first_lane(_: Any, lanes: Any) -> Any:
    """The place of the lowest bit that is set."""
    return lanes(lanes), lambda _context, builder, _signature, values: builder.cttz(values[0], ir.IntType(1)(1))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, whose number must be a power of two."""

    def build(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        summed, width = values[0], vector.width
        while width := width // 2:
            low, high = (ir.Constant(ir.VectorType(_INT32, width), list(range(at, at + width))) for at in (0, width))
            summed = builder.fadd(
                builder.shuffle_vector(summed, summed, low), builder.shuffle_vector(summed, summed, high)
            )
        return builder.extract_element(summed, _INT32(0))

    return vector.dtype(vector), build


@intrinsic
def exponential(_: Any, vector: Any) -> Any:
    """eˣ of each lane, to the type's own precision, with x held between ±60."""
    single = vector.dtype.bitwidth == 32
    mantissa, bias, degree = (23, 127, 6) if single else (52, 1023, 12)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        floats, bits = context.get_value_type(vector), ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.width)

        def every(value: float) -> Any:
            return _constant(floats, value)

        x, fused = values[0], ["contract"]
        x = builder.select(builder.fcmp_ordered(">", x, every(-60.0)), x, every(-60.0))
        x = builder.select(builder.fcmp_ordered("<", x, every(60.0)), x, every(60.0))
        whole = _rounded(builder, builder.fmul(x, every(1 / math.log(2))))
        rest = builder.fadd(builder.fmul(whole, every(-math.log(2)), flags=fused), x, flags=fused)
        series = every(1 / math.factorial(degree))
        for power in range(degree - 1, -1, -1):
            series = builder.fadd(
                builder.fmul(series, rest, flags=fused), every(1 / math.factorial(power)), flags=fused
            )
        return builder.fmul(series, _two_to(builder, whole, bits, mantissa, bias))

    return vector(vector), build


@intrinsic
def _split(_: Any, value: Any) -> Any:
    """m and e with value = m·2ᵉ, and m between √½ and √2."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integer = ir.IntType(64)
        bits = builder.bitcast(values[0], integer)
        exponent = builder.ashr(builder.sub(bits, integer(0x3FE6A09E667F3BCD)), integer(52))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, integer(52))), ir.DoubleType())
        return context.make_tuple(builder, signature.return_type, [mantissa, builder.sitofp(exponent, ir.DoubleType())])

    return types.UniTuple(types.float64, 2)(types.float64), build


@inline
def log(x: float) -> float:
    """ln x of a positive, normal number, to 1e-9. Unlike the C library's, it is no call that spills registers."""
    mantissa, exponent = _split(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    return exponent * 0.6931471805599453 + s * (
        2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    )


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda _context, builder, _signature, values: builder.fadd(*values, flags=["contract"])


@intrinsic
def divide(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda _context, builder, _signature, values: builder.fdiv(*values)

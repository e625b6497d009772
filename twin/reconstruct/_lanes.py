"""Arithmetic on the short vectors of `twin.base.simd`. The compiler leaves loops of a few dozen steps scalar."""

from typing import Any

from llvmlite import ir

from twin.base.simd import intrinsic


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda _context, builder, _signature, values: builder.fadd(*values, flags=["contract"])


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda _context, builder, _signature, values: builder.fmul(*values, flags=["contract"])


@intrinsic
def divide(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda _context, builder, _signature, values: builder.fdiv(*values)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, whose number is a power of two."""

    def build(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        summed, half, place = values[0], vector.width // 2, ir.IntType(32)
        while half:
            order = ir.Constant(ir.VectorType(place, vector.width), [lane ^ half for lane in range(vector.width)])
            summed, half = builder.fadd(summed, builder.shuffle_vector(summed, summed, order)), half // 2
        return builder.extract_element(summed, place(0))

    return vector.dtype(vector), build

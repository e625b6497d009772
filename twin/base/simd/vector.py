"""The vector type, with Python's operators lane by lane. A number beside a vector stands for itself in every lane."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which type checkers cannot know
Lanes = Any  # a vector, inside a kernel
INT32 = ir.IntType(32)
_FUSED = ["contract"]


class VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Vector({dtype} x {width})")

    def of(self, dtype: Any) -> "VectorType":
        return VectorType(dtype, self.width)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.width))


def constant(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * kind.count if isinstance(kind, ir.VectorType) else value)


def spread(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> Any:
    """A value of the numba type `kind`, which is a number or that vector already."""
    if kind == vector:
        return value
    empty = ir.Constant(context.get_value_type(vector), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INT32, vector.width), None))


def common(*kinds: Any) -> VectorType | None:
    """The one type of vector among some vectors and numbers."""
    vectors = {each for each in kinds if not isinstance(each, types.Number | types.Boolean)}
    return found if len(vectors) == 1 and isinstance(found := vectors.pop(), VectorType) else None


def llvm_name(kind: Any) -> str:
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{llvm_name(kind.element)}"
    return f"i{kind.width}" if isinstance(kind, ir.IntType) else kind.intrinsic_name


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)


def compared(builder: Any, sign: str, dtype: Any, a: Any, b: Any) -> Any:
    if isinstance(dtype, types.Float):
        return builder.fcmp_ordered(sign, a, b)
    return (builder.icmp_signed if getattr(dtype, "signed", False) else builder.icmp_unsigned)(sign, a, b)


def _define(function: Any, build: Callable[..., Any], *, gives_mask: bool = False) -> None:
    def typer(a: Any, b: Any) -> VectorType | None:
        vector = common(a, b)
        return vector.of(types.boolean) if vector is not None and gives_mask else vector

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = common(*signature.args)
        assert vector is not None
        both = (spread(context, builder, *each, vector) for each in zip(values, signature.args, strict=True))
        return build(builder, vector.dtype, *both)

    type_callable(function)(lambda _context: typer)
    for number in types.Number, types.Boolean:
        lower_builtin(function, VectorType, number)(lowered)
        lower_builtin(function, number, VectorType)(lowered)
    lower_builtin(function, VectorType, VectorType)(lowered)


def _arithmetic(name: str) -> Callable[..., Any]:
    def build(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        if isinstance(dtype, types.Float):
            return getattr(builder, f"f{name}")(a, b, flags=_FUSED)
        return getattr(builder, "ashr" if name == "lshr" and dtype.signed else name)(a, b)

    return build


def _define_unary(function: Any, build: Callable[..., Any]) -> None:
    type_callable(function)(lambda _context: lambda a: a if isinstance(a, VectorType) else None)
    lower_builtin(function, VectorType)(lambda _context, builder, _signature, values: build(builder, values[0]))


for _python, _llvm in {
    **{"add": "add", "sub": "sub", "mul": "mul", "truediv": "div"},
    **{"and": "and_", "or": "or_", "xor": "xor", "lshift": "shl", "rshift": "lshr"},
}.items():
    _define(getattr(operator, f"__{_python}__"), _arithmetic(_llvm))
    _define(getattr(operator, f"__i{_python}__"), _arithmetic(_llvm))
for _python, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(
        getattr(operator, _python), lambda builder, *rest, sign=_sign: compared(builder, sign, *rest), gives_mask=True
    )
_define_unary(operator.neg, lambda builder, a: builder.fneg(a))
_define_unary(operator.invert, lambda builder, a: builder.xor(a, constant(a.type, -1)))
_define_unary(abs, lambda builder, a: call_llvm(builder, f"fabs.{llvm_name(a.type)}", a.type, a))

"""Short vectors of float32 for Numba's loops, which stay in the CPU's vector registers.

Numba vectorises only long, plain loops. These serve the rest: a pixel's four channels, or sixteen channels of a layer.
They take +, -, *, / and abs, with each other or with a number, and `vector[i]` reads one value. LLVM maps them onto
whatever the CPU has. As everywhere in Numba, no index is checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from adaconv.model.ops.jit import inner

WIDE = 16  # values in a wide vector
FLOAT, INDEX = ir.FloatType(), ir.IntType(32)
MANTISSA_BITS, LOG2_E, LN_2 = 23, 1 / math.log(2), math.log(2)
# Adding this rounds a float32 to a whole number, and leaves that number plus the exponent's bias in its lowest bits.
ROUNDER = 1.5 * 2**MANTISSA_BITS + 127

# Callers leave out an intrinsic's first argument, which Numba's own annotation does not say.
intrinsic: Callable[[Callable], Any] = extending.intrinsic


class Vector(types.Type):
    def __init__(self, length: int) -> None:
        self.length = length
        super().__init__(f"float32x{length}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(FLOAT, vector.length))


def _is_contiguous_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, length: int) -> Any:
    """To the vector that starts at the first argument's element whose index is the second."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    parts = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    first = cgutils.get_item_pointer(context, builder, array_type, array, index, wraparound=False)
    return builder.bitcast(first, ir.VectorType(FLOAT, length).as_pointer())


def _loader(length: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_pointer(context, builder, signature, arguments, length), align=4)

        return (Vector(length)(array, index), generate) if _is_contiguous_float32(array) else None

    return load


# load4(array, (y, x, 0)) gives that element and the three that follow it in memory.
load4, load16 = _loader(4), _loader(WIDE)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """store(array, (y, x, 0), vector)"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments, vector.length), align=4)

    return (types.void(array, index, vector), generate) if _is_contiguous_float32(array) else None


def _pick(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(INDEX, len(places)), places))


@intrinsic
def fold(typing: Any, wide: Any) -> Any:
    """The sum of a wide vector's four quarters."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for half in (8, 4):
            front, back = list(range(half)), list(range(half, 2 * half))
            vector = builder.fadd(_pick(builder, vector, front), _pick(builder, vector, back))
        return vector

    return Vector(4)(wide), generate


@inner
def total(vector: Any) -> float:
    """Of a vector of four."""
    return (vector[0] + vector[1]) + (vector[2] + vector[3])


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, length: int) -> Any:
    """A number is repeated."""
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(ir.VectorType(FLOAT, length), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, types.float32), INDEX(0))
    return _pick(builder, first, length * [0])


def _elementwise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Vector) else right

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return instruction(builder, *(_as_vector(context, builder, *pair, result.length) for pair in pairs))

        return result(left, right), generate

    return apply


def _define(instruction: str, *operators: Callable) -> None:
    # "contract" lets a product and a sum become one fused instruction.
    apply = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    def implement(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None

    for python_operator in operators:
        overload(python_operator, strict=False)(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
maximum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def _shifted_into_exponent(typing: Any, vector: Any) -> Any:
    """Each value's lowest bits, as the exponent of a float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(INDEX, vector.length)
        shifted = builder.shl(builder.bitcast(arguments[0], integers), ir.Constant(integers, MANTISSA_BITS))
        return builder.bitcast(shifted, arguments[0].type)

    return vector(vector), generate


@inner
def exp(vector: Any) -> Any:
    """To about one part in a million. Values beyond 60 either way count as 60."""
    doublings = minimum(maximum(vector, -60), 60) * LOG2_E
    rounded = doublings + ROUNDER
    rest = (doublings - (rounded - ROUNDER)) * LN_2
    taylor = 1 + rest * (1 + rest * (1 / 2 + rest * (1 / 6 + rest * (1 / 24 + rest * (1 / 120 + rest * (1 / 720))))))
    return taylor * _shifted_into_exponent(rounded)


@intrinsic
def _value_at(typing: Any, vector: Any, place: Any) -> Any:
    return types.float32(vector, place), lambda context, builder, _, arguments: builder.extract_element(*arguments)


@overload(operator.getitem, strict=False)
def _getitem(vector: Any, place: Any) -> Any:
    return (lambda vector, place: _value_at(vector, place)) if isinstance(vector, Vector) else None


@overload(abs, strict=False)
def _abs(vector: Any) -> Any:
    return (lambda vector: maximum(vector, 0 - vector)) if isinstance(vector, Vector) else None

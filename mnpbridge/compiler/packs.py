"""Packs: `WIDTH` numbers in single precision, on which a kernel computes as on one.

A loop over packs runs in the processor's vector registers whatever its shape, which numba's own
vectoriser manages only for long, simple loops. A plain number beside a pack stands for a pack of
copies. In memory, packs are the last axis of a float32 array.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from mnpbridge.core.types import Array

WIDTH = 64
#: The annotation of a pack.
Pack = Any

_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_FUSE = ("contract",)
_SQRT_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__("mnpbridge.pack")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_PACK = _PackType()


def zeros(*shape: int) -> Array:
    """An array of packs, none of which straddles a line of the cache."""
    size = int(np.prod(shape)) * WIDTH
    memory = np.zeros(size + 16, np.float32)
    first = -memory.ctypes.data % 64 // 4
    return memory[first : first + size].reshape(*shape, WIDTH)


def _as_pack(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _PACK:
        return value
    number, nothing = context.cast(builder, value, kind, types.float32), ir.Constant(_FLOATS, None)
    first = builder.insert_element(nothing, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, nothing, ir.Constant(_INTEGERS, None))


def _operation(emit: Callable[..., Any]) -> Any:
    """A function of one to three packs, from one that writes its instructions."""

    def typed(*kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return emit(builder, *(_as_pack(context, builder, *pair) for pair in pairs))

        return _PACK(*kinds), generate

    by_count = (
        lambda context, a: typed(a),
        lambda context, a, b: typed(a, b),
        lambda context, a, b, c: typed(a, b, c),
    )
    return intrinsic(by_count[emit.__code__.co_argcount - 2])


def _llvm(builder: Any, name: str, x: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [x])


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _exponent(builder: Any, x: Any) -> Any:
    above = builder.sub(builder.bitcast(x, _INTEGERS), _integers(_SQRT_HALF_BITS))
    return builder.ashr(above, _integers(23))


def _times_power(builder: Any, x: Any, twos: Any) -> Any:
    moved = builder.shl(builder.fptosi(twos, _INTEGERS), _integers(23))
    return builder.bitcast(builder.add(builder.bitcast(x, _INTEGERS), moved), _FLOATS)


def _mantissa(builder: Any, x: Any) -> Any:
    moved = builder.shl(_exponent(builder, x), _integers(23))
    return builder.bitcast(builder.sub(builder.bitcast(x, _INTEGERS), moved), _FLOATS)


#: copies(number)
copies = _operation(lambda b, x: x)
sqrt = _operation(lambda b, x: _llvm(b, "sqrt", x))
absolute = _operation(lambda b, x: _llvm(b, "fabs", x))
#: Each gives its second argument where the first is NaN.
larger = _operation(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
smaller = _operation(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
#: if_negative(test, then, otherwise)
if_negative = _operation(
    lambda b, t, x, y: b.select(b.fcmp_ordered("<", t, ir.Constant(_FLOATS, None)), x, y)
)
#: A positive, normal number is its mantissa, between √½ and √2, times two to its exponent.
mantissa = _operation(_mantissa)
exponent = _operation(lambda b, x: b.sitofp(_exponent(b, x), _FLOATS))
#: times_power(x, twos), for whole numbers that leave the product a normal number.
times_power = _operation(_times_power)


def _overload(operators: tuple[Any, Any], instruction: str) -> None:
    apply = _operation(lambda b, x, y: getattr(b, instruction)(x, y, flags=_FUSE))
    for each in operators:
        overload(each, jit_options={"forceinline": True})(
            lambda x, y: (lambda x, y: apply(x, y)) if _PACK in (x, y) else None
        )


_overload((operator.add, operator.iadd), "fadd")
_overload((operator.sub, operator.isub), "fsub")
_overload((operator.mul, operator.imul), "fmul")
_overload((operator.truediv, operator.itruediv), "fdiv")


@intrinsic
def _polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power, numbers = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
        *terms, total = (_as_pack(context, builder, each, types.float64) for each in numbers)
        for term in reversed(terms):
            total = builder.fadd(builder.fmul(total, power, flags=_FUSE), term, flags=_FUSE)
        return total

    return _PACK(_PACK, coefficients), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [arguments[1]])


@intrinsic
def _get(context: Any, packs: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _PACK(packs, types.intp), generate


@intrinsic
def _put(context: Any, packs: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pack = _as_pack(context, builder, arguments[2], signature.args[2])
        builder.store(pack, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(packs, types.intp, value), generate


#: polynomial(x, coefficients), lowest power first.
polynomial: Any = _polynomial
#: get(packs, i) and put(packs, i, value), on a contiguous (rows, WIDTH) array from `zeros`.
get: Any = _get
put: Any = _put

"""`Lanes`: eight floats in a vector register, one for each of eight problems solved side by side.

Arithmetic and comparisons work lane by lane, with numbers broadcast. numba has no such type, and
cannot vectorise across problems by itself. These names work inside kernels only.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8

Lanes = Any
Mask = Any  # a truth value for each lane


def broadcast(number: float) -> Lanes:
    """Return `number` in every lane."""


def load(array: Any) -> Lanes:
    """Return the first `WIDTH` values of a contiguous float64 array."""


def store(array: Any, values: Lanes) -> None:
    """Write them."""


def where(mask: Mask, then: Lanes, otherwise: Lanes) -> Lanes:
    """Choose lane by lane."""


def lesser(first: Lanes, second: Lanes) -> Lanes:
    """Return the minimum in each lane."""


def greater(first: Lanes, second: Lanes) -> Lanes:
    """Return the maximum in each lane."""


def root(values: Lanes) -> Lanes:
    """Return the square roots."""


def anywhere(mask: Mask) -> Any:
    """Return whether any lane is true."""


class _Vector(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


LANES, _MASK = _Vector("Lanes"), _Vector("Mask")
_FLOATS, _BOOLS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_INT32, _BITS = ir.IntType(32), ir.IntType(WIDTH)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == LANES else _BOOLS)


def _define(function: Any, emit: Callable[..., Any], result: Any, *arguments: Any) -> None:
    """Let kernels call `function` on these types. `emit(builder, *values)` writes the LLVM."""

    def typer(*found: Any) -> Any:
        return result if all(map(_fits, found, arguments)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        plain = []
        for value, kind in zip(values, signature.args, strict=True):
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, value).data
                value = builder.bitcast(data, _FLOATS.as_pointer())
            elif isinstance(kind, types.Number):
                value = _splat(builder, context.cast(builder, value, kind, types.float64))
            plain.append(value)
        return emit(builder, *plain)

    named = (lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c))
    type_callable(function)(lambda context: named[len(arguments) - 1])
    lower_builtin(function, *arguments)(lower)


def _fits(found: Any, wanted: Any) -> bool:
    if wanted is types.Array:
        return isinstance(found, wanted) and (found.dtype, found.layout) == (types.float64, "C")
    return isinstance(found, wanted) if wanted is types.Number else found == wanted


def _splat(builder: Any, number: Any) -> Any:
    one = builder.insert_element(_FLOATS(None), number, _INT32(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT32, WIDTH)(None))


def _store(builder: Any, address: Any, values: Any) -> Any:
    builder.store(values, address, align=8)
    return cgutils.voidptr_t(None)


def _anywhere(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, _BITS), _BITS(0))


def _root(builder: Any, values: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
    return builder.call(sqrt, [values])


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _pick(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_BINARY: list[tuple[Any, Any, Any]] = [
    ((operator.add, operator.iadd), ir.IRBuilder.fadd, LANES),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub, LANES),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul, LANES),
    ((operator.truediv,), ir.IRBuilder.fdiv, LANES),
    ((lesser,), _pick("<"), LANES),
    ((greater,), _pick(">"), LANES),
    ((operator.lt,), _compare("<"), _MASK),
    ((operator.le,), _compare("<="), _MASK),
    ((operator.gt,), _compare(">"), _MASK),
    ((operator.ge,), _compare(">="), _MASK),
]
for _pair in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
    for _functions, _emit, _result in _BINARY:
        for _function in _functions:
            _define(_function, _emit, _result, *_pair)
    _define(where, ir.IRBuilder.select, LANES, _MASK, *_pair)
_define(where, ir.IRBuilder.select, LANES, _MASK, types.Number, types.Number)
_define(operator.and_, ir.IRBuilder.and_, _MASK, _MASK, _MASK)
_define(operator.or_, ir.IRBuilder.or_, _MASK, _MASK, _MASK)
_define(operator.invert, ir.IRBuilder.not_, _MASK, _MASK)
_define(root, _root, LANES, LANES)
_define(anywhere, _anywhere, types.boolean, _MASK)
_define(broadcast, lambda builder, lanes: lanes, LANES, types.Number)
_define(load, lambda builder, address: builder.load(address, align=8), LANES, types.Array)
_define(store, _store, types.none, types.Array, LANES)

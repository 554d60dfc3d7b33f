"""The few operations that numba has no words for."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nomagym.engine.simd.lanes import LANES

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _like(number: Any, scalar: Any) -> Any:
    """Return the LLVM type that has as many lanes of `scalar` as `number` has."""
    vector = isinstance(number.type, ir.VectorType)
    return ir.VectorType(scalar, number.type.count) if vector else scalar


@intrinsic
def decompose(_: Any, x: Any) -> Any:
    """Return m in [sqrt(1/2), sqrt(2)) and e with x = m 2^e, for positive normal x."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats, ints = args[0].type, _like(args[0], ir.IntType(64))
        bits = builder.bitcast(args[0], ints)
        e = builder.ashr(builder.sub(bits, ints(_SQRT_HALF_BITS)), ints(52))
        m = builder.bitcast(builder.sub(bits, builder.shl(e, ints(52))), floats)
        e = builder.sitofp(builder.trunc(e, _like(e, ir.IntType(32))), floats)
        return context.make_tuple(builder, signature.return_type, [m, e])

    kind = LANES if x == LANES else types.float64
    return types.UniTuple(kind, 2)(kind), emit


@intrinsic
def power_of_two(_: Any, e: Any) -> Any:
    """Return 2^e, for lanes of whole numbers from -1022 to 1023."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats, ints = args[0].type, _like(args[0], ir.IntType(64))
        biased = builder.bitcast(builder.fadd(args[0], floats(2.0**52 + 1023)), ints)
        return builder.bitcast(builder.shl(biased, ints(52)), floats)

    return LANES(LANES), emit


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    """Return the float that has these bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.int64), emit


@intrinsic
def load_shared(_: Any, array: Any) -> Any:
    """Return the first element of an int64 array that another thread may be changing."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return types.int64(array), emit


@intrinsic
def call_address(_: Any, address: Any, arguments: Any) -> Any:
    """Return the bool from the C function at `address`. An array is passed as its pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True)
        ]
        prototype = ir.FunctionType(ir.IntType(1), [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), values)

    return types.boolean(types.int64, arguments), emit


# The next two return whether Python raised an exception. It stays pending until `raise_if`.


@intrinsic
def call_python(_: Any, address: Any, row: Any, thread: Any) -> Any:
    """Call the Python function whose `id` is `address`, with two whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        numbers = [python.long_from_longlong(number) for number in args[1:]]
        result = python.call_function_objargs(builder.inttoptr(args[0], python.pyobj), numbers)
        for used in (result, *numbers):
            python.decref(used)  # which allows null
        python.gil_release(lock)
        return cgutils.is_null(builder, result)

    return types.boolean(types.int64, types.int64, types.int64), emit


@intrinsic
def run_signal_handlers(_: Any) -> Any:
    """Let Python handle any signals that have come, such as Ctrl-C."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python, prototype = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        lock = python.gil_ensure()
        check = cgutils.get_or_insert_function(builder.module, prototype, "PyErr_CheckSignals")
        status = builder.call(check, [])
        python.gil_release(lock)
        return cgutils.is_not_null(builder, status)

    return types.boolean(), emit


@intrinsic
def raise_if(_: Any, pending: Any) -> Any:
    """Leave every kernel under way, with the exception that is pending."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with cgutils.if_unlikely(builder, args[0]):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.void(types.boolean), emit

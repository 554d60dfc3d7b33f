"""Passing a dozen arrays to compiled code as one small value.

numba hands each array to each function as up to thirteen numbers, and takes long to compile that.
Here a `NamedTuple` of arrays becomes a *directory* of their addresses and shapes. Inside a kernel,
`at(directory, row, thread)` gives a view whose attributes are those arrays at that row.
"""

import functools
import typing
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from nomagym.arrays import Ints

_INT = ir.IntType(64)


class Table(NamedTuple):
    """Declares an array: `Annotated[Floats, Table(np.float64, 2)]` is [row, i, j]."""

    dtype: Any
    axes: int  # after the first
    per_thread: bool = False  # whether the first axis is taken at `thread`, and not at `row`


class View(types.Type):
    """numba's type for one row of a tuple of arrays."""

    def __init__(self, tables: type) -> None:
        super().__init__(f"{tables.__module__}.{tables.__name__}")
        self.fields: dict[str, tuple[int, Table]] = {}  # each one's place in the directory
        place = 0
        for name, hint in typing.get_type_hints(tables, include_extras=True).items():
            self.fields[name] = place, hint.__metadata__[0]
            place += 2 + hint.__metadata__[0].axes

    def directory(self, tables: Any) -> Ints:
        """Return each array's address, row stride and row shape. The caller keeps the arrays."""
        entries: list[int] = []
        for array, (name, (_, table)) in zip(tables, self.fields.items(), strict=True):
            declared = array.dtype == table.dtype and array.ndim == table.axes + 1
            if not declared or not array.flags.c_contiguous:
                raise TypeError(f"{self.name}.{name} is not the array that it is declared to be")
            entries += array.ctypes.data, array.strides[0], *array.shape[1:]
        return np.array(entries, np.int64)

    def kind_of(self, name: str) -> Any:
        """Return numba's type for an attribute."""
        table = self.fields[name][1]
        element = numba.from_dtype(np.dtype(table.dtype))
        return types.Array(element, table.axes, "C") if table.axes else element

    def maker(self) -> Any:
        """Return `at(directory, row, thread)`, for use inside kernels."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            view = cgutils.create_struct_proxy(self)(context, builder)
            view.directory = context.make_array(signature.args[0])(context, builder, args[0]).data
            view.row, view.thread = args[1:]
            return view._getvalue()

        @intrinsic
        def at(_: Any, directory: Any, row: Any, thread: Any) -> Any:
            return self(directory, types.int64, types.int64), emit

        return at


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        numbers = [("row", types.int64), ("thread", types.int64)]
        super().__init__(manager, kind, [("directory", types.CPointer(types.int64)), *numbers])


@infer_getattr
class _Attributes(AttributeTemplate):
    key = View

    def generic_resolve(self, view: View, name: str) -> Any:
        return view.kind_of(name) if name in view.fields else None


@lower_getattr_generic(View)
def _attribute(context: Any, builder: Any, view: View, value: Any, name: str) -> Any:
    (place, table), kind = view.fields[name], view.kind_of(name)
    directory = builder.extract_value(value, 0)
    entries = [
        builder.load(builder.gep(directory, [_INT(place + i)])) for i in range(2 + table.axes)
    ]
    for entry in entries:  # so that a loop need not read them again
        entry.set_metadata("invariant.load", builder.module.add_metadata([]))
    start, stride, *shape = entries
    offset = builder.mul(stride, builder.extract_value(value, 2 if table.per_thread else 1))
    first = builder.gep(builder.inttoptr(start, cgutils.voidptr_t), [offset])
    if not table.axes:
        return builder.bitcast(first, context.get_value_type(kind))
    strides = [_INT(np.dtype(table.dtype).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    layout, array = context.data_model_manager[kind], context.get_constant_null(kind)
    parts = {
        "nitems": functools.reduce(builder.mul, shape),
        "itemsize": strides[-1],
        "data": builder.bitcast(first, context.get_value_type(layout.get_type("data"))),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    for part, content in parts.items():
        array = builder.insert_value(array, content, layout.get_field_position(part))
    return array

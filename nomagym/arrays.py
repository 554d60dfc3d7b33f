"""Array types, and the checks that users' arrays pass at the edge."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from nomagym.errors import InputError

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
Records = NDArray[Any]


def checked_floats(
    name: str, values: ArrayLike, shape: tuple[int, ...], low: float, high: float
) -> Floats:
    """Return a read-only copy of `values`, which must have this shape and lie in [low, high]."""
    array = _numbers(name, values)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}; expected {shape}")
    array = array.astype(np.float64, order="C")  # in a narrower type, `high` may be infinite
    outside = ~((array >= low) & (array <= high))
    if outside.any():
        raise _first_wrong(name, array, outside, f"a number from {low:.6g} to {high:.6g}")
    return frozen(array)


def checked_whole(
    name: str,
    values: ArrayLike,
    shape: tuple[int, ...],
    low: float,
    high: float,
    expected: str = "a whole number",
) -> Ints:
    """Like `checked_floats`, for whole numbers."""
    floats = checked_floats(name, values, shape, low, high)
    array = floats.astype(np.int64)
    if (fractions := array != floats).any():
        raise _first_wrong(name, floats, fractions, expected)
    return frozen(array)


def whole(name: str, value: object, least: int | None = None) -> int:
    """Return `value`, which must be one whole number."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or (least is not None and int(value) < least):  # type: ignore[call-overload]
        wanted = "a whole number" if least is None else f"a whole number, at least {least}"
        raise InputError(f"{name} = {value!r}: expected {wanted}")
    return int(value)  # type: ignore[call-overload]


def check_fields(part: object, **ranges: tuple[float, float]) -> None:
    """Refuse an object whose named attributes are not single numbers within these ranges."""
    for name, (low, high) in ranges.items():
        checked_floats(f"{type(part).__name__}'s {name}", getattr(part, name), (), low, high)


def checked_indices(
    name: str, values: ArrayLike, shape: tuple[int, ...], count: int, of: str = "cluster"
) -> Ints:
    """Return `values` as indices, which must have this shape and be below `count`."""
    array = _numbers(name, values)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}; expected {shape}")
    if array.dtype.kind not in "iu":
        raise InputError(f"{name} has type {array.dtype}; expected whole {of} numbers")
    indices = np.array(array, dtype=np.int64, order="C")
    if indices.view(np.uint64).max() >= count:  # seen so, a negative number is huge
        found = array[(array < 0) | (array >= count)].flat[0]
        raise InputError(f"{name} names {of} {found}; expected 0 to {count - 1}")
    return indices


def shape_of(name: str, values: ArrayLike) -> tuple[int, ...]:
    """Return the shape of an array of real numbers, without copying it."""
    return _numbers(name, values).shape


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return zeros that begin on a cache line, where vector loads are fastest."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def as_slice(rows: Ints) -> slice | Ints:
    """Return rising `rows` as a slice if they have no gap, since that indexes far faster."""
    first, last = rows.item(0), rows.item(-1)
    return slice(first, last + 1) if last - first + 1 == len(rows) else rows


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make `array` read-only and return it."""
    array.flags.writeable = False
    return array


def _first_wrong(name: str, array: Floats, wrong: Bools, expected: str) -> InputError:
    where = np.argwhere(wrong)[0].tolist()
    return InputError(f"{name}{where or ''} is {array[tuple(where)]}; expected {expected}")


def _numbers(name: str, values: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} has type {array.dtype}; expected real numbers")
    return array

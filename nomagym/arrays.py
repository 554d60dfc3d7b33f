"""Array types, and the checks that users' arrays pass at the edge."""

import math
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
    outside = ~((array >= low) & (array <= high))
    if outside.any():
        where = np.argwhere(outside)[0].tolist()
        raise InputError(
            f"{name}{where} is {array[tuple(where)]}; expected a number from {low:g} to {high:g}"
        )
    return frozen(array.astype(np.float64, order="C"))


def checked_indices(name: str, values: ArrayLike, shape: tuple[int, ...], count: int) -> Ints:
    """Return `values` as cluster indices, which must have this shape and be below `count`."""
    array = _numbers(name, values)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}; expected {shape}")
    if array.dtype.kind not in "iu":
        raise InputError(f"{name} has type {array.dtype}; expected whole cluster numbers")
    if array.min() < 0 or array.max() >= count:
        found = array[(array < 0) | (array >= count)].flat[0]
        raise InputError(f"{name} names cluster {found}; expected 0 to {count - 1}")
    return np.array(array, dtype=np.int64, order="C")


def shape_of(name: str, values: ArrayLike) -> tuple[int, ...]:
    """Return the shape of an array of real numbers, without copying it."""
    return _numbers(name, values).shape


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return zeros that begin on a cache line, where vector loads are fastest."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make `array` read-only and return it."""
    array.flags.writeable = False
    return array


def _numbers(name: str, values: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} has type {array.dtype}; expected real numbers")
    return array

"""Logarithms and random numbers in forms that compile to vector instructions.

numba calls the C library once per logarithm, which keeps a whole loop scalar.
"""

import math
from typing import Any

import numpy as np

from nomagym.engine.simd.intrinsics import decompose, float_of, power_of_two
from nomagym.engine.simd.jit import inlined, spliced
from nomagym.engine.simd.lanes import Lanes, lesser

LN2 = math.log(2.0)
_ATANH = tuple(2.0 / (2 * i + 1) for i in range(10))  # 2 atanh(s) / s, in powers of s^2
_EXP2M1 = tuple(LN2**i / math.factorial(i) for i in range(1, 13))  # (2^f - 1) / f
_ROUNDER = 1.5 * 2.0**52  # adding it drops the fraction


@inlined
def _polynomial(x: Any, c: Any) -> Any:
    """Return the sum of c[i] x^i, with the even and the odd terms worked out side by side."""
    square = x * x
    even, odd = c[-2] * square + c[-4], c[-1] * square + c[-3]
    for i in range(len(c) - 6, -1, -2):
        even, odd = even * square + c[i], odd * square + c[i + 1]
    return even + odd * x


@inlined
def log(x: Any) -> Any:
    """Return ln x, to about 1e-15, for a positive normal float or lanes of them."""
    mantissa, exponent = decompose(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * LN2 + s * _polynomial(s * s, _ATANH)


@inlined
def log1p(x: Lanes) -> Lanes:
    """Return ln(1 + x) for x >= 0. The second term restores what rounding took from 1 + x."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@spliced
def _exp2_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return a power of two and the rest of 2^x. Past x = 1000, which no SNR nears, it is level."""
    x = lesser(x, 1000.0)
    whole = (x + _ROUNDER) - _ROUNDER
    scale, fraction = power_of_two(whole), x - whole
    return scale, scale * fraction * _polynomial(fraction, _EXP2M1)


@inlined
def exp2(x: Lanes) -> Lanes:
    """Return 2^x, for x >= -1000."""
    scale, rest = _exp2_parts(x)
    return scale + rest


@inlined
def exp2m1(x: Lanes) -> Lanes:
    """Return 2^x - 1, for x >= 0, without losing a small x."""
    scale, rest = _exp2_parts(x)
    return (scale - 1.0) + rest


@inlined
def uniform(key: np.uint64, index: int) -> float:
    """Return number `index` of the SplitMix64 stream `key`, as a float in (0, 1).

    Any number can be had without the ones before it, so a device's channel does not depend on
    which other devices or TTIs were drawn.
    """
    z = key + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    one_to_two = float_of(np.int64(z >> np.uint64(12)) | 0x3FF0000000000000)
    return one_to_two - (1.0 - 2.0**-53)

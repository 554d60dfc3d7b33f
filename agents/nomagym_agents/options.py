"""Checking an agent's settings."""

import numbers

from nomagym import InputError


def whole_number(name: str, value: object) -> int:
    """Return `value`, which must be a whole number from 0 to 1e15."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not 0 <= int(value) <= 1e15
    ):
        raise InputError(f"{name} = {value!r}: expected a whole number, at least 0")
    return int(value)


def real_number(name: str, value: object, least: float, most: float = 1e6) -> float:
    """Return `value`, which must be a number from `least` to `most`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not least <= float(value) <= most
    ):
        raise InputError(f"{name} = {value!r}: expected a number from {least:g} to {most:g}")
    return float(value)

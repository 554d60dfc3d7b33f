"""Dividing users' data so that training, model selection and evaluation never share any."""

from nomagym.errors import InputError

SPLITS = ("train", "validation", "test", "all")
_VALIDATION, _TEST = 0.15, 0.25


def split_range(count: int, split: str, source: object, unit: str) -> range:
    """Return which of `count` items are in a split: the first 60%, next 15% or last 25%."""
    if split in ("all", "auto"):
        return range(count)
    if count < 3:
        raise InputError(
            f"{source} has too few {unit} ({count}) to keep training, validation and evaluation "
            "apart; add more, or set split=all to use all of it"
        )
    test = count - max(round(count * _TEST), 1)
    validation = test - max(round(count * _VALIDATION), 1)
    bounds = {"train": (0, validation), "validation": (validation, test), "test": (test, count)}
    return range(*bounds[split])

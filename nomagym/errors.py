"""The errors and warnings that the command line reports as one message, without a traceback."""

import difflib
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, argument or file that cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A power rule failed, so there is no outcome to score."""


class InputWarning(UserWarning):
    """A setting has no effect, or something was assumed that the user should know of."""


def warn(message: str) -> None:
    """Give an `InputWarning`, pointing at the nearest line outside nomagym and its callers."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("nomagym", "gymnasium")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)


def name_of(function: object) -> str:
    """Return `module:name` for a user's function, or for the class of a callable object."""
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', None)}:{getattr(named, '__qualname__', None)}"


def unknown(kind: str, found: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not in `known`, suggesting the nearest."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(found).lower(), names, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {kind} {found!r}. {hint}Accepted: {', '.join(names)}")

"""The errors that the command line reports as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, argument or file that cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A power rule failed, so there is no outcome to score."""


def unknown(kind: str, found: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not in `known`, suggesting the nearest."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(found).lower(), names, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {kind} {found!r}. {hint}Accepted: {', '.join(names)}")

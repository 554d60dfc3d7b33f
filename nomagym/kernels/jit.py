"""How kernels are compiled and cached."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# numba checks only a function's own file for changes, so a cached caller would keep a stale copy
# of a kernel from another file. This digest goes into the name of every cache file.
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:8]
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def _cached(decorator: Any, function: Any) -> Any:
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return decorator(cache=True)(function)
    except RuntimeError:  # no folder is writable: compile in each process
        return decorator()(function)


def _compile(function: Any, **options: Any) -> Any:
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True} | options
    return _cached(functools.partial(numba.njit, **options), function)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, which spares it all reference counting."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a small `kernel` into each of its callers."""
    options = _OPTIONS | {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return register_jitable(**options)(function)


def spliced(function: Function) -> Function:
    """Paste a function into its callers, as numba needs when it returns a tuple with a record."""
    return _compile(function, inline="always")


def reducing(function: Function) -> Function:
    """Compile a `kernel` whose sums may be reordered, so that they use vector instructions."""
    return _compile(function, _nrt=False, fastmath={"contract", "reassoc", "nsz"})


def allocating(function: Function) -> Function:
    """Compile a function that creates arrays."""
    return _compile(function, _nrt=True)


def c_function(function: Callable[..., None], *arguments: Any) -> Any:
    """Compile a C function that takes these types, now."""
    return _cached(functools.partial(numba.cfunc, numba.void(*arguments), **_OPTIONS), function)

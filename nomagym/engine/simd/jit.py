"""How kernels are compiled and cached."""

import functools
import hashlib
import sys
from collections.abc import Callable
from inspect import ismodule
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

from nomagym.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_CONFIG: Any = numba.config
_ENGINE = Path(__file__).parent.parent
_FOLDERS: dict[str, set[Path]] = {}  # by each module that has compiled code


@functools.cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:6]


def _folders(function: Any) -> set[Path]:
    """Return the engine, the function's subpackage, and those of compiled code that it may call."""
    module, depth = function.__module__, function.__module__.count(".")
    if module not in _FOLDERS:
        found = {_ENGINE, Path(function.__code__.co_filename).parents[max(depth - 2, 0)]}
        for value in function.__globals__.values():
            source = value.__name__ if ismodule(value) else getattr(value, "__module__", "")
            found |= _FOLDERS.get(source, set())
        _FOLDERS[module] = found
    return _FOLDERS[module]


def _cached(decorator: Any, function: Any) -> Any:
    """Cache under a name that changes with any file in the function's `_folders`.

    numba checks only the function's file, so it would keep stale copies of what that calls.
    """
    if _CONFIG.DISABLE_JIT:
        return _refuse
    function.__qualname__ += "_" + "".join(sorted(map(_digest, _folders(function))))
    function.__qualname__ += "_checked" if _CONFIG.BOUNDSCHECK else ""
    try:
        return decorator(cache=True)(function)
    except RuntimeError:  # no folder is writable: compile in each process
        return decorator()(function)


def _refuse(*_: Any) -> NoReturn:
    raise InputError("nomagym's engine runs only when compiled: unset NUMBA_DISABLE_JIT")


def _compile(function: Any, **options: Any) -> Any:
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True} | options
    return _cached(functools.partial(numba.njit, **options), function)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, which spares it all reference counting."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a small `kernel` into each of its callers."""
    _folders(function)
    options = _OPTIONS | {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return register_jitable(**options)(function)


def spliced(function: Function) -> Function:
    """Like `inlined`, but pasted in before compiling. That is quicker to compile for a function
    with one caller, or one that only calls others."""
    return _compile(function, inline="always")


def reducing(function: Function) -> Function:
    """Compile a `kernel` whose sums may be reordered, so that they use vector instructions."""
    return _compile(function, _nrt=False, fastmath={"contract", "reassoc", "nsz"})


def allocating(function: Function) -> Function:
    """Compile a function that creates arrays.

    It must not return one to Python: numba turns a Ctrl-C at that moment into a SystemError.
    """
    return _compile(function, _nrt=True)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a C function of this signature, now."""
    compiled = _cached(functools.partial(numba.cfunc, signature, **_OPTIONS), function)
    return _refuse() if compiled is _refuse else compiled


class _Notice(event.Listener):
    """Tells someone at a terminal, once, why the first step is slow."""

    given = False

    def on_start(self, compiling: Any) -> None:
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("nomagym") and sys.stderr and sys.stderr.isatty():
            self.given = True
            print("nomagym: compiling for this machine; later runs reuse it", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Notice())

"""Splitting a batch's rows between threads.

Kernels release the GIL, so plain Python threads serve. numba's own thread pools are not used:
they are unsafe after a fork or beside torch's.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from nomagym.arrays import Ints

_LEAST_ROWS = 16  # fewer take less time than waking a thread


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """Up to `count` threads, the caller's included. A copy or a forked child starts its own."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process id

    def run(self, work: Callable[..., None], rows: Ints, *arguments: Any) -> None:
        """Call `work(part, *arguments)` on parts of `rows`, and wait for all of them."""
        parts = min(self._count, len(rows) // _LEAST_ROWS)
        if parts <= 1:
            return work(rows, *arguments)
        if (pool := self._pools.get(os.getpid())) is None:
            pool = self._pools[os.getpid()] = ThreadPoolExecutor(self._count - 1, "nomagym")
        size = -(-len(rows) // parts)
        starts = range(size, len(rows), size)
        futures = [pool.submit(work, rows[start : start + size], *arguments) for start in starts]
        try:
            work(rows[:size], *arguments)
        finally:
            errors = [future.exception() for future in futures]
        for error in filter(None, errors):
            raise error

    def close(self) -> None:
        """Stop this process's threads."""
        if (pool := self._pools.pop(os.getpid(), None)) is not None:
            pool.shutdown()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._count,)

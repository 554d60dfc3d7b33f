"""Splitting a batch's rows between threads.

Kernels release the GIL, so plain Python threads serve. numba's own thread pools are not used:
they are unsafe after a fork or beside torch's.

Waking a sleeping thread can take as long as a fifth of a step. So each side spins briefly, without
the GIL, before it sleeps on its queue. The queues make it correct; spinning only saves time.
"""

import functools
import math
import os
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from nomagym.arrays import Ints
from nomagym.engine.simd.intrinsics import load_shared
from nomagym.engine.simd.jit import kernel

_LEAST_ROWS = 16  # fewer take less time than handing them over
_SPINS, _GRACE = 30_000, 1_500  # of about 8 ns each
_POSTED, _FINISHED = 0, 8  # counts of jobs, a cache line apart


@kernel
def _spin(counts: Ints, finished: int) -> float:
    """Announce `finished` jobs and wait a little for the next; or, given 0, wait for the result."""
    idle = 2.0  # square roots pass the time, and leave most of the core to its other thread
    if finished:
        counts[_FINISHED] = finished
    for _ in range(_SPINS):
        if (load_shared(counts[_POSTED:]) > load_shared(counts[_FINISHED:])) == (finished > 0):
            break
        idle = math.sqrt(idle + 1.0)
    for _ in range(_GRACE if finished else 0):  # until the poster has let go of the GIL
        idle = math.sqrt(idle + 1.0)
    return idle


class _Worker(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="nomagym", daemon=True)
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._errors: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        self._counts = np.zeros(2 * _FINISHED, np.int64)
        self.start()

    def post(self, job: Callable[[], None] | None) -> None:
        """Start a job; None ends the thread."""
        self._jobs.put(job)
        self._counts[_POSTED] += 1

    def wait(self) -> BaseException | None:
        """Return the job's error, if it had one."""
        _spin(self._counts, 0)
        return self._errors.get()

    def run(self) -> None:
        finished = 0
        while job := self._jobs.get():
            try:
                job()
                self._errors.put(None)
            except BaseException as error:
                self._errors.put(error)
            del job  # it would keep the environment alive
            finished += 1
            _spin(self._counts, finished)


def _stop(workers: dict[int, list[_Worker]], wait: bool = False) -> None:
    for worker in workers.pop(os.getpid(), []):
        worker.post(None)
        if wait:
            worker.join()


class Threads:
    """Up to `count` threads, the caller's included. A copy or a forked child starts its own."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._workers: dict[int, list[_Worker]] = {}  # by process id
        weakref.finalize(self, _stop, self._workers)

    def run(self, work: Callable[..., None], rows: Ints, *arguments: Any) -> None:
        """Call `work(part, *arguments)` on parts of `rows`, and wait for all of them."""
        parts = min(self._count, len(rows) // _LEAST_ROWS)
        if parts <= 1:
            return work(rows, *arguments)
        size, workers = -(-len(rows) // parts), self._workers.setdefault(os.getpid(), [])
        starts = range(size, len(rows), size)
        while len(workers) < len(starts):
            _spin(np.zeros(2 * _FINISHED, np.int64), 0)  # load it here, not beside a later fork
            workers.append(_Worker())
        try:
            for worker, start in zip(workers, starts, strict=False):
                worker.post(functools.partial(work, rows[start : start + size], *arguments))
            work(rows[:size], *arguments)
            for error in filter(None, [worker.wait() for worker in workers[: len(starts)]]):
                raise error
        except BaseException:
            self.close()  # some may still be at work, and their answers would come too late
            raise

    def close(self) -> None:
        """Stop this process's threads."""
        _stop(self._workers, wait=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._count,)

"""Running independent jobs in this process or in several, and sharing out the cores."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

from nomagym import InputError

Result = TypeVar("Result")
Progress = Callable[[int, int], None]  # jobs done, and jobs in all


def run_jobs(
    jobs: Sequence[Callable[[], Result]], workers: int, progress: Progress | None = None
) -> list[Result]:
    """Return each job's result, in order."""
    if workers < 1:
        raise InputError(f"workers = {workers}: expected at least 1")
    results = []
    for result in (job() for job in jobs) if workers == 1 else _in_processes(jobs, workers):
        results.append(result)
        if progress:
            progress(len(results), len(jobs))
    return results


def process_pool(workers: int) -> ProcessPoolExecutor:
    """Return fresh processes that end at once on Ctrl-C, or when this process dies."""
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Give torch this many threads for a while, if it is loaded."""
    if (torch := sys.modules.get("torch")) is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _in_processes(jobs: Sequence[Callable[[], Result]], workers: int) -> Iterator[Result]:
    pool = process_pool(min(workers, len(jobs)))
    try:
        for future in [pool.submit(job) for job in jobs]:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, args=(multiprocessing.parent_process(),), daemon=True).start()

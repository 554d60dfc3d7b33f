"""How many threads or processes to use."""

import contextlib
import sys
from collections.abc import Iterator


def usable_cores() -> int:
    """Return how many cores this process may use, under its affinity and any container's quota."""
    import loky  # only vectors and commands need it

    return loky.cpu_count()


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

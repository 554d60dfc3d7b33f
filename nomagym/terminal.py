"""Terminal output. Users' text stays text: it is never read as markup or as control codes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from rich import box, progress
from rich.console import Console
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text


def printable(value: object) -> str:
    """Return text with its control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def literal(value: object) -> Text:
    """Return text for a table's cell."""
    return Text(printable(value))


def plain_table(*headers: str, right: Sequence[str] = ()) -> Table:
    """Return an empty table, with the columns in `right` aligned right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(
            literal(header), justify="right" if header in right else "left", overflow="fold"
        )
    return table


def show(*things: str | Table) -> None:
    """Print lines and tables. In a file or a pipe, a table is as wide as it needs to be."""
    for thing in things:
        console = Console(highlight=False)
        if isinstance(thing, str):
            console.print(literal(thing), soft_wrap=True)
            continue
        if not console.is_terminal:
            console.width = Measurement.get(
                console, console.options.update_width(400), thing
            ).maximum
        console.print(thing)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[..., None]]:
    """Yield `update(done, total, note="")`. The first update starts a bar on standard error."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    bar = progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=2)
    task = bar.add_task(label, note="")

    def update(done: float, total: float, note: str = "") -> None:
        bar.update(task, completed=done, total=total, note=note)
        bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()

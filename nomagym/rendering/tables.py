"""Tables in which users' text stays text: it is never read as markup or as control codes."""

from collections.abc import Sequence

from rich import box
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

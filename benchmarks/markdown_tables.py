"""Tables as the docs have them."""

from collections.abc import Iterable, Iterator


def markdown(header: list[str], rows: Iterable[list[str]]) -> Iterator[str]:
    yield f"| {' | '.join(header)} |\n{'|---' * len(header)}|"
    yield from (f"| {' | '.join(row)} |" for row in rows)


def table(header: list[str], rows: Iterable[list[str]]) -> None:
    print()
    for line in markdown(header, rows):
        print(line, flush=True)

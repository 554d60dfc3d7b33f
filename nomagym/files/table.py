"""CSV tables as people save them: any delimiter, decimal commas, titles, padding and blank rows."""

import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from nomagym.errors import InputError
from nomagym.files.text import read_text

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 100  # how far down the header may be
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}(?:(?P=mark)\d{3})*")
_LARGE = ("_bps", "_hz", "_bits")  # only these columns reach the thousands
_SPACES = str.maketrans({"\u2212": "-"} | dict.fromkeys(" "))


@dataclass(frozen=True)
class Table:
    """The rows under a header, as text. Column names are in lower case, with underscores."""

    path: Path
    columns: dict[str, int]
    rows: list[list[str]]
    lines: list[int]  # where each row is in the file
    repeated: frozenset[str]  # columns that stand twice

    def text(self, name: str) -> list[str]:
        """Return a column. A short row gives empty text."""
        if name in self.repeated:
            raise InputError(f"{self.path} has two columns named {name!r}")
        i = self.columns[name]
        return [row[i] if i < len(row) else "" for row in self.rows]

    def numbers(self, *names: str) -> list[list[float]]:
        """Return columns as numbers, with NaN for what is not one.

        These columns together decide whether a comma is the decimal mark.
        """
        columns = [self.text(name) for name in names]
        try:
            if not any("_" in "".join(column) for column in columns):  # float() would take 1_0
                return [list(map(float, column)) for column in columns]
        except ValueError:
            pass
        columns = [
            [normalize("NFKC", text).translate(_SPACES) for text in column] for column in columns
        ]
        decimal = self._decimal_mark(names, columns)
        return [[_number(text, decimal) for text in column] for column in columns]

    def error(self, row: int, name: str, expected: str) -> InputError:
        """Return the error for one value."""
        found = self.text(name)[row]
        problem = f"found {found[:60]!r}" if found else "the value is missing"
        return InputError(
            f"{self.path}, row {self.lines[row]}, column {name}: {problem}; expected {expected}"
        )

    def _decimal_mark(self, names: tuple[str, ...], columns: list[list[str]]) -> str:
        """Go by the values that can be read in one way only: 1,234 may be either."""
        votes, doubtful = {".": 0, ",": 0}, None
        for name, column in zip(names, columns, strict=True):
            for row, text in enumerate(column):
                if name.endswith(_LARGE) and _GROUPED.fullmatch(text):
                    doubtful = doubtful or ((row, name) if "," in text else None)
                elif marks := re.findall(r"[.,](?=\d)", text):
                    votes[marks[-1]] += 1
        if doubtful and not any(votes.values()):
            raise self.error(*doubtful, "a number without a comma, which could be read in two ways")
        return "," if votes[","] > votes["."] else "."


def _number(text: str, decimal: str) -> float:
    group = "." if decimal == "," else ","
    whole, _, fraction = text.partition(decimal)
    if group in whole and not (_GROUPED.fullmatch(whole) and "_" not in text):
        return math.nan
    try:
        plain = whole.replace(group, "") + (f".{fraction}" if decimal in text else "")
        return math.nan if "_" in plain else float(plain)
    except ValueError:
        return math.nan


def read_table(path: Path, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """Read the table under the first row that `is_header` accepts and `expected` describes."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        records = _records(path, text, delimiter)
        for _, record in itertools.islice(records, _TITLE_ROWS):
            names = [column_name(field) for field in record]
            if is_header(names):
                return _table(path, names, records)
    raise InputError(f"{path} has no header row with {expected}")


def column_name(field: str) -> str:
    """Return a header's text in lower case, with underscores between its words."""
    return "_".join(re.findall(r"[^\W_]+", field.lower()))


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            fields = [field.strip() for field in record]
            if any(fields):
                yield reader.line_num, fields
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}") from None


def _table(path: Path, names: list[str], records: Iterator[tuple[int, list[str]]]) -> Table:
    lines, rows = [], []
    for line, row in records:
        if any(row[len(names) :]):
            raise InputError(
                f"{path}, row {line}: found {len(row)} values under {len(names)} column names; "
                "is a decimal comma splitting a number?"
            )
        if column_name(row[0]) != names[0] or [column_name(field) for field in row] != names:
            lines.append(line)  # the header may recur, where files were joined
            rows.append(row)
    if not rows:
        raise InputError(f"{path} has no rows under its header")
    columns = {name: i for i, name in enumerate(names)}
    repeated = frozenset(name for i, name in enumerate(names) if columns[name] != i)
    return Table(path, columns, rows, lines, repeated)


def safe_text(text: str) -> str:
    """Return text that a spreadsheet will show, and not run as a formula."""
    return f"'{text}" if text.lstrip("'").startswith(("=", "+", "-", "@", "\t", "\r")) else text


def original_text(text: str) -> str:
    """Undo `safe_text`."""
    return text[1:] if text.startswith("'") and safe_text(text[1:]) == text else text


def csv_bytes(header: list[str], rows: list[list[object]]) -> bytes:
    """Return a CSV file in which text stays text and floats keep every digit."""
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([*map(_field, row)] for row in rows)
    return file.getvalue().encode()


def _field(value: object) -> object:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return safe_text(value) if isinstance(value, str) else value

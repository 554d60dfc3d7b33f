"""A table's file as rows of text: delimited text, split in each likely way, or a workbook."""

import csv
import functools
import io
import json
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from nomagym.errors import InputError
from nomagym.files.children import read_in_child
from nomagym.files.text import check_bytes, decoded, read_bytes

KINDS = "CSV or other delimited text, .xlsx or .ods"
_DELIMITERS = ",;\t|"
_IN_A_WORKBOOK = {"xl/workbook.xml", "content.xml"}

Records = Iterator[tuple[int, list[str]]]  # the rows that are not blank, each with its number


class Exact(str):
    """A workbook's number. Its point is a decimal point, whatever the text beside it uses."""


class Sheet(NamedTuple):
    """One way to read a file."""

    source: str  # for messages
    records: Callable[[], Records]
    by_spaces: bool = False


def read_sheets(path: Path, kinds: str = KINDS) -> list[Sheet]:
    """Return a workbook's sheets, or text as split by each delimiter. `kinds` is for the error."""
    data, expected = read_bytes(path), f"of a kind that is read here: {kinds}"
    if _is_workbook(path, data):
        sheets = json.loads(read_in_child("workbook", path, data))
        return [
            Sheet(f"{path}, sheet {name!r}", functools.partial(_cells, rows))
            for name, rows in sheets.items()
        ]
    text = decoded(path, data, expected)
    return [
        Sheet(str(path), functools.partial(_fields, path, text, mark), mark == " ")
        for mark in (*_DELIMITERS, " ")
    ]


def _is_workbook(path: Path, data: bytes) -> bool:
    if not data.startswith(b"PK\3\4"):
        return False
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
    except Exception as error:  # the parser raises many kinds
        raise InputError(f"cannot read {path}: it is damaged ({error})") from None
    check_bytes(path, sum(member.file_size for member in members))
    return any(member.filename in _IN_A_WORKBOOK for member in members)


def _cells(rows: list[tuple[int, list[object]]]) -> Records:
    for line, row in rows:
        if any(fields := list(map(_text, row))):
            yield line, fields


def _text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).replace("\u00a0", " ").strip()
    return Exact(repr(value).removesuffix(".0"))


def _fields(path: Path, text: str, delimiter: str) -> Records:
    if delimiter == " ":  # columns that are lined up with spaces
        yield from ((i, row.split()) for i, row in enumerate(text.split("\n"), 1) if row.strip())
        return
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            if any(fields := [field.strip() for field in record]):
                yield reader.line_num, fields
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}") from None

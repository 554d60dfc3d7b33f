"""Workbooks, in `.xlsx` and `.ods`."""

import csv
import datetime
import zipfile
from pathlib import Path

import openpyxl
import pytest
import python_calamine
from odf import opendocument, style, table, text

from nomagym import InputError, InputWarning, read_trace, write_trace
from nomagym.files.survey import read_survey
from oracle import sample

NAMES = ["a.xlsx", "a.ods"]
pytestmark = pytest.mark.longer  # each file is read in a process of its own


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_sheets(name, sheets, hidden=(), merged=()):
    """Write `sheets` by their names. `merged` cells, of the last, are given as "A2:A3"."""
    (_sheets_as_ods if name.endswith(".ods") else _sheets_as_xlsx)(name, sheets, hidden, merged)


def _sheets_as_xlsx(name, sheets, hidden, merged):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(name)


def _sheets_as_ods(name, sheets, hidden, merged):
    book, unseen = opendocument.OpenDocumentSpreadsheet(), style.Style(name="h", family="table")
    unseen.addElement(style.TableProperties(display="false"))
    book.automaticstyles.addElement(unseen)
    for title, rows in sheets.items():
        sheet = table.Table(name=title, **({"stylename": "h"} if title in hidden else {}))
        book.spreadsheet.addElement(sheet)
        for row in rows:
            sheet.addElement(line := table.TableRow())
            for value in row:
                line.addElement(_ods_cell(value))
    for left, top, right, bottom in map(openpyxl.utils.range_boundaries, merged):
        cell = sheet.childNodes[top - 1].childNodes[left - 1]
        cell.setAttribute("numberrowsspanned", bottom - top + 1)
        cell.setAttribute("numbercolumnsspanned", right - left + 1)
    book.save(name)


def _ods_cell(value):
    if value is None:
        return table.CoveredTableCell()
    if isinstance(value, int | float):
        return table.TableCell(valuetype="float", value=value)
    cell = table.TableCell(valuetype="string")
    cell.addElement(text.P(text=str(value)))
    return cell


def save_rows(name, rows):
    save_sheets(name, {"notes": [["notes", datetime.date(2030, 1, 1)]], "data": rows})


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_workbook_gives_the_cells_of_its_csv(name):
    write_trace("a.csv", [sample("paper-12", seed, clustering="random") for seed in range(2)])
    header, *rows = csv.reader(Path("a.csv").read_text().splitlines())
    rows = [[field if field.isalpha() else float(field) for field in row] for row in rows]
    save_rows(name, [["Site A"], [""], header, *rows])
    for found, expected in zip(read_trace(name), read_trace("a.csv"), strict=True):
        assert found.names == expected.names and found.clusters == expected.clusters
        assert found.snr == pytest.approx(expected.snr, rel=1e-13)
        assert found.target_bps == pytest.approx(expected.target_bps, rel=1e-13)


@pytest.mark.parametrize("name", NAMES)
def test_a_workbooks_numbers_are_exact_beside_text_and_its_errors_name_the_sheet(name):
    save_rows(name, [["rsrp"], [-84.125], ["-101,5"], ["-90,5"]])
    assert read_survey(name).values.tolist() == [-84.125, -101.5, -90.5]
    save_rows(name, [["type", "target_bps", "snr_db_0"], [""], ["mMTC", 1.0, "high"]])
    with pytest.raises(InputError, match="sheet 'data', row 3, column snr_db_0: found 'high'"):
        read_trace(name)
    Path(name).write_bytes(Path(name).read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        read_trace(name)


@pytest.mark.parametrize("name", NAMES)
def test_a_hidden_sheet_is_never_read(name):
    sheets = {"old": [["rsrp"], [-60], [-61]], "site": [["Level", "tech"], [-90, "4G"]]}
    save_sheets(name, sheets, hidden=["old"])
    assert read_survey(name).values.tolist() == [-90]
    assert read_survey(name, 1, "dbm").values.tolist() == [-90]
    with pytest.raises(InputError, match=r"sheet 'old' is hidden.*unhide it"):
        read_survey(name, "rsrp")


def test_a_second_sheet_with_the_columns_is_named_in_a_warning():
    save_sheets("a.xlsx", {"north": [["rsrp"], [-60]], "south": [["rsrp"], [-90]]})
    with pytest.warns(InputWarning, match=r"only .*'north' is read, though .*'south'"):
        assert read_survey("a.xlsx").values.tolist() == [-60]


@pytest.mark.parametrize("name", NAMES)
def test_a_merged_cell_holds_for_every_row_beside_it(name):
    rows = [["Level", "lat", "lon", "NetworkTech"], [-100, 49, 16, "4G"], [-101, None, None, None]]
    rows += [[-60, 50, 17, "3G"], [-61, 51, 17, None]]
    save_sheets(name, {"log": rows}, merged=["B2:B3", "C2:C3", "D2:D3", "D4:D5"])
    survey = read_survey(name)
    assert (survey.values.tolist(), survey.place.tolist()) == ([-100, -101], [0, 0])


@pytest.mark.parametrize("name", NAMES)
def test_merging_spreads_a_number_but_repeats_no_heading_and_no_row(name):
    header = ["type", None, "target_bps", "snr_db_0", "snr_db_1"]
    rows = [header, ["mMTC", None, 5, 10, None], [None] * 5, ["URLLC", None, 9, 0, 20]]
    save_sheets(name, {"site": rows}, merged=["A1:B1", "A2:B3", "C2:C3", "D2:E3"])
    (cell,) = read_trace(name)
    assert cell.snr.tolist() == [[10, 10], [1, 100]]


@pytest.mark.parametrize("value", ["=10*LOG10(25)", "#NUM!"])
def test_a_formula_without_a_result_is_given_as_a_cause(value):
    save_rows("a.xlsx", [["type", "target_bps", "snr_db_0"], ["mMTC", 10, value]])
    with pytest.raises(InputError, match=r"row 2, column snr_db_0.*A formula reads as empty"):
        read_trace("a.xlsx")
    save_rows("a.xlsx", [["rsrp"], [value]])
    with pytest.raises(InputError, match=r"no rows.*A formula reads as empty"):
        read_survey("a.xlsx")


@pytest.mark.parametrize(
    ("old", "new"), [("workbook.xml", "Workbook.xml"), ("/", "\\"), ("xl/", "")]
)
def test_a_workbook_is_read_wherever_its_writer_put_the_parts(old, new):
    save_rows("usual.xlsx", [["rsrp"], [-90]])
    with zipfile.ZipFile("usual.xlsx") as usual, zipfile.ZipFile("a.xlsx", "w") as moved:
        for member in usual.namelist():
            content = usual.read(member)
            moved.writestr(
                member.replace(old, new), content if new else content.replace(b"xl/", b"")
            )
    try:
        python_calamine.CalamineWorkbook.from_path("a.xlsx").close()
    except python_calamine.CalamineError:
        pytest.skip("this version of python-calamine cannot read that layout")
    assert read_survey("a.xlsx").values.tolist() == [-90]


def test_an_excel_97_workbook_is_read():
    """It has the levels -84.5 and -101 of 4G, and two more beside a merged cell that says 3G."""
    assert read_survey(Path(__file__).with_name("drive.xls")).values.tolist() == [-84.5, -101]

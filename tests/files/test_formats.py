"""Workbooks, JSON, and the files that are neither."""

import gzip
import json
import zipfile
from datetime import UTC, datetime, time

import pytest
from openpyxl import Workbook
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from asyncmpc import ModelError
from asyncmpc.files import formats
from asyncmpc.files.table import Table
from tests.helpers.tables import moments, step_means


def workbook(path, **sheets):
    book = Workbook()  # Its first sheet stays empty.
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_keeps_its_values_and_its_row_numbers(tmp_path):
    rows = [
        ["Export"],
        [],
        ["date", "time", "kwh", "note"],
        [datetime(2026, 3, 4), time(8, 15), 1.234, "two\nlines; a, b"],
        [datetime(2026, 3, 5), time(0, 0), 2000],
    ]
    table = Table.read(workbook(tmp_path / "a.xlsx", March=rows))
    assert moments(table, "time") == [datetime(2026, 3, 4, 8, 15), datetime(2026, 3, 5)]
    assert table.numbers("kwh").tolist() == [1.234, 2000]
    assert table.line(1) == 5


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("shown_as", ["h:mm", "HH:MM:SS", "[h]:mm", "[$-409]h:mm AM/PM;@"])
def test_24_00_in_a_sheet_is_the_end_of_its_day(tmp_path, epoch, shown_as):
    book = Workbook()
    book.epoch = epoch
    book.active.append(["date", "time", "since"])
    for row, hour in enumerate((23, 24), start=2):
        book.active.append([datetime(2026, 3, 4), hour / 24, datetime(1904, 1, 2)])
        book.active.cell(row, 2).number_format = shown_as
    book.save(tmp_path / "a.xlsx")
    table = Table.read(tmp_path / "a.xlsx")
    assert moments(table, "time") == [datetime(2026, 3, 4, 23), datetime(2026, 3, 5)]
    assert moments(table, "since")[0] == datetime(1904, 1, 2)


HOURS = [{"time": f"2026-06-01 0{n}:00:00 CEST+0200", "value": n, "note": None} for n in range(2)]


@pytest.mark.parametrize(
    "document",
    [
        {"result": {"data": [None, HOURS[0], None, HOURS[1]]}, "error": None},
        [[HOURS[0], None], None, [HOURS[1]]],
        {"result": [{"id": 7, "series": [None, {"unit": "kW", "data": HOURS}]}]},
        [{"day": "2026-06-01", "hours": HOURS}, {"day": "2026-06-02", "hours": None}],
    ],
)
def test_records_may_be_nested_and_have_nulls(read, document):
    table = read(json.dumps(document), "value")
    assert step_means(table, "value", datetime(2026, 5, 31, 22, tzinfo=UTC), 60, 2).tolist() == [
        0,
        1,
    ]


def test_a_wrappers_cells_pick_its_rows(read):
    meters = [{"meter": "a", "data": HOURS}, {"meter": "b", "data": HOURS[1:]}]
    table = read(json.dumps(meters), "value", "meter")
    assert table.where({"meter": "b"}).numbers("value").tolist() == [1]


@pytest.mark.parametrize("record", [{"station": "a"}, {"start": "2026-06-01 00:00", "energy": "5"}])
def test_records_that_are_rows_themselves_are_no_wrappers(read, record):
    assert read(json.dumps([record | {"log": HOURS}]), "station", "kwh").names == list(record)


def test_a_number_is_not_reread_with_the_comma_of_a_text_beside_it(tmp_path):
    table = Table.read(workbook(tmp_path / "a.xlsx", one=[["a", "b"], ["1,5", 1], [1.234, 1]]))
    with pytest.raises(ModelError, match="row 3, column 'a'"):
        table.numbers("a")


def test_a_no_break_space_may_group_thousands_in_a_sheet(tmp_path):
    table = Table.read(workbook(tmp_path / "a.xlsx", one=[["a", "b"], ["1\u00a0200,5", 1]]))
    assert table.numbers("a").tolist() == [1200.5]


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", March=[["a"], [3]], April=[["a"], [4]], Notes=[["Hello"]])
    with pytest.raises(ModelError, match=r"choose from March, April, as in 'a\.xlsx#March'"):
        Table.read(path)
    assert Table.read(f"{path}#April").numbers("a").tolist() == [4]


def test_json_that_holds_one_list_of_records(tmp_path):
    items = [
        {"id": "a", "meter": {"kwh": 1.234}, "inputs": [{"x": 1}]},
        {"id": "b", "meter": {"kwh": None}, "late": True},
    ]
    (path := tmp_path / "a.json").write_text(json.dumps({"_meta": {"n": 2}, "_items": items}))
    table = Table.read(path)
    assert table.names == ["id", "meter.kwh", "late"]
    assert table.numbers("meter.kwh", empty=0).tolist() == [1.234, 0]
    assert table.line(1) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"a": [{"x": 1}], "b": [{"x": 2}]}', "more than one list of records"),
        (b'{"a": [1, 2]}', "no list of records"),
        (b'[{"x": 1}, 2]', "row 2: is not a record"),
        (b'[{"x": 1}, null, {"x": 2}]', "row 2: is not a record"),
        (b'[{"x": 1, "x": 2}]', "'x': appears twice"),
        (b'[{"x": 1},', "is not valid JSON"),
        (b"[" * 200_000, "is not valid JSON"),
        (b"%PDF-1.7", "is a PDF document"),
        (gzip.compress(b"a,b"), "is a gzip archive"),
        (b"\xd0\xcf\x11\xe0", r"old Excel workbook \(.xls\)"),
        (b"<!DOCTYPE html><p>Log in", "is an HTML page"),
        (b'<?xml version="1.0"?>', "is an XML document"),
        (b"PK\x03\x04 cut short", "is a damaged workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_kind_of_file_is_named(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ModelError, match=message):
        Table.read(tmp_path / "a.csv")


def test_a_zip_archive_is_no_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "a,b")
    with pytest.raises(ModelError, match="is a zip archive"):
        Table.read(tmp_path / "a.zip")


def test_the_size_limits_hold_for_every_kind(tmp_path, monkeypatch):
    sheet = workbook(tmp_path / "a.xlsx", one=[["a", "b"], *[[1, 2]] * 500])
    (records := tmp_path / "a.json").write_text(json.dumps([{"a": 1, "b": 2}] * 500))
    monkeypatch.setattr(formats, "MOST_TABLE_CELLS", 100)
    for path in (sheet, records):
        with pytest.raises(ModelError, match="cells is over the limit"):
            Table.read(path)
    monkeypatch.setattr(formats, "MOST_TABLE_BYTES", sheet.stat().st_size)
    with pytest.raises(ModelError, match="unpacked bytes is over the limit"):
        Table.read(sheet)

"""Tables as people save them."""

from datetime import datetime, timedelta

import pytest

from asyncmpc import ModelError
from asyncmpc.files import layout
from tests.helpers.tables import moments, step_means

CLEAN = "time,price\n2026-03-14T00:00,0.25\n2026-03-14T01:00,1.5\n2026-03-14T02:00,-2\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
START = datetime(2026, 3, 14)


def dated(spelling):
    rows = zip((START + timedelta(hours=n) for n in range(3)), (0.25, 1.5, -2), strict=True)
    return "time;price\n" + "".join(f"{time:{spelling}};{price}\n" for time, price in rows)


UNTIDY = {
    "clean": CLEAN,
    "semicolons": GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "hint": "sep=;\n" + GERMAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Tarif für März;\n" + GERMAN.replace("0,25", "0,25 €")).encode("cp1252"),
    "title": "Tariff, as exported\nMeter,12345\nDate,2026-03-01\n\n" + CLEAN,
    "header": CLEAN.replace("time,price", ' Time , "PRICE" '),
    "other time column": "Tariff, March\n" + CLEAN.replace("time", "Beginn"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "newest first": "time,price\n" + "\n".join(CLEAN.splitlines()[:0:-1]),
    "date and time apart": CLEAN.replace("T", ",").replace("time", "date,time"),
    "units": CLEAN.replace("price", "price\n,[€/kWh]"),
    "wide blank row": CLEAN.replace("price", "price\n,,,,"),
    "full-width": CLEAN.replace("1.5", "１．５"),
    "24:00": CLEAN.replace("14T00", "13T24"),
    **{
        spelling: dated(spelling)
        for spelling in (
            "%d.%m.%Y %H:%M",
            "%d/%m/%y %H.%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%Y/%m/%d %H:%M",
            "%d-%b-%Y %H:%M",
            "%a, %B %d, %Y %I:%M %p",
        )
    },
}


@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_file_gives_the_clean_result(read, form):
    assert step_means(read(UNTIDY[form]), "price", START, 60, 3).tolist() == [0.25, 1.5, -2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "", "row 3, column 'price': is empty"),
        (",1.5", "", "row 3, column 'price': is empty"),
        ("1.5", "nan", "row 3, column 'price': 'nan' is not a number"),
        ("1.5", "1,5", "row 3: has more cells"),
        ("1.5", '"1.5', "row 3: has a quote"),
        ("2026-03-14T", "03/04/2026 ", "row 2, column 'time': .* day or the month first"),
        ("2026-03-14T01", "01", "row 3, column 'time': '01:00' is not a date"),
        ("T01:00", "T01:00Z", "row 2, column 'time': .* other rows do"),
        (":00,", ":00Z,", "row 2, column 'time': .* the start of the run has none"),
        ("T01:00", " 01:00 CST", "row 3, column 'time': CST may stand for several time zones"),
        ("T01", "T00", "row 3, column 'time': repeats the time of row 2"),
        ("T00:00", "T00:30", "row 2, column 'price': the series begins after"),
        ("T02:00", "T01:30", "row 4, column 'price': the series ends after 2 of"),
        ("price", "prices", "row 1: there is no column 'price'; did you mean 'prices'"),
        ("time,price\n", "", "has no header"),
        (CLEAN, "time,price", "has no rows"),
        (CLEAN, "\n", "is empty"),
        (CLEAN, "price\n1\n\n2\n3", "row 3, column 'price': is empty"),
        (CLEAN, 'price,n\n"1,234",1', "row 2, column 'price': .* thousands or decimals"),
    ],
)
def test_a_fault_is_named_by_file_row_and_column(read, old, new, message):
    with pytest.raises(ModelError, match=f"a.csv: {message}"):
        step_means(read(CLEAN.replace(old, new)), "price", START, 60, 3)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a;b\n6,656;x", [6.656]),
        ("a;b\n1.234;x\n1.234,5;y", [1234, 1234.5]),
        ('a,b\n"1,234",x\n0.5,y', [1234, 0.5]),
        ("a\n0,5\n1,25", [0.5, 1.25]),
        ("Title\na\n1e3\n−2", [1000, -2]),
        ("a,b\n,x", [7]),
        ("a\n(0.02)\n0.02-\n($3)\n$(1 234.5)\n0.5", [-0.02, -0.02, -3, -1234.5, 0.5]),
        ("a;b\n(0,02 €);x\n1.234,5- €;y", [-0.02, -1234.5]),
    ],
)
def test_numbers(read, text, values):
    assert read(text).numbers("a", empty=7).tolist() == values


@pytest.mark.parametrize("text", ["5.-", "(-2)", "-2-", "(2", "(2)-", "()", "2-3"])
def test_a_sign_that_is_in_doubt_is_no_number(read, text):
    with pytest.raises(ModelError, match="is not a number"):
        read(f"a;b\n1;x\n{text};y").numbers("a")


@pytest.mark.parametrize(
    "text",
    [
        "station,max_kw\nA,1\nTotal Mill Lane,2",
        "name,time,price\nBase,07:00,1\nMax,17:00,2",
        "home,time,kw\nA,2026-03-14,1\ntotal,2026-03-14,2",
    ],
)
def test_a_last_row_that_only_sounds_like_totals_is_kept(read, text):
    assert len(read(text)) == 2


@pytest.mark.slow
def test_a_long_row_is_found_far_down_a_file(read):
    # pandas before 3.1 cuts short the first row of each chunk, and a chunk this wide has 2,048.
    rows = ["1," * 299 + "1"] * 2048
    header = ",".join(f"c{n}" for n in range(300))
    with pytest.raises(ModelError, match="row 2049: has more cells"):
        read("\n".join([header, *rows[:2047], rows[0] + ",5"]))


def test_blank_lines_and_short_rows_are_no_fault_of_quotes(read):
    table = read("a,b,c,d\n" + "\n" * 10 + "1\n2,2,2,2")
    assert (table.texts("a"), table.texts("d"), table.line(0)) == (["1", "2"], ["", "2"], 12)


def test_a_cell_may_be_long(read):
    assert read("a,b\n1,x\n2," + "y" * 200_000).numbers("a").tolist() == [1, 2]


def test_lines_are_the_files_own(read):
    table = read('Site\n\nname,note,Max kW\n a ,"two\nlines",1\n\nb,,2\n')
    assert (table.texts("NAME"), table.line(0), table.line(1)) == (["a", "b"], 4, 7)
    assert table.where({"max_kw": 2.0}).line(0) == 7


def test_any_column_settles_the_order_of_day_and_month(read):
    table = read("arrival,departure\n12/04/2026 22:00,13/04/2026 06:00")
    assert moments(table, "arrival") == [datetime(2026, 4, 12, 22)]


@pytest.mark.parametrize(
    "text",
    ["2026-03-14T02:00+02:00", "14/03/2026 02:00 GMT+2", "2026-03-14 0:00 UTC", "1773446400"],
)
def test_offsets(read, text):
    assert moments(read(f"time,a\n{text},1"), "time") == [START]


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("day", "hours"), [("03-29", [0, 1, 3, 4]), ("10-25", [1, 2, 2, 3])])
def test_the_clocks_change(read, day, hours, direction, minutes):
    times = [f"2026-{day} {h:02}:{m:02}" for h in hours for m in range(0, 60, minutes)]
    table = read("time,a\n" + "\n".join([f"{t},{n}" for n, t in enumerate(times)][::direction]))
    means = step_means(table, "a", datetime.fromisoformat(times[0]), minutes, 4, "Europe/Berlin")
    assert means.tolist() == list(range(len(times)))
    instants = moments(table, "time", "Europe/Berlin")
    assert max(instants) - min(instants) == timedelta(hours=4, minutes=-minutes)


@pytest.mark.parametrize(("day", "message"), [("03-29", "is skipped"), ("10-25", "happens twice")])
def test_a_lone_time_in_the_changed_hour_is_refused(read, day, message):
    with pytest.raises(ModelError, match=f"row 2, column 'time': .* {message}"):
        moments(read(f"time,a\n2026-{day} 02:30,1"), "time", "Europe/Berlin")


def test_a_step_gets_its_mean(read):
    assert step_means(read(CLEAN), "price", START, 90, 1) == pytest.approx([1 / 1.5, -1.25 / 1.5])


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(layout, "MOST_TABLE_CELLS", 5)
    with pytest.raises(ModelError, match="split the file"):
        read(CLEAN)


def test_a_row_that_groups_columns_is_no_header(read):
    assert read("Details,,Values\nstation,circuit,kw\na,b,1").texts("station") == ["a"]


def test_a_row_that_belongs_to_nobody_is_refused(read):
    with pytest.raises(ModelError, match="row 3, column 'home': is empty"):
        read("home,kw\n1,2\n,3").where({"home": 1})

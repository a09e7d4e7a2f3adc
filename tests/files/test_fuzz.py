"""Whatever is written is read back as it was meant, or is refused. It is never misread."""

import csv
import io
import math
from contextlib import suppress
from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncmpc import ModelError
from asyncmpc.files import dates, decimals
from asyncmpc.files.table import Table
from tests.helpers.tables import moments

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

MOMENTS = st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)).map(
    lambda moment: moment.replace(second=0, microsecond=0)
)
DAYS = ["%F", "%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%d-%b-%Y", "%a, %d %b %Y", "%B %d, %Y"]
DOUBTFUL_DAYS = ["%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d-%m-%Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%H:%M:%S.000", "%I:%M %p", "%I:%M:%S %p", "%H.%M", "%Hh%M"]
OFFSETS = {"": 0, " Z": 0, " UTC": 0, " GMT": 0, "+01:00": 60, " +0530": 330, " GMT-7": -420}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "a.csv"

    def read(rows, delimiter=";", above="", encoding="utf-8", end="\n", **options):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator=end, **options).writerows(rows)
        path.write_bytes((above + text.getvalue()).encode(encoding))
        return Table.read(path)

    return read


@seeded
@given(
    written=st.lists(MOMENTS, min_size=1, max_size=4),
    day=st.sampled_from(DAYS + DOUBTFUL_DAYS),
    clock=st.sampled_from(CLOCKS),
    offset=st.sampled_from(list(OFFSETS)),
    apart=st.booleans(),
)
@pytest.mark.slow
def test_dates(read, written, day, clock, offset, apart):
    if apart:
        rows = [["day", "clock"], *([f"{t:{day}}", f"{t:{clock}}{offset}"] for t in written)]
    else:
        rows = [["when", "n"], *([f"{t:{day} {clock}}{offset}", 1] for t in written)]
    meant = [moment - timedelta(minutes=OFFSETS[offset]) for moment in written]
    table = read(rows)
    column = "day+clock" if apart else "when"
    is_settled = any(t.day > 12 for t in written) or all(t.day == t.month for t in written)
    if day in DAYS or is_settled:
        assert moments(table, column) == meant
    else:
        with pytest.raises(ModelError, match="the day or the month first"):
            moments(table, column)


@seeded
@given(
    start=MOMENTS,
    minutes=st.sampled_from([15, 30, 60]),
    count=st.integers(2, 30),
    dash=st.sampled_from(["-", " - ", "–", " to "]),
    end=st.sampled_from(["%R", "%F %R"]),
)
@pytest.mark.slow
def test_ranges(read, start, minutes, count, dash, end):
    step = timedelta(minutes=minutes)
    starts = [start + n * step for n in range(count)]
    rows = [[f"{t:%F %R}{dash}{t + step:{end}}", 1] for t in starts]
    assert moments(read([["time", "n"], *rows]), "time") == starts


@seeded
@given(st.text("0123456789-+:./, TZ()CEMGapm–", max_size=32), st.booleans())
def test_any_text_is_a_time_or_our_error(text, dash_is_range):
    with suppress(ModelError):
        assert 1 < dates.read(text, None, dash_is_range=dash_is_range).moment.year < 9999


@seeded
@given(
    values=st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4),
    places=st.integers(0, 4),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", " "), (".", "'")]),
    delimiter=st.sampled_from(",;\t"),
)
@pytest.mark.slow
def test_numbers(read, values, places, marks, delimiter):
    point, group = marks
    meant = [value / 10**places for value in values]
    spelling = str.maketrans({".": point, ",": group})
    texts = [f"{value:,.{places}f}".translate(spelling) for value in meant]
    table = read([["n", "name"], *([text, "x"] for text in texts)], delimiter)
    if all(decimals.reads_both_ways(text) for text in texts if "." in text or "," in text):
        # Only the manual's rules can decide these. The file itself is told by one more number.
        table = read([["n", "name"], *([t, "x"] for t in [*texts, f"0{point}5"])], delimiter)
        meant.append(0.5)
    assert table.numbers("n").tolist() == meant


@seeded
@given(st.text("0123456789.,-+eE '$€", max_size=12), st.sampled_from(".,"))
def test_any_text_is_a_finite_number_or_none(text, mark):
    assert not math.isinf(decimals.parse(text, mark))


NOTES = st.sampled_from(["a; b; c; d", "Mill Lane, 4", "x|y|z|w|v", 'say "hi"', "A", "Süd", ""])


@seeded
@given(
    notes=st.lists(NOTES, min_size=1, max_size=6),
    order=st.permutations(range(4)),
    delimiter=st.sampled_from(",;\t|"),
    above=st.sampled_from(["", "Export\n", "Sessions, March\n\n", "Meter,12345\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
@pytest.mark.slow
def test_layouts(read, notes, order, delimiter, above, encoding, end, quoting):
    rows = [["id", "Start", "Total kWh", "Group"]]
    rows += [[n, f"2026-03-14 {n:02}:00", n + 0.5, note] for n, note in enumerate(notes)]
    rows = [[row[place] for place in order] for row in rows]
    table = read(rows, delimiter, above, encoding, end, quoting=quoting)
    assert table.texts("Group") == notes
    assert table.numbers("Total kWh").tolist() == [n + 0.5 for n in range(len(notes))]

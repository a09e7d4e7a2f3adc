"""Series as markets and meters publish them."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from asyncmpc import ModelError, load_scenario
from asyncmpc.files.times import time_columns
from tests.helpers.tables import moments, step_means

START = datetime(2026, 3, 14)
BERLIN = "Europe/Berlin"


def hourly(header, row, hours=range(3)):
    """Hour h has the price h + 1. The row may use its `start` and `end`, and `utc` in Berlin."""
    lines = [header]
    for hour in hours:
        start = START + timedelta(hours=hour)
        end, utc = start + timedelta(hours=1), start - timedelta(hours=1)
        lines.append(row.format(start=start, end=end, utc=utc, price=hour + 1, hour=hour))
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("HourUTC;HourLocal;price", "{utc};{start};{price}"),
        ("HourLocal;HourUTC;price", "{start};{utc};{price}"),
        ("datetime_utc,price", "{utc},{price}"),
        ("time (GMT),price", "{utc},{price}"),
        ("time (UTC+01:00),price", "{start},{price}"),
        ("time [Europe/Lisbon],price", "{utc},{price}"),
        (",price", "{start},{price}"),
        ("Beginn,price", "{start:%b %d %Y %I %p},{price}"),
        ("Beginn,price", "{utc:%Y%m%dT%H%M}Z,{price}"),
        (";Hours;price", "{start:%d-%m-%Y};{start:%H} - {end:%H};{price}"),
        ("Date/Time,price", "{start},{price}"),
        ("hour ending,price", "{end},{price}"),
        ("IntervalEnd,price", "{end},{price}"),
        ("INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,price", "{utc},{start},{price}"),
        ("periodend,periodstart,price", "{end},{start},{price}"),
        ("VALIDFROMUTC,VALIDTOUTC,price", "{utc},{start},{price}"),
        ("HOURENDING,price", "{end},{price}"),
        ("weekend,price", "{start},{price}"),
        ("Beginn,price", "{start:%R %d/%m/%y},{price}"),
        ("time,price", "{start} CET+0100,{price}"),
        ("day,clock,price", "{start:%F,%T} CET+0100,{price}"),
        ("end,start,price", "{end},{start},{price}"),
        ("date,time,price", "{start:%F},{start:%R}-{end:%R},{price}"),
        ("date,time,price", "{start:%F} 00:00:00,{start:%R},{price}"),
        ("Datum;von;bis;price", "{start:%d.%m.%Y};{start:%R};{end:%R};{price}"),
        ("Date,Hours,price", "{start:%F},{start:%H} - {end:%H},{price}"),
        ("Date,Hour,price", "{start:%F},{hour},{price}"),
        ("Delivery Date,Hour Ending,price", "{start:%m/%d/%Y},{price},{price}"),
        ("time,price", "{start:%F %R}-{end:%R},{price}"),
        ("time,price", "{start:%F %R} - {start:%H}:59,{price}"),
        ("MTU (CET/CEST),price", "{start:%d.%m.%Y %R} - {end:%d.%m.%Y %R},{price}"),
        ("MTU,price", "{start:%d/%m/%Y %T} (CET) - {end:%d/%m/%Y %T} (CET),{price}"),
        ("time,price", "{utc:%FT%R}Z/{start:%FT%R}Z,{price}"),
        ("time,timezone,price", "{utc},UTC,{price}"),
        ("date,time,tz,price", "{utc:%F,%R},Europe/London,{price}"),
        ("time,zone,price", "{start},GB,{price}"),
        ("time,price", "{start:%FT%H.%M},{price}"),
        ("time,price", "{start:%F %R} CET,{price}"),
        ("time,price", '"{utc:%a, %d %b %Y %T} GMT",{price}'),
    ],
)
def test_each_spelling_gives_the_same_hours(read, header, row):
    assert step_means(read(hourly(header, row)), "price", START, 60, 3, BERLIN).tolist() == [
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("spelling", ["%F %R-03:00", "%FT%R-03:00", "%F,%R-03:00", "%F %T-03:00"])
def test_an_offset_behind_utc_is_no_range(read, spelling):
    header = "date,time,price" if "," in spelling else "time,price"
    table = read(hourly(header, f"{{start:{spelling}}},{{price}}"))
    start = datetime(2026, 3, 14, 3, tzinfo=UTC)
    assert step_means(table, "price", start, 60, 3).tolist() == [1, 2, 3]


def test_one_range_in_a_cell_of_its_own(read):
    table = read("date,time,price\n2026-03-14,02:00-03:00,3")
    assert moments(table, "time") == [datetime(2026, 3, 14, 2)]


def test_serial_dates_need_a_name(read):
    rows = "\n46095,1\n46095.041666667,2\n46095.083333333,3"
    assert step_means(read("Start time,price" + rows), "price", START, 60, 3).tolist() == [1, 2, 3]
    assert time_columns(read("reading,price" + rows)) == []


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("HourUTC;HourLocal;price", "{utc};{end};{price}", "disagrees with .* time_column"),
        ("time;time_utc;price", "{start};{start};{price}", "disagrees with"),
        ("t1_utc,t0_utc,price", "{start},{utc},{price}", 'interval, set time_column = "t0_utc"'),
        ("Beginn,Beginn,price", "{start},{start},{price}", "2 columns are named"),
        ("time (EST),price", "{start},{price}", "EST is not a time of Europe/Berlin"),
        ("time,price", "{start:%F %R} CET+1,{price}", "is not a date"),
        ("time,price", "{start:%F %R} CEST,{price}", "CEST is not in force"),
        ("time,price", "{start:%FT%H}.5,{price}", "is not a date"),
        ("date,time,price", "{start:%F} 08:00,{start:%R},{price}", "is not a date"),
        ("from,to,price", "{start},{start:%F %H}:30,{price}", "no row follows on"),
        ("Date,Hour,price", "{start:%F},4{hour},{price}", "counts periods"),
        ("Date,Hour,price", "{start:%F},{price},{price}", "has no hour 0.* stamps"),
        ("time,price", "{start:%F %R} - {start:%H}:30,{price}", "no row follows on"),
    ],
)
def test_a_doubt_is_refused(read, header, row, message):
    with pytest.raises(ModelError, match=message):
        step_means(read(hourly(header, row)), "price", START, 60, 3, BERLIN)


def test_an_abbreviation_is_settled_by_the_named_zone(read):
    table = read("time,a\n2025-11-02 01:30 MST,1\n2025-11-02 01:30 MDT,1")
    assert [each.hour for each in moments(table, "time", "America/Denver")] == [8, 7]


def test_prices_in_cet_serve_a_site_in_finland(read):
    table = read(hourly("MTU (CET/CEST),price", "{start},{price}"))
    start = START + timedelta(hours=1)
    assert step_means(table, "price", start, 60, 3, "Europe/Helsinki").tolist() == [1, 2, 3]


def test_a_winter_name_in_summer_is_pointed_out(read):
    table = read("time (CET),price\n2026-07-01 00:00,1\n2026-07-01 01:00,2")
    with pytest.warns(UserWarning, match="which show CEST then"):
        assert step_means(table, "price", datetime(2026, 7, 1), 60, 2, BERLIN).tolist() == [1, 2]


@pytest.mark.parametrize("day", [datetime(2026, 3, 29), datetime(2026, 10, 25)])
@pytest.mark.parametrize("by_old_clock", [False, True])
@pytest.mark.parametrize("minutes", [15, 60])
def test_ends_across_a_change_of_the_clocks(read, day, by_old_clock, minutes):
    first = day.replace(tzinfo=ZoneInfo(BERLIN)).astimezone(UTC)
    step = timedelta(minutes=minutes)
    count = 6 * 60 // minutes
    lines = ["period end,kw"]
    for n in range(count):
        start, end = ((first + k * step).astimezone(ZoneInfo(BERLIN)) for k in (n, n + 1))
        lines.append(f"{start + step if by_old_clock else end:%F %R},{n}")
    means = step_means(read("\n".join(lines)), "kw", day, minutes, count, BERLIN)
    assert means.tolist() == list(range(count))


@pytest.mark.parametrize("blank", ["", "-", "N/A"])
def test_the_hour_that_is_skipped_may_be_empty(read, blank):
    rows = (f"2026-03-29 {h:02}:00,{price}" for h, price in enumerate([1, 2, blank, 3, 4]))
    table = read("time,price\n" + "\n".join(rows))
    assert step_means(table, "price", datetime(2026, 3, 29), 60, 4, BERLIN).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ("2026-03-14 06:30,", "is empty"),
        ("2026-03-14 06:30,oops", "is not a number"),
        ("2026-03-14 06:00,9", "repeats the time"),
        ("oops,9", "is not a date"),
    ],
)
def test_only_the_rows_that_a_run_uses_must_be_sound(read, bad, message):
    lines = hourly("time,price", "{start},{price}", range(12)).splitlines()
    table = read("\n".join([*lines[:8], bad, *lines[8:]]))
    assert step_means(table, "price", START, 60, 3).tolist() == [1, 2, 3, 4, 5, 6]
    assert step_means(table, "price", START.replace(hour=9), 60, 3).tolist() == [10, 11, 12]
    with pytest.raises(ModelError, match=f"row 9, .* {message}"):
        step_means(table, "price", START, 60, 8)


def test_a_row_with_no_time_could_be_anywhere_in_an_unsorted_file(read):
    text = hourly("time,price", "{start},{price}", [0, 2, 1, 3, 4, 5]) + "\n,7"
    with pytest.raises(ModelError, match="row 8, column 'time': is empty"):
        step_means(read(text), "price", START, 60, 2)


@pytest.fixture
def load(tmp_path):
    def load(table, keys="", horizon=2, day="03-14", time=""):
        (tmp_path / "a.csv").write_text(table)
        (tmp_path / "a.toml").write_text(f"""
            horizon = {horizon}
            steps = 2
            terminal = "none"
            time = {{ start = 2026-{day}T00:00:00, step_minutes = 30 {time} }}
            subsystems = [{{ A = 1, B = 1, R = 1, D = 1, x0 = 0, u_min = 0, u_max = 1 }}]
            shared.max = 1
            shared.schedule.max = {{ file = "a.csv", column = "usage" {keys} }}
        """)
        return load_scenario(tmp_path / "a.toml").problem.shared.schedule.max.ravel().tolist()

    return load


HALF_HOURS = ",usage\n2026-03-14 00:00,1\n2026-03-14 00:30,2\n2026-03-14 01:00,3\n"


def test_a_scenario_says_what_its_stamps_mark(load):
    assert load("half hour ending" + HALF_HOURS) == [2, 3]
    assert load("time" + HALF_HOURS, ', stamps = "end"') == [2, 3]
    assert load("half hour ending" + HALF_HOURS, ', stamps = "start"') == [1, 2, 3]


def test_a_scenario_says_what_comes_first_in_dates(load):
    table = "time" + HALF_HOURS.replace("2026-03-14", "01/02/2026")
    with pytest.raises(ModelError, match=r"set time\.dates"):
        load(table)
    assert load(table, day="02-01", time=', dates = "day-first"') == [1, 2, 3]


def test_a_start_with_no_zone_is_on_the_files_clock(load):
    with pytest.warns(UserWarning, match="time.start is taken to be in UTC"):
        assert load("time_utc" + HALF_HOURS) == [1, 2, 3]


def test_the_last_plans_need_sound_rows_too_unless_the_file_ends(load):
    table = "time" + HALF_HOURS + "2026-03-14 01:30,-\n"
    assert load(table, horizon=9) == [1, 2, 3]
    table += "2026-03-14 02:00,5\n"
    assert load(table, horizon=2) == [1, 2, 3]
    with pytest.raises(ModelError, match="row 5, column 'usage'"):
        load(table, horizon=3)


def test_semicolons_within_a_cell_are_no_delimiter(read):
    table = read("id,Start,Total kWh,Group\n" + "1,2026-03-14,5,a; b; c; d\n" * 3)
    assert table.texts("Group") == ["a; b; c; d"] * 3


def test_a_first_row_of_letters_is_no_row_of_units(read):
    assert read("station,circuit\nA,A\nB,A").texts("station") == ["A", "B"]
    assert read("station,circuit\nA,A").texts("station") == ["A"]
    assert read("time,current\nh,A\n0,16").texts("current") == ["16"]


def test_a_zone_in_the_title_is_pointed_out(read):
    table = read("All times UTC\n" + hourly("time,price", "{start},{price}"))
    with pytest.warns(UserWarning, match="the title mentions UTC"):
        step_means(table, "price", START, 60, 3, BERLIN)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("header", "row", "zone"),
    [
        ("time (CET),price", "{local}+02:00", BERLIN),
        ("time (CET),price", "{local} CEST", BERLIN),
        ("time (EST),price", "{utc}Z", BERLIN),
        ("time (CET),time (UTC),price", "{local},{utc}", BERLIN),
        ("Exported at noon UTC\ntime,price", "{local}+02", BERLIN),
        ("Exported at noon UTC\ntime,price", "{local}.000+02:00", BERLIN),
        ("Exported at noon UTC\ntime,price", "{local} CEST", BERLIN),
        ("Exported at noon UTC\ntime,price", "{unix}", BERLIN),
        ("Zone: GMT+1 (Europe/Berlin)\ntime,price", "{local}", BERLIN),
        ("All times UTC+2\ntime,price", "{local}", BERLIN),
        ("All times GMT\ntime,price", "{utc}", "UTC"),
    ],
)
def test_a_zone_that_is_in_no_doubt_gives_no_warning(read, header, row, zone):
    start = datetime(2026, 7, 1, tzinfo=UTC)
    lines = [header]
    for hour in range(2):
        utc, local = (f"2026-07-01 {hour + ahead:02}:00:00" for ahead in (0, 2))
        unix = int(start.timestamp()) + 3600 * hour
        lines.append(f"{row.format(utc=utc, local=local, unix=unix)},{hour}")
    assert step_means(read("\n".join(lines)), "price", start, 60, 2, zone).tolist() == [0, 1]


def test_points_do_not_settle_an_order_that_leaves_a_hole_of_a_month(read):
    with pytest.raises(ModelError, match=r"better with the month first; set time\.dates"):
        moments(read("time,a\n01.02.2026 23:00,1\n01.03.2026 00:00,2"), "time")
    with pytest.raises(ModelError, match="some dates have the day first, and some the month"):
        moments(read("time,a\n13.01.2026,1\n01.14.2026,2\n01.02.2026,3"), "time")
    monthly = read("from,to,a\n01.01.2026,01.02.2026,1\n01.02.2026,01.03.2026,2")
    assert moments(monthly, "from") == [datetime(2026, 1, 1), datetime(2026, 2, 1)]


def test_starts_that_run_to_24_00_are_pointed_out(read):
    table = read("date,time,price\n2026-03-13,23:00,1\n2026-03-13,24:00,2")
    with pytest.warns(UserWarning, match="has 24:00 and no 00:00.* set stamps"):
        assert step_means(table, "price", START, 60, 1).tolist() == [2]
    assert step_means(table, "price", datetime(2026, 3, 13, 23), 60, 1, stamps="end").tolist() == [
        2
    ]


def test_rows_with_words_in_them_are_still_no_header(read):
    with pytest.raises(ModelError, match="has no header"):
        read("2026-03-14T00:00:00Z,00:00,C,London,9.5\n2026-03-14T00:30:00Z,00:30,C,London,9.1")

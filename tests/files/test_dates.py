"""One cell with a date and a time."""

from datetime import datetime

import pytest

from asyncmpc import ModelError
from asyncmpc.files import dates


def moment(text, first=None):
    return dates.read(text, first, dash_is_range=False).moment


@pytest.mark.parametrize(
    "text",
    [
        "2026-04-03T15",
        "20260403T1500",
        "20260403150000",
        "2026-W14-5T15:00",
        "2026. 04. 03. 15:00",
        "2026-04-03_15:00",
        "2026-04-03-15.00.00",
        "2026-Apr-03 15h",
        "Fr., 3.4.26 15h00",
        "03.04.2026 - 15:00",
        "15:00 03.04.2026",
        "3-APR-26 03.00.00.000000 PM",
        "03Apr26:15:00:00",
        "3rd of April 2026, 3 p.m.",
        "Friday, April 3, 2026 at 3:00pm",
        "3 PM on Apr 3, 2026",
        "Fri Apr  3 15:00:00 2026",
    ],
)
def test_the_forms_of_a_local_time(text):
    assert moment(text) == datetime(2026, 4, 3, 15)


@pytest.mark.parametrize(
    "text",
    [
        "2026-04-03 15:00:00 CEST+0200",
        "2026-04-03 15:00 MESZ +02:00",
        "2026-04-03 09:00 EDT-0400",
        "2026-04-03 15:00:00 +0200 CEST",
        "2026-04-03T15:00+02:00[Europe/Oslo]",
        "2026-04-03T06-07",
        "2026-04-03 18:30 (UTC+05:30)",
        "Fri, 03 Apr 2026 15:00:00 +0200 (CEST)",
        "Friday, 03-Apr-26 13:00:00 GMT",
        "Fri Apr 03 2026 15:00:00 GMT+0200 (Central European Summer Time)",
        "Fri Apr 3 13:00:00 UTC 2026",
        "03/Apr/2026:15:00:00 +0200",
        "15:00 03.04.2026 GMT+2",
    ],
)
def test_the_forms_of_an_offset(text):
    assert moment(text) == datetime.fromisoformat("2026-04-03T13:00Z")


@pytest.mark.parametrize(
    "text",
    ["08:00 03/04/2026", "8 AM, 3-4-26", "Fri 08:00 03/04/26", "03 04 2026 08:00", "8h00 3/4/2026"],
)
def test_the_order_counts_wherever_the_date_stands(text):
    assert moment(text, "day") == datetime(2026, 4, 3, 8)
    assert moment(text, "month") == datetime(2026, 3, 4, 8)
    with pytest.raises(ModelError, match="the day or the month first"):
        moment(text)


def test_a_short_year_may_come_before_the_name_of_a_month():
    assert moment("26-Apr-03", "year") == datetime(2026, 4, 3)


@pytest.mark.parametrize(
    "text",
    [
        "030426 08:00",
        "03042026 08:00",
        "03/04-2026 08:00",
        "2026-13-04 08:00",
        "2026 03/04 08:00",
        "3 Apr 15:10",
        "Apr 3 15:10:00",
        "03.04. 15.10",
        "April 2026",
        "2026-04-03 08-09",
        "2026-04-03 0800-0900",
        "2026-04-03-05:00",
        "2026-04-03+01:00",
        "2026-04-03 08:00 09:00",
        "2026-04-03 15.5",
        "2026-04-03 15:30.5",
        "2026-04-03 15:60",
        "2026-04-03 24:30",
        "2026-04-03 13:00 AM",
        "PM 03.04.2026 03:00",
        "2026-04-03 08:00 CET+1",
        "2026-04-03 08:00 XYZ",
    ],
)
def test_any_other_form_is_refused(text):
    with pytest.raises(ModelError, match="is not a date and time"):
        moment(text, "day")

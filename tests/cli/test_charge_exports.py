"""`asyncmpc charge` on files as their owners publish them. All rows are made up."""

import json
import re
import shlex

import pytest

from asyncmpc.energy import ChargingSite

HEADER = "station,arrival,departure,kwh\n"
ONE_CAR = HEADER + "A,2026-03-14 08:00,2026-03-14 10:00,10\n"


@pytest.fixture
def charge(asyncmpc, tmp_path):
    def run(sessions, *flags, tariff="0.2"):
        (tmp_path / "sessions.csv").write_text(sessions, "utf-8")
        if "\n" in tariff:
            (tmp_path / "tariff.csv").write_text(tariff, "utf-8")
            tariff = tmp_path / "tariff.csv"
        usual = [f"--tariff={tariff}", "--max-power=10", "--step=60"]
        return asyncmpc("charge", tmp_path / "sessions.csv", *usual, *flags)

    return run


@pytest.fixture
def played(charge):
    def run(sessions, *flags, **files):
        status, out, err = charge(sessions, "--json", *flags, **files)
        assert status == 0, err
        return json.loads(out)

    return run


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "Event,User ID,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Site",
            "1,U1,7,2,2026-03-14T00:00:00,08:00,2026-03-14T00:00:00,10:00,10,Mill Lane",
        ),
        (
            "SDR ID,CP ID,Connector Type,Consum(kWh),Duration,Start,End",
            "1,7,ac,10,02:00:00,14/03/2026 08:00,14/03/2026 10:00",
        ),
        (
            "Station_Name,Start_Date___Time,Start_Time_Zone,End_Date___Time,End_Time_Zone,"
            "Charging_Time__hh_mm_ss_,Energy__kWh_,GHG_Savings__kg_",
            "7,3/14/2026 8:00,MDT,3/14/2026 10:00,MDT,1:30:00,10,4.2",
        ),
        (
            "Borne;Début;Fin;Consommation totale (Wh);Prix (€/kWh)",
            "7;14.03.2026 08:00;14.03.2026 10:00;10000;0,3",
        ),
        (
            "session_ID;Charger_ID;Start_plugin;Start_plugin_hour;End_plugout;El_kWh",
            "1;7;14.03.2026 08:00;8;14.03.2026 10:00;10,0",
        ),
        ("Station,Date,Start Time,End Time,Energy (MWh)", "7,2026-03-14,8:00 AM,10:00 AM,0.01"),
        ("Charger,Plug in,Plug out,Energy\n,,,Wh", "7,46095.333333,46095.416667,10000"),
    ],
)
def test_usual_names_and_units_are_recognised(charge, header, row):
    status, out, err = charge(f"{header}\n{row}\n", "--check", "--json")
    assert status == 0, err
    assert json.loads(out) == {
        "sessions": 1,
        "stations": 1,
        "requested_kwh": 10,
        "first_arrival": "2026-03-14T08:00:00",
        "last_departure": "2026-03-14T10:00:00",
    }
    assert "arrival is '" in err
    assert re.search("is in [kM]?Wh", err)


def test_records_in_gmt_are_shown_in_the_named_zone(played):
    record = {
        "connectionTime": "Mon, 25 Mar 2019 16:24:42 GMT",
        "doneChargingTime": "Mon, 25 Mar 2019 17:00:00 GMT",
        "disconnectTime": "Mon, 25 Mar 2019 18:30:00 GMT",
        "kWhDelivered": 6.125,
        "stationID": "2-39-78-362",
        "spaceID": "AG-1",
        "userInputs": [{"kWhRequested": 9}],
    }
    run = played(json.dumps({"_items": [record]}), "--zone=America/Los_Angeles")
    assert run["times"] == [f"2019-03-25T{hour:02}:00:00-07:00" for hour in (9, 10, 11)]
    assert sum(run["power"]["2-39-78-362"]) == pytest.approx(6.125, abs=1e-3)


def test_the_flags_that_an_error_shows_work(charge, played):
    text = "station,arrival,Start Time,departure,End Time,kwh\n"
    text += "A,2026-03-14T00:00:00,10:00,2026-03-14T00:00:00,12:00,10\n"
    status, _, err = charge(text, "--skip-bad-rows")
    assert status == 2
    assert "no length" in err
    flags = shlex.split(" ".join(re.findall("--column '.*?'", err)))
    assert played(text, *flags)["delivered_kwh"] == pytest.approx(10, abs=1e-3)


def test_only_columns_of_the_right_kind_are_suggested(charge):
    text = (
        "Garage,In,Out,Amount,Fee,Row ID,Duration\nG,2026-03-14 08:00,2026-03-14 10:00,5.5,2,1,2:00"
    )
    status, _, err = charge(text)
    assert status == 2
    assert set(re.findall("--column '?(\\w+=[\\w ]+?)'?(?: or|\n)", err)) == {
        *("station=Garage", "station=Row ID", "kwh=Amount"),
        *("arrival=In", "arrival=Out", "departure=In", "departure=Out"),
    }


def test_two_columns_that_fit_are_not_chosen_from(charge, played):
    text = "station,plug,arrival,departure,kWh asked,kWh given\n"
    text += "A,2,2026-03-14 08:00,2026-03-14 10:00,9,4"
    assert "Several columns fit kwh" in charge(text)[2]
    run = played(text, "--column=kwh=kWh given", "--column=station=station+plug", "--scale=kwh=2")
    assert (run["requested_kwh"], list(run["power"])) == (8, ["A/2"])


DIRTY = (
    ONE_CAR
    + "".join(f"B,2026-03-1{day} 08:00,,1\n" for day in range(5))
    + "B,2026-03-15 08:00,NA,2\nB,2026-03-16 08:00,2026-03-16 09:00,NA\n"
    + "Total,,,17\n"
    + "B,2026-03-17 08:00,2026-03-17 08:00,4\nB,2026-03-18 08:00,2026-03-18 09:00,-3\n"
)


def test_all_bad_rows_are_reported_at_once(charge):
    status, out, err = charge(DIRTY)
    assert (status, out) == (2, "")
    assert "has 10 bad rows" in err
    assert re.findall(r"(?m)^\d.*(?=:$)", err) == [
        "6 rows with no departure",
        "1 row with no number for the energy",
        "1 row with totals",
        "1 row with a stay of no length",
        "1 row with negative energy",
    ]
    assert err.count("column 'departure': is empty") == 3
    status, out, _ = charge(DIRTY, "--skip-bad-rows")
    assert status == 0
    assert "Left out 10 bad rows of sessions.csv, with 11.0 kWh." in out


def test_bad_rows_outside_the_period_do_not_count(played):
    window = ["--from=2026-03-14 08:00", "--until=2026-03-14 08:01"]
    text = DIRTY.replace("B,2026-03-14 08:00", "B,2026-03-14 08:01").replace("Total,,,17\n", "")
    assert played(text, *window)["requested_kwh"] == 10


def test_skipping_rows_does_not_hide_a_doubt(charge, played):
    text = HEADER + "A,03/04/2026 08:00,03/04/2026 10:00,1\nA,04/04/2026 08:00,04/04/2026 10:00,1"
    assert "--dates day-first" in charge(text, "--skip-bad-rows")[2]
    assert played(text, "--dates=day-first")["times"][0] == "2026-04-03T08:00:00"
    assert played(text, "--dates=month-first")["times"][0] == "2026-03-04T08:00:00"


def test_a_time_of_day_before_its_date_heeds_the_order(charge, played):
    text = HEADER + "A,08:00 03/04/2026,10:00 03/04/2026,1"
    assert "--dates day-first" in charge(text)[2]
    assert played(text, "--check", "--dates=day-first")["first_arrival"] == "2026-04-03T08:00:00"


DAYTIME = HEADER + "".join(f"A,01.0{n}.2026 10:00,01.0{n}.2026 12:00,1\n" for n in (2, 3))


@pytest.mark.parametrize(
    "before", [DAYTIME, HEADER, HEADER + "A,11.02.26 10:00,11.02.26 12:00,1\n"]
)
def test_points_do_not_settle_an_order_that_makes_a_night_a_month(charge, played, before):
    text = before + "A,01.04.2026 22:00,01.05.2026 02:00,1"
    status, _, err = charge(text, "--check", "--skip-bad-rows")
    assert status == 2
    assert "--dates month-first" in err
    assert played(text, "--check", "--dates=month-first")["sessions"] == text.count("A,")


def test_points_mean_day_first_where_the_rows_allow_it(charge):
    _, out, err = charge(HEADER + "A,04.01.2026 22:00,05.01.2026 02:00,1", "--check")
    assert "leaves at 2026-01-05 02:00" in out
    assert not err
    _, out, err = charge(DAYTIME, "--check")
    assert "leaves at 2026-03-01 12:00" in out
    assert "the month first brings its dates closer" in err


@pytest.mark.parametrize(("name", "cell"), [("", ""), (",MaxPower", ",11"), (",Car", ",Zoe")])
def test_stays_with_no_station_each_get_a_free_one(charge, name, cell):
    stays = [("08", "10", 10), ("09", "10", 5), ("10", "11", 2)]
    rows = (f"2026-03-14 {a}:00,2026-03-14 {b}:00,{kwh}{cell}\n" for a, b, kwh in stays)
    _, out, err = charge(f"Started,Ended,TotalEnergy{name}\n" + "".join(rows), "--json")
    energy = {station: sum(kw) for station, kw in json.loads(out)["power"].items()}
    assert energy == pytest.approx({"station 1": 12, "station 2": 5}, abs=1e-3)
    assert "each stay gets the first one that is free. That takes 2 stations" in err
    assert ("--column station=" in err) == (name == ",Car")


def test_overlapping_stays_get_further_connectors(played):
    text = ONE_CAR + "A,2026-03-14 09:00,2026-03-14 10:00,5\nA,2026-03-14 10:00,2026-03-14 11:00,2"
    energy = {name: sum(kw) for name, kw in played(text)["power"].items()}
    assert energy == pytest.approx({"A": 12, "A #2": 5}, abs=1e-3)


@pytest.mark.slow
def test_idle_years_are_not_played_and_need_no_price(played, monkeypatch, tmp_path):
    starts, step = [], ChargingSite.step
    monkeypatch.setattr(ChargingSite, "step", lambda s, t, p: starts.append(t) or step(s, t, p))
    text = ONE_CAR + "A,2024-03-14 08:00,2024-03-14 20:00,5\n"
    tariff = "time,price\n2024-03-14,1\n2024-03-15,\n2026-03-14,2\n2026-03-15,2"
    run = played(text, "--out", tmp_path / "out", tariff=tariff)
    assert run["energy_cost"] == pytest.approx(25, abs=0.01)
    assert len(run["times"]) == 730 * 24 + 2
    assert len(starts) <= 14
    assert "\n2025-01-01T00:00:00,,0.0,0.0\n" in (tmp_path / "out/schedule.csv").read_text()


def test_times_follow_the_zone_across_a_change_of_the_clocks(played):
    text = HEADER + "A,2026-03-29 01:00,2026-03-29 05:00,10"
    run = played(text, "--zone=Europe/Oslo", tariff="time,price\n04:00,1\n03:00,5\n23:00,3")
    assert [time[11:] for time in run["times"]] == [
        "01:00:00+01:00",
        "03:00:00+02:00",
        "04:00:00+02:00",
    ]
    assert run["power"]["A"] == pytest.approx([0, 0, 10], abs=1e-3)


@pytest.mark.parametrize(
    ("tariff", "flags"),
    [
        ("0.1", []),
        ("price\n0.1", []),
        ("time,price\n09:00,0.1\n22:00,0.3", []),
        ("Period,Rate\n09:00-22:00,0.1\n22:00-09:00,0.3", []),
        ("From,To,Price\n09:00,22:00,0.1\n22:00,09:00,0.3", []),
        (
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,price\n"
            "2026-03-14T08:00:00-00:00,2026-03-14T09:00:00-00:00,2026-03-14,2,0.1\n"
            "2026-03-14T07:00:00-00:00,2026-03-14T08:00:00-00:00,2026-03-14,1,0.3",
            ["--zone=Europe/Oslo"],
        ),
        ("until,price\n09:00,0.3\n24:00,0.1", []),
        ("time,price\n2026-03-14 09:00,0.3\n2026-03-14 10:00,0.1", ["--stamps=end"]),
        ("time,price\n2026-03-14 08:00,30\n2026-03-14 09:00,10", ["--scale=price=0.01"]),
        (
            "MTU (CET/CEST),Day-ahead Price [EUR/MWh],Currency\n"
            "14.03.2026 08:00 - 14.03.2026 09:00,300,EUR\n"
            "14.03.2026 09:00 - 14.03.2026 10:00,100,EUR",
            ["--zone=Europe/Oslo"],
        ),
        (
            "HourUTC;Area;price\n2026-03-14 07:00;N;0,3\n2026-03-14 07:00;S;9\n"
            "2026-03-14 08:00;N;0,1\n2026-03-14 08:00;S;9",
            ["--zone=Europe/Oslo", "--where=Area=N"],
        ),
    ],
)
def test_each_form_of_a_tariff_gives_the_same_bill(played, tariff, flags):
    assert played(ONE_CAR, *flags, tariff=tariff)["energy_cost"] == pytest.approx(1, abs=1e-3)


UTC_CAR = ONE_CAR.replace(":00,", ":00Z,")
IN_WH = ONE_CAR.replace("kwh", "Energy").replace(",10\n", ",9000\n")


@pytest.mark.parametrize(
    ("sessions", "tariff", "flags", "named"),
    [
        (ONE_CAR, "time_utc,price\n2026-03-14 07:00,1\n2026-03-14 12:00,1", [], "--zone"),
        (UTC_CAR, "time,price\n09:00,0.1\n22:00,0.3", [], "--zone"),
        (ONE_CAR, "time,price\n09:00-22:00,1\n22:00-08:00,2", [], "no row follows on"),
        (ONE_CAR.replace(",10\n", ',"1,234"\n'), "1", [], "--decimal"),
        (ONE_CAR, "time,price\n2020-01-01 00:00 - 2020-01-01 01:00,1", [], "--until"),
        (ONE_CAR, "days,time,price\nweekday,07:00,1\nweekend,00:00,2", [], "--where"),
        (ONE_CAR, "1", ["--column=price=a"], "--column"),
        (ONE_CAR, "From,To,Price\n07:00,09:00,1\n17:00,20:00,2", [], "no row follows on"),
        (ONE_CAR, "from,to,price\n2024-01-01 00:00,2024-04-01 00:00,1", [], "--until"),
        (ONE_CAR.replace("kwh", "Wh").replace(",10\n", ",12.500"), "1", [], "--decimal"),
        (ONE_CAR.replace("kwh", "Zählerstand Ende (kWh)"), "1", [], "--column"),
        (ONE_CAR, "SpotPriceEUR\n85", [], "--scale price=0.001"),
        (IN_WH, "1", [], "--scale kwh=0.001"),
        (ONE_CAR, "0,25", [], "--tariff"),
        (ONE_CAR, "1", ["--column=energy=kwh"], "--column"),
        (ONE_CAR, "1", ["--column=kwh"], "--column"),
        (ONE_CAR, "1", ["--scale=kwh=0"], "--scale"),
        (ONE_CAR, "1", ["--from=soon"], "--from"),
        (ONE_CAR, "1", ["--from=2027-01-01"], "between 2026-03-14 and 2026-03-14"),
        (ONE_CAR, "1", ["--where=site=x"], "--where"),
        (ONE_CAR, "1", ["--zone=Oslo"], "--zone"),
    ],
)
def test_a_refusal_names_the_flag(charge, sessions, tariff, flags, named):
    status, out, err = charge(sessions, *flags, tariff=tariff)
    assert (status, out) == (2, "")
    assert named in err


@pytest.mark.slow
def test_too_many_stations_are_refused_before_any_is_built(charge, monkeypatch):
    monkeypatch.setattr(ChargingSite, "__init__", None)
    rows = "".join(f"s{n},2026-03-14 08:00,2026-03-19 10:00,1\n" for n in range(40_000))
    status, _, err = charge(HEADER + rows)
    assert status == 2
    assert "40,000 stations" in err


def test_a_check_needs_neither_a_tariff_nor_a_power(asyncmpc, tmp_path, monkeypatch):
    monkeypatch.setattr(ChargingSite, "__init__", None)
    (tmp_path / "a.csv").write_text(ONE_CAR)
    status, out, _ = asyncmpc("charge", tmp_path / "a.csv", "--check")
    assert status == 0
    assert "1 session at 1 station, with 10.0 kWh in all." in out


def test_where_tells_numbered_stations_apart_and_counts_blank_rows(charge):
    rows = (f"{name},2026-03-14 08:00,2026-03-14 10:00,1\n" for name in ("1.1", "1.10", ""))
    _, out, _ = charge(HEADER + "".join(rows), "--check", "--where=station=1.1")
    assert "1 session at 1 station" in out
    assert "leaves out 1 row with no 'station'" in out


def test_short_years_that_may_come_first_are_refused(charge):
    text = HEADER + "A,26-03-04 08:00,26-03-04 09:00,1\nA,26-03-05 08:00,26-03-05 09:00,1"
    assert "--dates year-first" in charge(text, "--check")[2]
    assert "comes at 2026-03-04 08:00" in charge(text, "--check", "--dates=year-first")[1]


def test_a_hole_in_an_hourly_tariff_is_pointed_out(charge):
    hours = [*range(7), *range(12, 20)]
    tariff = "time,price\n" + "".join(f"2026-03-14 {hour:02}:00,1\n" for hour in hours)
    assert (
        "row 8, column 'price': holds for 6 hours" in charge(ONE_CAR, "--check", tariff=tariff)[2]
    )


@pytest.mark.parametrize(
    ("name", "kwh"),
    [("Energy (K Wh)", 10), ("kW-h", 10), ("EnergyWh", 0.01), ("Energy, kilowatt hours", 10)],
)
def test_spellings_of_a_unit(played, name, kwh):
    assert played(ONE_CAR.replace("kwh", f'"{name}"'), "--check")["requested_kwh"] == kwh


def test_a_column_of_zones_is_heeded(charge, played):
    text = "Station,Start,Start Time Zone,End,End Time Zone,kWh\n"
    text += "A,2026-01-14 00:10,PDT,2026-01-14 10:02,UTC,5"
    assert "--zone" in charge(text)[2]
    read = played(text, "--check", "--zone=America/Los_Angeles")
    assert read["first_arrival"] == "2026-01-14T00:10:00-08:00"
    assert read["last_departure"] == "2026-01-14T02:02:00-08:00"


def test_with_one_date_a_night_ends_on_the_next_day(played):
    text = "Station,Date,Start,End,kWh\nA,2026-03-28,22:00,06:00,5"
    read = played(text, "--check", "--zone=Europe/Oslo")
    assert read["last_departure"] == "2026-03-29T06:00:00+02:00"


def test_that_night_is_as_long_as_the_headers_zone_says(played):
    text = "Station,Date,Start (UTC),End (UTC),kWh\nA,2026-03-28,22:00,06:00,5"
    read = played(text, "--check", "--zone=Europe/Oslo")
    assert read["last_departure"] == "2026-03-29T08:00:00+02:00"


def test_a_misread_row_of_units_is_not_skipped_as_a_bad_row(asyncmpc, tmp_path, monkeypatch):
    path = tmp_path / "a.csv"
    rows = (
        "station;arrival;departure;energy\n;;;Wh\u3000\nA;2026-03-14 08:00;2026-03-14 09:00;150\n"
    )
    path.write_bytes(rows.encode("gbk"))
    monkeypatch.setattr("chardet.detect", lambda *_, **__: {"encoding": "cp1250"})
    command = "charge", path, "--check", "--json", "--skip-bad-rows"
    status, _, error = asyncmpc(*command)
    assert status == 2
    assert "--encoding" in error
    _, out, _ = asyncmpc(*command, "--encoding", "gbk")
    assert json.loads(out)["requested_kwh"] == 0.15

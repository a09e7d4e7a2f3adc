import json
import re

import pytest

FILES = {
    "sessions": """station,arrival,departure,kwh
north,2026-03-14 08:00,2026-03-14 10:00,12
south,2026-03-14 08:30,2026-03-14 10:00,6
""",
    "tariff": "time,price\n2026-03-14 08:00,0.3\n2026-03-14 09:00,0.1\n",
    "stations": "station,max_kw,circuit,phases\nnorth,11,main,ABC\nsouth,7.4,main,L1\n",
    "circuits": "circuit,parent,max_kw,max_amps,volts\nmain,,12,63,400\n",
}


@pytest.fixture
def charge(asyncmpc, tmp_path):
    def run(*flags, without=(), **changed):
        files = []
        for name, text in (FILES | changed).items():
            (path := tmp_path / f"{name}.csv").write_text(text, "utf-8")
            if name not in without:
                files.append(path if name == "sessions" else f"--{name}={path}")
        return asyncmpc("charge", *files, "--step=60", *flags)

    return run


def test_json_has_the_power_and_the_bill(charge):
    flags = ["--json", "--limit=12", "--max-power=11", "--demand-charge=0.01"]
    status, out, err = charge(*flags, without=["stations", "circuits"])
    assert (status, err) == (0, "")
    run = json.loads(out)
    assert run.pop("times") == ["2026-03-14T08:00:00", "2026-03-14T09:00:00"]
    energy = {name: sum(power) for name, power in run.pop("power").items()}
    assert energy == pytest.approx({"north": 12, "south": 6}, abs=0.01)
    totals = {"energy_cost": 3, "demand_cost": 0.12, "peak_kw": 12}
    assert run == pytest.approx(totals | {"requested_kwh": 18, "delivered_kwh": 18}, abs=0.01)


@pytest.mark.slow
def test_the_summary_compares_with_charging_on_arrival(charge, tmp_path):
    status, out, err = charge("--out", tmp_path / "out")
    assert (status, err) == (0, "")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert {"bill 3.00 4.74", "peak (kW) 12.0 14.7", "steps over a limit 0 1"} <= set(lines)
    schedule = (tmp_path / "out/schedule.csv").read_text("utf-8-sig")
    assert schedule.startswith("time,price,total_kw,kw[north],kw[south]\n")
    assert (tmp_path / "out/load.png").stat().st_size


@pytest.mark.parametrize(
    ("name", "row", "column", "reason"),
    [
        ("sessions", "north,2026-03-14 09:00,2026-03-14 11:00,1", "arrival", "stay in row 2"),
        ("sessions", "north,2026-03-14 12:00,2026-03-14 11:00,1", "departure", "is before"),
        ("sessions", "nort,2026-03-14 11:00,2026-03-14 12:00,1", "station", "no station is named"),
        ("sessions", "north,2026-03-14 11:00,2026-03-14 12:00,-1", "kwh", "0 or more"),
        ("sessions", "Total,,,18\nnorth,2026-03-15,2026-03-16,0", "station", "row of totals"),
        ("stations", "Total,18.4,,\neast,11,main,A", "station", "row of totals"),
        ("stations", "north,11,main,A", "station", "appears twice"),
        ("stations", "east,11,shed,A", "circuit", "no circuit is named"),
        ("stations", "east,11,main,", "phases", "which lines"),
    ],
)
def test_a_bad_row_is_named(charge, name, row, column, reason):
    status, out, err = charge(**{name: f"{FILES[name]}{row}\n"})
    assert (status, out) == (2, "")
    assert f"{name}.csv: row 4, column '{column}'" in err
    assert reason in err


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("sessions", "Total,,,18"),
        ("sessions", ",,Total (2 sessions),18"),
        ("tariff", "\nSumme:,0.4\nAverage,0.2"),
        ("stations", "Total,18.4,,"),
    ],
)
def test_last_rows_of_totals_are_left_out_with_a_note(charge, name, rows):
    status, out, err = charge("--json", **{name: f"{FILES[name]}{rows}\n"})
    assert status == 0
    assert json.loads(out)["energy_cost"] == pytest.approx(3, abs=0.01)
    assert re.search(f"{name}.csv: row .* a row of totals, and is left out", err)


def test_a_circuit_may_be_called_total(charge):
    circuits = FILES["circuits"].replace("main,,", "main,total,") + "total,,5,,\n"
    assert json.loads(charge("--json", circuits=circuits)[1])["peak_kw"] == pytest.approx(
        5, abs=0.01
    )


def test_stays_with_no_station_get_the_listed_ones_that_are_free(charge):
    sessions = re.sub(r"(?m)^\w+,", "", FILES["sessions"])
    _, out, err = charge("--json", sessions=sessions)
    energy = {name: sum(power) for name, power in json.loads(out)["power"].items()}
    assert energy == pytest.approx({"north": 12, "south": 6}, abs=0.01)
    assert "the first one that is free" in err
    third = sessions + "2026-03-14 09:00,2026-03-14 10:00,1\n"
    assert "row 4, column 'arrival': every station is taken" in charge(sessions=third)[2]
    assert "--column station=bay" in charge(sessions=FILES["sessions"].replace("station", "bay"))[2]


THREE_PHASE = {
    "stations": "station,max_kw,circuit,phases,min_amps\na,11.1,main,ABC,6\nb,11.1,main,ABC,6\n",
    "circuits": "circuit,max_amps,volts\nmain,16,400\n",
    "tariff": "price\n0.2\n",
}


def with_phases(*cells):
    stays = zip("ab", cells, strict=False)
    rows = (f"{name},2026-03-14 08:00,2026-03-14 12:00,14,{cell}\n" for name, cell in stays)
    return "station,arrival,departure,kwh,Phases\n" + "".join(rows)


ONE_LINE_KW = 16 * 0.4 / 3**0.5


@pytest.mark.parametrize(
    ("cells", "kwh", "peak_kw"),
    [
        (["1"], 14, ONE_LINE_KW),
        (["A", "L2"], 28, 2 * ONE_LINE_KW),
        (["1", "1"], 4 * ONE_LINE_KW, ONE_LINE_KW),  # They may be on the same line.
        (["", "3"], 28, 3 * ONE_LINE_KW),
    ],
)
def test_a_car_charges_on_its_own_phases(charge, cells, kwh, peak_kw):
    status, out, err = charge("--json", sessions=with_phases(*cells), **THREE_PHASE)
    assert (status, err) == (0, "")
    assert json.loads(out)["delivered_kwh"] == pytest.approx(kwh, abs=0.05)
    assert json.loads(out)["peak_kw"] <= peak_kw + 0.01


def test_overloads_are_counted_on_the_cars_phases(charge):
    _, out, _ = charge(sessions=with_phases("A", "A"), **THREE_PHASE)
    assert "steps over a limit 0 4" in " ".join(out.split())


def test_a_column_of_phases_that_means_something_else(charge):
    sessions = with_phases("pilot project")
    status, _, err = charge("--check", sessions=sessions, **THREE_PHASE)
    assert status == 2
    assert re.search("row 2, column 'Phases': expected 1, 2 or 3.* rename the column", err)
    assert charge("--check", sessions=sessions.replace("Phases", "stage"), **THREE_PHASE)[0] == 0
    status, out, _ = charge("--check", sessions=sessions, without=THREE_PHASE)
    assert status == 0
    assert "'phases' is not used" in out


def test_names_match_in_any_case(charge):
    again = FILES["sessions"] + "NORTH,2026-03-14 09:00,2026-03-14 11:00,1\n"
    changed = {"sessions": again, "stations": FILES["stations"].replace("main", "Main")}
    assert "'north' is taken" in charge(**changed)[2]
    _, out, _ = charge("--check", sessions=again, without=["stations", "circuits", "tariff"])
    assert "such as 'north #2'" in out


def test_a_circuit_that_feeds_nothing_is_pointed_out(charge):
    status, _, err = charge(circuits=FILES["circuits"] + "Total,,12,63,400\n")
    assert status == 2
    assert "row 3, column 'circuit': 'Total' looks like a row of totals" in err
    _, _, err = charge(circuits=FILES["circuits"] + "grid,,5,,\n", without=["tariff"])
    assert "row 3, column 'circuit': 'grid' feeds no station" in err


@pytest.mark.parametrize("name", FILES)
def test_a_file_needs_rows(charge, name):
    status, _, err = charge(**{name: FILES[name].splitlines()[0]})
    assert status == 2
    assert f"{name}.csv: has no rows" in err


@pytest.mark.parametrize(
    ("without", "flag"),
    [
        (["tariff"], "--tariff"),
        (["stations"], "--stations"),
        (["circuits"], "--circuits"),
        (["stations", "circuits"], "--max-power"),
    ],
)
def test_a_missing_flag_is_named(charge, without, flag):
    status, _, err = charge(without=without)
    assert status == 2
    assert flag in err


@pytest.mark.slow
def test_the_example_day_needs_no_files(asyncmpc):
    status, out, err = asyncmpc("charge", "--json")
    run = json.loads(out)
    assert (status, err) == (0, "")
    assert run["delivered_kwh"] == pytest.approx(run["requested_kwh"], abs=0.1)
    assert run["peak_kw"] <= 90


PILOTS = "station,max_kw,volts,min_amps,allowed_amps\nnorth,8,250,6,\nsouth,8,250,,{}\n"


@pytest.mark.parametrize(
    "cell", ["8 16 32", '"[0, 8, 16, 32]"', "8;16;32", '"8,16,32"', "15 - 17|32"]
)
def test_stations_may_state_their_currents(charge, cell):
    flags = ["--json", "--limit=5.9"]
    status, out, err = charge(*flags, without=["circuits"], stations=PILOTS.format(cell))
    assert (status, err) == (0, "")
    north, south = json.loads(out)["power"].values()
    assert all(kw == 0 or kw >= 1.5 for kw in north)
    assert round(4 * south[1], 6) in (0, 8, 15, 16, 17)
    assert 5.5 <= north[1] + south[1] <= 5.9 + 1e-6


@pytest.mark.parametrize("cell", ["six", '"6,5"', "32-6", '"6,5 8"', "-6"])
def test_a_list_of_currents_that_is_in_doubt_is_refused(charge, cell):
    status, _, err = charge(without=["circuits"], stations=PILOTS.format(cell))
    assert status == 2
    assert "allowed_amps" in err


def test_min_amps_serves_the_stations_that_state_none(charge):
    flags, files = ["--json", "--limit=1.4", "--min-amps=6"], ["stations", "circuits"]
    assert json.loads(charge(*flags)[1])["power"]["north"] == [0, 0]  # It needs 4.2 kW to start.
    assert "--volts: is needed" in charge(*flags, "--max-power=11", without=files)[2]
    for volts, delivered in ((230, 2.8), (250, 0)):
        _, out, _ = charge(*flags, "--max-power=11", f"--volts={volts}", without=files)
        assert json.loads(out)["delivered_kwh"] == pytest.approx(delivered, abs=0.01)

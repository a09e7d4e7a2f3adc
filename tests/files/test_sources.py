"""Scenarios whose series are in CSV files."""

import numpy as np
import pytest

from asyncmpc import ModelError, energy, load_scenario
from asyncmpc.cli.options import configured
from asyncmpc.files.table import Table

STREET = """\
horizon = 24
steps = 24
terminal = "none"
time = { start = 2026-06-01T00:00:00, step_minutes = 60 }
shared = { min = -15, max = 25 }
subsystems = [
  { name = "Alder Cottage", where = { house = "alder" } },
  { name = "Birch Lodge", where = { house = "birch" } },
  { name = "Cedar House", where = { house = "cedar" }, capacity_kwh = 13.5 },
]

[defaults]
kind = "battery"
capacity_kwh = 10
max_kw = 4
efficiency = 0.9
load_kw = { file = "street.csv", column = "demand" }
solar_kw = { file = "street.csv", column = "solar_w", scale = 0.001 }
import_price = { file = "street.csv", column = "price" }
"""
ROWS = """\
time,house,demand,solar_w,price
2026-06-01 00:00,alder,0.6,0,0.21
2026-06-01 00:00,birch,0.4,0,0.21
2026-06-01 00:00,cedar,1.1,0,0.21
2026-06-01 12:00,alder,1.2,2100,0.34
2026-06-01 12:00,birch,0.9,300,0.34
2026-06-01 12:00,cedar,2.0,1500,0.34
"""
PLAIN = """
horizon = 2
steps = 2
terminal = "none"
shared.schedule.max = { file = "steps.csv", column = "limit", scale = 2 }
[[subsystems]]
A = 1
B = [1, 1]
D = [1, 1]
x0 = 0
schedule.u_price = { file = "steps.csv", column = ["a", "b"] }
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "street.csv").write_text(ROWS)
    (tmp_path / "steps.csv").write_text("limit,a,b\n1,2,3\n4,5,6\n")

    def load(text):
        (tmp_path / "a.toml").write_text(text)
        return load_scenario(tmp_path / "a.toml")

    return load


def test_a_street_reads_its_table_once(load, monkeypatch):
    reads, read = [], Table.read
    monkeypatch.setattr(Table, "read", lambda *given: reads.append(given) or read(*given))
    assert load(STREET).problem.subsystems[1] == energy.battery(
        name="Birch Lodge",
        capacity_kwh=10,
        max_kw=4,
        load_kw=np.repeat([0.4, 0.9], 12),
        solar_kw=np.repeat([0, 0.3], 12),
        import_price=np.repeat([0.21, 0.34], 12),
    )
    assert len(reads) == 1


def test_a_kind_and_the_plots_get_the_length_of_a_step(load):
    scenario = load(STREET.replace("step_minutes = 60", "step_minutes = 15"))
    assert scenario.problem.subsystems[0].B[0, 0] == pytest.approx(0.25 * 0.9**0.5)
    assert scenario.labels.sample_time == 0.25


def test_where_passes_over_a_file_without_its_column(load, tmp_path):
    (tmp_path / "flat.csv").write_text("price\n0.5")
    scenario = load(
        STREET.replace('"street.csv", column = "price"', '"flat.csv", column = "price"')
    )
    assert scenario.problem.subsystems[0].schedule.u_price[0, 2] == 0.5


def test_a_row_is_a_step(load):
    problem = load(PLAIN).problem
    assert problem.shared.schedule.max.tolist() == [[2], [8]]
    assert problem.subsystems[0].schedule.u_price.tolist() == [[2, 3], [5, 6]]


def test_times_can_be_ignored(load):
    source = '"street.csv", column = "demand", where = { house = "Cedar" }, time_column = false'
    scenario = load(PLAIN.replace('"steps.csv", column = "limit"', source))
    assert scenario.problem.shared.schedule.max.tolist() == [[2.2], [4]]


def test_series_must_cover_the_steps_of_the_command_line(load, tmp_path):
    load(PLAIN)
    with pytest.raises(ModelError, match="steps.csv: row 3, column 'a': the series ends after 2"):
        configured(str(tmp_path / "a.toml"), steps=3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"birch"', '"beech"', r"\[1\].load_kw: .*no row has 'beech'; choose from alder, birch"),
        ('{ house = "alder" }', "3", r"\[0\].where: expected one value per column"),
        ('house = "alder"', "", "row 3, column 'time': repeats the time of row 2"),
        ('house = "alder"', 'house = "alder", flat = 1', "none of its files has a column 'flat'"),
        ('"battery"', '"batery"', "kind: .*did you mean 'battery'"),
        ("max_kw", "colour = 1\nmax_kw", r"subsystems\[0\].colour: unknown key"),
        ('kind = "battery"', "", "defaults.capacity_kwh: unknown key"),
        ("street.csv", "road.csv", "road.csv: cannot be read"),
        ("scale", "scales", "solar_kw.scales: unknown key"),
        ("steps = 24", "steps = 25", "row 5, column 'demand': the series ends after 24"),
        ("start = 2026-06-01T00:00:00,", "", "holds times, so the scenario needs time ="),
        ("2026-06-01T00:00:00", "03:00:00", "time.start: expected a date"),
        ("= 60", '= 60, zone = "Mars"', "time.zone: no time zone is named"),
        ("max = 25", 'max = { file = "a", column = "b" }', "shared.max: .* go in schedule.max"),
    ],
)
def test_faults(load, old, new, message):
    with pytest.raises(ModelError, match=message):
        load(STREET.replace(old, new))

"""Reading large tables, beside pandas reading the same file with no checks"""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from asyncmpc import load_scenario
from asyncmpc.cli import app
from benchmarks.common import memory_use, table

HOMES, QUARTER_HOURS = 100, 365 * 96
SESSIONS, STATIONS, YEARS = 150_000, 200, 6
START = pd.Timestamp("2026-01-01")

STREET = """
horizon = 96
terminal = "none"
time = {{ start = 2026-01-01T00:00:00, step_minutes = 15 }}
shared = {{ max = 200 }}
subsystems = [{homes}]

[defaults]
kind = "battery"
capacity_kwh = 10
max_kw = 4
load_kw = {{ file = "meters.csv", column = "load" }}
solar_kw = {{ file = "meters.csv", column = "solar" }}
import_price = {{ file = "meters.csv", column = "price" }}
"""


def write_meters(path: Path) -> None:
    """One long table of five columns, and beside it the scenario that reads it."""
    names = [f"home{at}" for at in range(HOMES)]
    times = pd.date_range(START, periods=QUARTER_HOURS, freq="15min")
    rows = pd.MultiIndex.from_product([names, times], names=["meter", "time"])
    values = np.random.default_rng(0).uniform(0.1, 1, (len(rows), 3)).round(3)
    pd.DataFrame(values, rows, columns=["load", "solar", "price"]).to_csv(path)
    homes = ", ".join(f'{{ name = "{name}", where = {{ meter = "{name}" }} }}' for name in names)
    path.with_suffix(".toml").write_text(STREET.format(homes=homes), encoding="utf-8")


def load_meters(path: Path) -> None:
    assert len(load_scenario(path.with_suffix(".toml")).problem.subsystems) == HOMES


def write_sessions(path: Path) -> None:
    """The stations take turns, so that no two stays at one station overlap."""
    arrivals = pd.date_range(START, START + pd.DateOffset(years=YEARS), SESSIONS).floor("min")
    columns = {
        "station": np.arange(SESSIONS) % STATIONS,
        "arrival": arrivals,
        "departure": arrivals + pd.Timedelta(hours=5),
        "kwh": np.random.default_rng(0).uniform(2, 25, SESSIONS).round(2),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def check_sessions(path: Path) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        assert not app(["charge", str(path), "--check"], standalone_mode=False)


def seconds_to(read: Callable[[Path], object], path: Path) -> float:
    started = time.process_time()
    read(path)
    return time.process_time() - started


def line(name: str, path: Path, read: Callable[[Path], None]) -> list[object]:
    with memory_use() as memory:
        ours = seconds_to(read, path)
    ratio = ours / seconds_to(pd.read_csv, path)
    size = path.stat().st_size / 2**20
    return [name, f"{size:.0f}", f"{ours:.1f}", f"{ratio:.0f}", f"{memory['added']:.0f}"]


def run(out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sessions, meters = Path(folder, "sessions.csv"), Path(folder, "meters.csv")
        write_sessions(sessions)
        lines = [line(f"{SESSIONS:,} sessions over {YEARS} years", sessions, check_sessions)]
        write_meters(meters)
        lines.append(line(f"A year of quarter-hours for {HOMES} homes", meters, load_meters))
    table(["Table", "File (MB)", "CPU (s)", "× pandas", "Memory added (MB)"], lines)

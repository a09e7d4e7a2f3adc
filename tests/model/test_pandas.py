"""Series and DataFrames in schedules, forecasts and states, and out of a trajectory."""

from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow
import pytest

from asyncmpc import Forecast, ModelError, Shared, Subsystem, load_scenario, simulate
from asyncmpc.energy import ChargingSite, Station, charger
from asyncmpc.model.names import in_order
from asyncmpc.model.problem import read_states

HOURS = pd.date_range("2026-10-25 01:00", periods=3, freq="h", tz="Europe/Berlin")
FRAME = pd.DataFrame({"u_min": [0, 1, 2], "u_max": [3.0, 4.0, 5.0]}, index=HOURS)
LISTS = FRAME.to_dict("list")


def plant(schedule, B=1):
    return Subsystem(A=1, B=B, schedule=schedule)


@pytest.mark.parametrize(
    "schedule", [FRAME, FRAME[::-1], FRAME.convert_dtypes(), dict(FRAME.items())]
)
def test_schedules_and_forecasts(schedule):
    assert plant(schedule) == plant(LISTS)
    assert Forecast({"a": schedule}, every=schedule) == Forecast({"a": LISTS}, every=LISTS)


def test_columns_may_be_entries_keys_or_subsystems():
    assert plant({"u_price": FRAME}, B=[1, 1]) == plant({"u_price": FRAME.to_numpy()}, B=[1, 1])
    assert plant(FRAME.u_max) == plant({"u_max": [3, 4, 5]})
    limits = FRAME.set_axis(["min", "max"], axis=1)
    assert Shared(schedule=limits) == Shared(schedule=limits.to_dict("list"))
    assert Forecast(shared=limits) == Forecast(shared=limits.to_dict("list"))
    assert Forecast(pd.concat({"a": FRAME}, axis=1)) == Forecast({"a": LISTS})


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (FRAME.replace(4.0, np.nan), "schedule.u_max: has NaN at row 2026-10-25 02:00"),
        (FRAME.tz_localize(None), "repeat or are unevenly spaced at 2026-10-25 02:00"),
        (FRAME.set_axis(pd.to_datetime([0, 1, 3], unit="h")), "unevenly spaced at .* 03:00"),
        (FRAME.rename(columns={"u_max": "umax"}), "did you mean 'u_max'"),
        (FRAME > 1, "expected a real number"),
        (pd.Series([1, 2]), "say which key"),
    ],
)
def test_faults(schedule, message):
    with pytest.raises(ModelError, match=message):
        plant(schedule)


def test_states_go_by_name():
    tanks = load_scenario("tanks_tight")
    frame = pd.DataFrame(list(tanks.initial_states), index=tanks.problem.names)
    for states in (frame[::-1], frame.T, frame.reset_index(drop=True)):
        assert np.array_equal(read_states(tanks.problem, states), tanks.initial_states)
    with pytest.raises(ModelError, match="states: no state for tank1"):
        read_states(tanks.problem, frame[1:])


@pytest.mark.slow
async def test_a_trajectory_has_the_columns_of_its_csv(tmp_path):
    tanks = load_scenario("tanks_tight")
    run = await simulate(tanks.replace(steps=2, settings=tanks.settings.replace(clock="virtual")))
    written = pd.read_csv(run.to_csv(tmp_path / "a.csv"), index_col="step")
    pd.testing.assert_frame_equal(run.to_dataframe().replace([np.inf, -np.inf], np.nan), written)


AUTUMN = pd.date_range("2026-10-25 01:00", periods=4, freq="h", tz="Europe/Oslo")
DAYS = pd.date_range("2026-10-24", periods=4, freq="D", tz="Europe/Oslo")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2026-01", periods=4, freq="M"),
        pd.to_timedelta(range(4), unit="h"),
        pd.Index([time.isoformat() for time in AUTUMN]),
        pd.Index([datetime.fromisoformat(time.isoformat()) for time in AUTUMN], dtype=object),
        pd.Index([time.isoformat() for time in DAYS]),
        pd.Index([time.date() for time in DAYS]),
        AUTUMN.astype("timestamp[us, tz=Europe/Oslo][pyarrow]"),
        DAYS.astype("timestamp[s, tz=Europe/Oslo][pyarrow]"),
        DAYS.tz_localize(None).astype("timestamp[ns][pyarrow]"),
        pd.Index([time.date() for time in DAYS], dtype="date32[pyarrow]"),
        pd.Index([time.date() for time in DAYS], dtype="date64[pyarrow]"),
        pd.to_timedelta(range(4), unit="h").astype("duration[s][pyarrow]"),
        pd.Index([time.isoformat() for time in AUTUMN], dtype=pd.ArrowDtype(pyarrow.string())),
    ],
)
def test_every_kind_of_time_index_is_sorted_and_must_be_even(index):
    limits = pd.Series([1.0, 2.0, 3.0, 4.0], index)
    assert Shared(schedule={"max": limits.iloc[::-1]}).schedule.max.ravel().tolist() == [1, 2, 3, 4]
    with pytest.raises(ModelError, match="unevenly spaced"):
        Shared(schedule={"max": limits.iloc[[0, 1, 3]]})


@pytest.fixture
def prices(tmp_path):
    """By the hour, as pyarrow's types."""
    pd.DataFrame({"time": AUTUMN, "price": [4.0, 3.0, 1.0, 2.0]}).to_parquet(tmp_path / "p")
    return pd.read_parquet(tmp_path / "p", dtype_backend="pyarrow").set_index("time").price


def test_a_device_reads_the_times_of_pyarrow(prices):
    car = charger(max_kw=1, kwh=1, departure=4, step_hours=2, price=prices[::-1])
    assert car.schedule.u_price.ravel().tolist() == [7, 3]
    with pytest.raises(ModelError, match="^price: has NaN at row 2026-10-25 02:00"):
        charger(max_kw=1, kwh=1, departure=4, price=prices.where(prices != 3))


def test_a_site_reads_the_times_of_pyarrow(prices):
    site = ChargingSite([Station("a", 10)], step_minutes=60)
    site.plug_in("a", kwh=5, departure=AUTUMN[3] + pd.Timedelta(hours=1))
    drawn = [site.step_sync(start, prices, limit_kw=3 * prices)["a"] for start in AUTUMN]
    assert drawn == pytest.approx([0, 0, 3, 2], abs=1e-3)


@pytest.mark.parametrize("dtype", ["Float64", "double[pyarrow]", "int64[pyarrow]"])
def test_a_missing_measurement_is_nan_whatever_its_type(dtype):
    frame = pd.DataFrame([[1, None], [2, 3]], index=["b", "a"], dtype=dtype)
    read = np.array(in_order(["a", "b"], frame, "measurements"), dtype=float)
    np.testing.assert_array_equal(read, [[2, 3], [1, np.nan]])

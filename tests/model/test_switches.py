"""The keys for inputs that cannot take every value: what is read, and what is refused."""

import numpy as np
import pandas as pd
import pytest

from asyncmpc import (
    Controller,
    Forecast,
    ModelError,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    load_scenario,
    simulate,
)
from asyncmpc.algorithms import psdg

PLANT = {"A": 0.9, "B": 1, "Q": 1, "R": 1, "D": 1, "x0": 0}
TWO_INPUTS = PLANT | {"B": [1, 1], "D": [1, 1]}


def problem_of(terminal="none", **keys):
    subsystems = [Subsystem(**PLANT | keys)]
    return Problem(subsystems=subsystems, horizon=3, shared=Shared(max=5), terminal=terminal)


@pytest.mark.parametrize(
    "levels",
    [[0, 2], (2, 0, 2.0), range(0, 3, 2), np.array([[0, 2]]), pd.Series([0, 2]), [["0", "2"]]],
)
def test_levels_are_read_from_any_kind_of_list(levels):
    assert Subsystem(**PLANT, u_levels=levels).u_levels == ((0, 2),)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"u_levels": []}, "^u_levels: expected a list"),
        ({"u_levels": 2}, "^u_levels: expected a list"),
        ({"u_levels": [0, np.nan]}, "^u_levels: contains NaN"),
        ({"u_levels": [0, [1, 2]]}, "^u_levels: mixes lists"),
        (TWO_INPUTS | {"u_levels": [0, 2]}, "^u_levels: .*each of the 2 inputs"),
        ({"u_levels": [0, 2], "u_min": 0.5, "u_max": 1}, "^u_levels: input 0 has no level"),
        ({"u_levels": [1, 2], "schedule": {"u_max": [2, 2, 0]}}, "^u_levels: .*in row 2"),
        ({"u_levels": range(300)}, "^u_levels: 300 ways to make a move"),
        ({"u_least": -1}, "^u_least: .*0 or more"),
        ({"u_least": [1, 1]}, r"^u_least: expected shape \(1,\)"),
        ({"u_least": 2, "u_min": 0.5, "u_max": 1}, "^u_least: input 0 can be neither"),
        ({"u_least": 1, "u_min": -3}, "^u_least: .*opposed_inputs"),
        ({"u_least": 1, "u_levels": [-2, 0, 2]}, "^u_least: .*levels below 0"),
        (TWO_INPUTS | {"u_levels": [[2], [3]], "opposed_inputs": (0, 1)}, "neither can be 0"),
        (
            TWO_INPUTS | {"u_min": 1, "opposed_inputs": (0, 1)},
            "^opposed_inputs: .*neither can be 0",
        ),
        ({"u_least": 4, "du_max": 3}, "^du_max: input 0 must change by 4"),
        ({"u_levels": [0, 1, 3], "schedule": {"du_min": [-1, -1.5]}}, "^du_min: .*change by 2"),
        ({"min_on": 2}, "^min_on: .*give u_least or u_levels"),
        ({"u_least": 1, "min_off": 1.5}, "^min_off: expected a whole number"),
        ({"u_least": 1, "min_off": 4}, r"^subsystems\[0\].min_off: .*horizon of 4 or more"),
        ({"u_least": 1, "w_max": 0.1}, "^w_max: .*make the bounds soft"),
        (TWO_INPUTS | {"opposed_inputs": [(0, 2)]}, "^opposed_inputs: .*from 0 to 1"),
        (TWO_INPUTS | {"opposed_inputs": (1, 1)}, "^opposed_inputs: .*with itself"),
        (TWO_INPUTS | {"opposed_inputs": 1}, "^opposed_inputs: expected two"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(ModelError, match=message):
        problem_of(**keys)


def test_no_input_need_have_levels():
    assert Subsystem(**TWO_INPUTS, u_levels=[None, []]).u_levels == ((), ())
    assert Subsystem(**TWO_INPUTS, u_levels=[None, None]).u_levels == ((), ())


def test_a_forecast_must_leave_some_level():
    controller = Controller(problem_of(u_levels=[1, 2]))
    with pytest.raises(ModelError, match="^forecast.every.u_max: input 0 has no level"):
        controller.step_sync([0], forecast=Forecast(every={"u_max": 0.5}))
    assert controller.next_time == 0


@pytest.mark.parametrize("keys", [{"u_least": 1}, {"u_levels": [0, 1], "min_on": 2}])
def test_only_interior_takes_them(keys, dual_method):
    problem = problem_of("cost", **keys)
    assert Controller(problem).settings.method == "interior"
    with pytest.raises(ModelError, match=f'{next(iter(keys))}; use method="interior"'):
        Controller(problem, settings=Settings(method=dual_method))


async def test_an_experiment_refuses_them():
    with pytest.raises(ModelError, match=r"^subsystems\[0\].u_least: an experiment"):
        await simulate(Scenario(problem=problem_of(u_least=1)), algorithm=psdg)


@pytest.mark.filterwarnings("error")
def test_they_are_saved_with_a_scenario(tmp_path):
    keys = {"u_levels": [None, [0, 1.5]], "u_least": [1, 0], "opposed_inputs": [(0, 1)]}
    scenario = Scenario(problem=problem_of(**TWO_INPUTS | keys, min_on=2, min_off=3))
    assert load_scenario(scenario.save(tmp_path / "a.toml")) == scenario
    assert Problem.model_validate_json(scenario.problem.model_dump_json()) == scenario.problem

"""Check what the application says of its plants: states or measurements, and inputs applied."""

import warnings
from typing import Any, Literal, NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, as_numbers, as_vector
from asyncmpc.model.base import checked
from asyncmpc.model.names import by_position, in_order
from asyncmpc.model.problem import Problem, read_state
from asyncmpc.model.subsystem import Subsystem, measurement_matrices

Argument = Literal["state", "states", "measurements"]


class Reading(NamedTuple):
    """What the application says of one plant."""

    values: Array | None  # None if it is not there.
    is_measurement: bool = False
    previous_input: Array | None = None


def read_one(
    subsystem: Subsystem,
    name: str,
    values: Any,
    previous: Any,
    argument: Argument,
    *,
    may_be_absent: bool = False,
) -> Reading:
    """`argument` names `values`. Without an estimator, the state itself is measured."""
    field, previous_field = (f"{each}[{name!r}]" for each in (argument, "previous_inputs"))
    if previous is not None:
        previous = checked(as_numbers, previous, previous_field)
        previous = as_vector(previous, subsystem.input_size, previous_field, spread=False)
    if values is None and may_be_absent:
        return Reading(None, False, previous)
    if subsystem.estimator is None or argument != "measurements":
        if subsystem.estimator is not None and subsystem.estimator.offset_free:
            reason = f"{name!r} was given a state, which bypasses its estimator"
            warnings.warn(f"{reason}; pass measurements= to remove offsets", stacklevel=4)
        return Reading(read_state(subsystem, values, field), False, previous)
    entries = np.array(values, dtype=object)
    missing = np.array([each is None or each != each for each in entries.flat], dtype=bool)
    known = checked(as_numbers, np.where(missing, 0, entries.ravel()).tolist(), field)
    known = as_vector(known, len(measurement_matrices(subsystem)[0]), field, spread=False)
    return Reading(np.where(missing, np.nan, known), True, previous)


def either(field: Argument, states: Any, measurements: Any) -> tuple[Any, Argument]:
    """The one of the two arguments that was given, and its name."""
    if states is not None and measurements is not None:
        raise ModelError(f"stand in for {field}; give only one of the two", "measurements")
    return (states, field) if measurements is None else (measurements, "measurements")


def read_all(
    problem: Problem,
    states: Any,
    measurements: Any,
    previous_inputs: Any,
    *,
    may_be_absent: bool = False,
) -> list[Reading]:
    subsystems, names = problem.subsystems, problem.names
    given, field = either("states", states, measurements)
    previous: dict[int, Any] = {}
    if isinstance(previous_inputs, dict):  # Those left out applied what they were told.
        previous = by_position(previous_inputs, names, "previous_inputs")
    elif previous_inputs is not None:
        previous = dict(enumerate(in_order(names, previous_inputs, "previous_inputs")))
    rows = enumerate(zip(subsystems, names, in_order(names, given, field), strict=True))
    return [
        read_one(subsystem, name, values, previous.get(index), field, may_be_absent=may_be_absent)
        for index, (subsystem, name, values) in rows
    ]

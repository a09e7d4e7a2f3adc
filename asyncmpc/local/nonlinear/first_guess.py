"""The inputs along which a plant is linearised where no last plan says better."""

import numpy as np

from asyncmpc.local.nonlinear.calling import Point, Undefined
from asyncmpc.local.nonlinear.dynamics import Plant
from asyncmpc.model.arrays import Array, rows_from

# Of an input's range: how far a guess is moved off a bound, where many a function has no value,
_OFF_THE_BOUND = 0.03
# and how far if the input is dead or steep there.
_IF_DEAD, _IF_STEEP = 0.5, 0.25
# An input is dead there if its slope is below this part of that in the middle of its range.
_DEAD = 0.25
# It is steep if its slope is above this multiple of that in the middle.
_STEEP = 3


def first_guess(plant: Plant, state: Array) -> Array:
    """`u_ref`, unless it is on a bound. Then it is just inside, if the slope there is typical.

    Where an input is dead, as a fan is at rest, no plan would ever use it. Where it is steep and
    then levels off, a plan would need many passes to climb away. Both are guessed further in.
    """
    lower, upper = plant.ahead.u_min, plant.ahead.u_max
    inputs = plant.ahead.u_ref.clip(lower, upper)
    widths = plant.input_widths(inputs)
    inwards = widths * (inputs <= lower) - widths * (inputs >= upper)
    x = state[: plant.subsystem.state_size]
    # Each stage's input meets the disturbance of the stage at which it acts.
    disturbances = rows_from(plant.ahead.d, plant.subsystem.dead_time, len(inputs))
    parts = [
        _part_to_go(plant, Point(x, u, d), way)
        for u, d, way in zip(inputs, disturbances, inwards, strict=True)
    ]
    return np.asarray(inputs + np.array(parts) * inwards)


def _part_to_go(plant: Plant, point: Point, inwards: Array) -> Array:
    """For each input of one stage: how much of the way `inwards` its guess lies from the point."""
    usual = np.full(len(inwards), _OFF_THE_BOUND)
    if not inwards.any():
        return usual
    try:
        when_near = _slopes(plant, point._replace(u=point.u + _OFF_THE_BOUND * inwards))
        in_the_middle = _slopes(plant, point._replace(u=point.u + inwards / 2))
    except Undefined:
        return usual
    # An effect that has turned round by the middle is a formula used beyond where it holds.
    keeps_direction = (when_near * in_the_middle).sum(axis=0) >= 0
    size_near, size_in_the_middle = np.linalg.norm([when_near, in_the_middle], axis=1)
    is_dead = keeps_direction & (size_near < _DEAD * size_in_the_middle)
    is_steep = keeps_direction & (size_near > _STEEP * size_in_the_middle)
    return np.select([is_dead, is_steep], [_IF_DEAD, _IF_STEEP], default=usual)


def _slopes(plant: Plant, point: Point) -> Array:
    """By state and input, with each state in units of its size."""
    by_inputs = plant.caller.slopes(point)[:, len(point.x) :]
    return np.asarray(by_inputs / plant.state_sizes[:, None])

"""The inputs along which a plant is linearised when there is no last plan."""

import numpy as np

from asyncmpc.local.nonlinear.calling import Point, Undefined
from asyncmpc.local.nonlinear.dynamics import Plant
from asyncmpc.model.arrays import Array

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
    near: Array = inputs + _OFF_THE_BOUND * inwards
    middle: Array = inputs + inwards / 2
    if not inwards.any():
        return near

    stage = int(np.count_nonzero(inwards, axis=1).argmax())  # A schedule may pin the first ones.
    try:
        when_near, in_the_middle = (_slopes(plant, state, stage, each) for each in (near, middle))
    except Undefined:
        return near
    # An effect that has turned round by the middle is a formula used beyond where it holds.
    keeps_direction = (when_near * in_the_middle).sum(axis=0) >= 0
    size_near, size_in_the_middle = np.linalg.norm([when_near, in_the_middle], axis=1)
    is_dead = keeps_direction & (size_near < _DEAD * size_in_the_middle)
    is_steep = keeps_direction & (size_near > _STEEP * size_in_the_middle)
    part = np.select([is_dead, is_steep], [_IF_DEAD, _IF_STEEP], default=_OFF_THE_BOUND)
    return np.asarray(inputs + part * inwards)


def _slopes(plant: Plant, state: Array, stage: int, inputs: Array) -> Array:
    """By state and input, with each state in units of its size."""
    x = state[: plant.subsystem.state_size]
    slopes = plant.caller.slopes(Point(x, inputs[stage], plant.ahead.d[stage]))
    return np.asarray(slopes[:, len(x) :] / plant.state_sizes[:, None])

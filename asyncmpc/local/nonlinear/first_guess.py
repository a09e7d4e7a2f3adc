"""The inputs along which a plant is linearised when there is no last plan."""

import numpy as np

from asyncmpc.local.nonlinear.calling import Point, Undefined
from asyncmpc.local.nonlinear.dynamics import Plant
from asyncmpc.model.arrays import Array

# Of an input's range: how far a guess is moved off a bound, where many a function has no value.
_OFF_THE_BOUND = 0.03
# An input is dead there if its slope is below this part of that in the middle of its range.
_DEAD = 0.25


def first_guess(plant: Plant, state: Array) -> Array:
    """`u_ref`, unless it is on a bound.

    Then it is just inside. But where an input is dead, as a fan is at rest, no plan would ever use
    it. Its guess is then the middle of its range.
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
    x, d = state[: plant.subsystem.state_size], plant.ahead.d[stage]
    try:
        slopes = [plant.caller.slopes(Point(x, each[stage], d)) for each in (near, middle)]
    except Undefined:
        return near
    by_inputs = np.array(slopes)[..., len(x) :]
    when_near, in_the_middle = np.linalg.norm(by_inputs / plant.state_sizes[:, None], axis=1)
    return np.where(when_near < _DEAD * in_the_middle, middle, near)

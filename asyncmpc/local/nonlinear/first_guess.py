"""The plan along which a plant is linearised in the first pass of a step."""

import numpy as np

from asyncmpc.local.nonlinear.calling import Point, Undefined
from asyncmpc.local.nonlinear.dynamics import Plant, TrueDynamics
from asyncmpc.local.nonlinear.true_runs import TrueRuns
from asyncmpc.local.statement.terms import Plan
from asyncmpc.model.arrays import Array, rows_from

# Of an input's size: this near to `u_ref` it counts as being at rest.
_AT_REST = 1e-4
# Of an input's range: how far a guess is moved off a bound, where many a function has no value,
_OFF_THE_BOUND = 0.03
# and how far if the input is dead or steep there.
_IF_DEAD, _IF_STEEP = 0.5, 0.25
# An input is dead there if its slope is below this part of that in the middle of its range.
_DEAD = 0.25
# It is steep if its slope is above this multiple of that in the middle.
_STEEP = 3


def resting_plan(truth: TrueDynamics, state: Array) -> Plan:
    """The inputs are `u_ref`, and the state is taken to stay where it is."""
    ahead = truth.plant.ahead
    states = np.tile(state, (len(ahead.u_ref) + 1, 1))
    return Plan(states, ahead.u_ref.clip(ahead.u_min, ahead.u_max), truth.copies)


def first_plan(truth: TrueDynamics, runs: TrueRuns, resting: Plan) -> Plan:
    """The last step's plan or a rival to it. With no last step, it is `resting`.

    Passes alone never leave a local optimum. Two rivals are ways out of one: the last plan a stage
    sooner, as for a tank that waits too long for its turn, and a fresh guess.

    The last plan competes twice. As it was predicted, it is the only fair entry for an unstable
    plant, whose runs all stray. As a run, it keeps a rival from winning by a lucky measured state.
    """
    plant = truth.plant
    bounds = plant.ahead.u_min, plant.ahead.u_max
    plan, guess = resting, _fresh_guess(plant, runs.state)
    if (last := truth.last_plan) is not None:
        plan = Plan(last.states, last.inputs.clip(*bounds), truth.copies)
        if truth.last_prices is not None:
            sooner = rows_from(last.inputs, 1, len(last.inputs)).clip(*bounds)
            plan = runs.cheapest(plan, [plan.inputs, sooner, guess], truth.last_prices)
    # An input at rest may be dead there, and would never be used again. So it takes the guess,
    # and the later passes bring it back if it was right to rest.
    is_at_rest = np.abs(plan.inputs - resting.inputs) < _AT_REST * plant.input_sizes
    return plan._replace(inputs=np.where(is_at_rest, guess, plan.inputs))


def _fresh_guess(plant: Plant, state: Array) -> Array:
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

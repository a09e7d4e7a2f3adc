"""The edges of its states that a plant keeps by itself, whatever its inputs do.

A tank that only drains cannot sink below empty, but its linear model can. To keep that model above
the floor takes a trickle of inflow, which the true tank does not need. A limit of 0 has no room for
the trickle, and an on/off pump would have to run at full power for it.

So such an edge is no constraint for a solver. Its plan may cross the edge, and is clipped to it
afterwards. An edge that inputs or disturbances can push the plant through stays a constraint.

The search for such a push is no proof. If it misses one, the true run crosses the edge where the
clipped plan does not, and that shows in the model's error.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple, Self

import numpy as np

from asyncmpc.local.nonlinear.calling import Point, Undefined
from asyncmpc.local.nonlinear.dynamics import Plant
from asyncmpc.local.statement.terms import Bound, Plan, Terms
from asyncmpc.model.arrays import Array, Mask
from asyncmpc.model.lifting import padded

# In multiples of its size: how far the search takes an entry that has no bound.
_FAR = 10
# Of a state's size: in discrete time a plant may jump over an edge, so it starts this far inside.
_RUN_UPS = (0.0, 1e-3, 1e-2, 1e-1, 1.0)
_DOWN, _UP = -1, 1


class NaturalRange(NamedTuple):
    """By entry of the lifted state. A side that the plant does not keep by itself is infinite."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, plant: Plant, terms: Terms, state: Array) -> Self:
        floor, ceiling = plant.edges
        start = plant.point(0, state, plant.ahead.u_ref[0].clip(*plant.input_range))
        lower, upper = np.full_like(floor, -inf), np.full_like(ceiling, inf)
        is_within = (floor <= start.x) & (start.x <= ceiling)
        for entry in np.flatnonzero(is_within & _stands_alone(terms)[: len(floor)]).tolist():
            if floor[entry] > -inf and not _may_cross(plant, start, entry, _DOWN):
                lower[entry] = floor[entry]
            if ceiling[entry] < inf and not _may_cross(plant, start, entry, _UP):
                upper[entry] = ceiling[entry]
        return cls(padded(plant.subsystem, lower, -inf), padded(plant.subsystem, upper, inf))

    def without_implied_bounds(self, terms: Terms) -> Terms:
        return replace(terms, bounds=tuple(map(self._freed, terms.bounds)))

    def clipped(self, plan: Plan) -> Plan:
        return plan._replace(states=plan.states.clip(self.lower, self.upper))

    def _freed(self, bound: Bound) -> Bound:
        if not (bound.quantity.plain and bound.quantity.C is not None):
            return bound
        lower = np.where(bound.lower <= self.lower, -inf, bound.lower)
        upper = np.where(bound.upper >= self.upper, inf, bound.upper)
        return replace(bound, lower=lower, upper=upper)


def _stands_alone(terms: Terms) -> Mask:
    """The states that no neighbour pushes, and whose clipping can break no other bound or limit."""
    others = [terms.use, *(bound.quantity for bound in terms.bounds if not bound.quantity.plain)]
    is_tied = np.zeros(terms.dynamics.drift.shape[1], dtype=bool)
    for quantity in others:
        if quantity.C is not None:
            is_tied |= quantity.C.any(axis=0)
    if terms.dynamics.F is not None:
        is_tied |= terms.dynamics.F.any(axis=1)
    return ~is_tied


@np.errstate(all="ignore")
def _may_cross(plant: Plant, start: Point, entry: int, way: int) -> bool:
    """Whether one state can be pushed through its edge. If `f` fails in the search, it may be.

    The state is put on the edge. Each other argument of `f` then goes in turn to whichever of its
    trial values pushes hardest.
    """
    floor, ceiling = plant.edges
    edge = floor[entry] if way == _DOWN else ceiling[entry]
    is_discrete = plant.caller.function.sample_time is None
    splits = len(start.x), len(start.entries)

    def push(arguments: Array) -> float:
        value = plant.caller.value(Point(*np.split(arguments, splits)))[entry]
        return float(way * (value - edge if is_discrete else value))

    trials = _trial_values(plant, start)
    run_ups = np.array(_RUN_UPS if is_discrete else _RUN_UPS[:1])
    trials[entry] = edge - way * run_ups * plant.state_sizes[entry]
    worst = np.concatenate(start)
    worst[entry] = edge
    try:
        # The state itself comes last, so that it jumps under the hardest push.
        for at in sorted(range(len(worst)), key=lambda at: at == entry):
            tried = np.tile(worst, (len(trials[at]), 1))
            tried[:, at] = trials[at]
            worst = max([worst, *tried], key=push)
        return push(worst) > 0
    except Undefined:
        return True


def _trial_values(plant: Plant, start: Point) -> list[Array]:
    """For each state, input and disturbance: the ends and the middle of its range."""
    (floor, ceiling), (u_min, u_max), d = plant.edges, plant.input_range, plant.ahead.d
    now = np.concatenate(start)
    far = _FAR * np.maximum(np.abs(now), np.append(plant.caller.sizes, np.zeros_like(start.d)))
    least = np.concatenate([floor, u_min, d.min(axis=0)])
    most = np.concatenate([ceiling, u_max, d.max(axis=0)])
    least, most = np.where(least > -inf, least, now - far), np.where(most < inf, most, now + far)
    return list(np.column_stack([least, (least + most) / 2, most]))

"""One subsystem's QP in its inputs alone, built once and reused at every step.

The states follow from the inputs, so they need not be variables. Removing them is *condensing*.
Two more changes of variables make what remains easy to solve:

1. Each input is written as the LQR law plus a correction, `uₖ = K xₖ + cₖ`. Under that law the
   effect of a correction dies away, even in an unstable plant. That keeps the QP well conditioned.
2. The corrections are measured from their unconstrained optimum, and mixed so that the cost's
   Hessian is the identity. These variables are called z.

So every plan is `centre + effect z`, and costs ½‖z‖² more than the centre. The *centre* is the best
plan with no bounds and no price. It depends on the measured state, and is found anew at each step.
The *effect* depends only on the matrices and the weights, and is what this file keeps.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from asyncmpc.errors import ModelError
from asyncmpc.local.statement.terms import Bound, Dynamics, Plan, Price, Square, Terms
from asyncmpc.model.arrays import Array, Indices

# An effect below this fraction of the largest on the same quantity is round-off. No input has
# reached that value yet, and scaling its inequality to length 1 would turn noise into a constraint.
_NO_EFFECT = 1e-13
# In place of an index: the value belongs to a stage that has passed.
_PASSED = -1


class BoundedValues(NamedTuple):
    """How z moves the bounded values. They are listed by bound, then by stage, then by entry.

    A value has up to two inequalities, whose *ids* do not depend on which sides are finite. The id
    of the upper one is the value's index. The lower one's is the index plus the count of values.
    """

    effect: Array  # (values, entries of z)
    reach: Array  # The most that a z of length 1 moves the same quantity, at any stage.
    soft_weight: Array  # 0 where the bound is hard.
    quantity: Indices  # Equal for the values that differ in their stage alone.
    next_index: Indices  # The same value's index at the next step, or `_PASSED`.


class Condensed:
    """The effect of z on a plan, on its use of the shared rows, and on its bounded values.

    Of `terms` it keeps what no step changes: the matrices, the weights, and which bounds exist.
    """

    def __init__(self, terms: Terms, gain: Array) -> None:
        dynamics = terms.dynamics
        self.horizon, _, input_size = dynamics.B.shape
        self.size = self.horizon * input_size  # Of z.
        self._gain = gain
        self._closed_loop = replace(dynamics, A=dynamics.A + dynamics.B @ gain)
        self._squares = [term for term in terms.costs if isinstance(term, Square)]

        # One plan per entry of z, with that entry as the first axis.
        self._effect = self._with_unit_hessian(self._effect_of_corrections())
        # (cells, entries of z)
        self.use_map: Array = self._flat(terms.use.of(self._effect)).T.copy()
        self.values = _bounded_values(terms.bounds, self._effect)

    def _flat(self, effect: Array) -> Array:
        """An array whose first axis is the entry of z, as a matrix."""
        return effect.reshape(self.size, -1)

    def _effect_of_corrections(self) -> Plan:
        """For each correction, the plan from a state of 0 when it is 1 and the others are 0."""
        loop = self._closed_loop
        _, state_size, input_size = loop.B.shape
        corrections = np.eye(self.size).reshape(self.size, self.horizon, input_size)
        states = np.zeros((self.size, self.horizon + 1, state_size))
        for k, (A, B) in enumerate(zip(loop.A, loop.B, strict=True)):
            states[:, k + 1] = states[:, k] @ A.T + corrections[:, k] @ B.T
        return Plan(states, states[:, :-1] @ self._gain.T + corrections)

    def _with_unit_hessian(self, effect: Plan) -> Plan:
        """The effect of `z = Lᵀc`, where `L Lᵀ` is the Hessian in the corrections c."""
        weighted = np.hstack(
            [
                self._flat(term.quantity.of(effect) * np.sqrt(2 * term.weight))
                for term in self._squares
            ]
        )
        try:
            L = np.linalg.cholesky(weighted @ weighted.T)
        except np.linalg.LinAlgError:
            reason = "the weights are too far apart for the QP's conditioning; raise R against Q"
            raise ModelError(reason, "R") from None

        def in_z(part: Array) -> Array:
            solved = solve_triangular(L, self._flat(part), lower=True)
            return np.ascontiguousarray(solved.reshape(part.shape))

        return Plan(in_z(effect.states), in_z(effect.inputs))

    def unconstrained(self, state: Array, terms: Terms) -> Plan:
        """The centre: the best plan with no bounds and no price on the shared rows."""
        # Start from the LQR law alone. The Hessian is the identity, so from any plan the optimum
        # lies at minus the gradient.
        loop = Dynamics(self._closed_loop.A, self._closed_loop.B, terms.dynamics.drift)
        no_corrections = np.zeros(self._effect.inputs.shape[1:])
        states = loop.run(state, no_corrections).states
        plan = Plan(states, states[:-1] @ self._gain.T)
        plan = self.corrected(plan, -self._gradient(plan, terms))
        # That law steers to 0. With references it starts far off, which leaves round-off to remove.
        if any(term.ref.any() for term in terms.costs if isinstance(term, Square)):
            plan = self.corrected(plan, -self._gradient(plan, terms))
        return plan

    def _gradient(self, plan: Plan, terms: Terms) -> Array:
        """The gradient of the costs with respect to z, at a plan."""
        by_state = np.zeros_like(plan.states)
        by_input = np.zeros_like(plan.inputs)
        for term in terms.costs:
            assert isinstance(term, Square | Price)
            quantity = term.quantity
            if isinstance(term, Price):
                slope = term.price
            else:
                slope = 2 * term.weight * (quantity.of(plan) - term.ref)
            if quantity.C is not None:
                by_state[quantity.stages] += slope if quantity.plain else slope @ quantity.C
            if quantity.D is not None:
                by_input[quantity.stages] += slope if quantity.plain else slope @ quantity.D
        through_states = self._flat(self._effect.states) @ by_state.ravel()
        through_inputs = self._flat(self._effect.inputs) @ by_input.ravel()
        return through_states + through_inputs

    def corrected(self, plan: Plan, z: Array) -> Plan:
        """`plan + effect z`."""
        state_change = z @ self._flat(self._effect.states)
        input_change = z @ self._flat(self._effect.inputs)
        return Plan(
            plan.states + state_change.reshape(plan.states.shape),
            plan.inputs + input_change.reshape(plan.inputs.shape),
        )

    def magnitude(self, plan: Plan) -> float:
        """Roughly the plan's distance from the plan of all zeros, in the units of z."""
        costs = ((term.weight * term.quantity.of(plan) ** 2).sum() for term in self._squares)
        return math.sqrt(sum(costs))

    def largest_of_each_quantity(self, indices: Indices, sizes: Array) -> Array:
        """Given a size for each of some bounded values, the largest for each one's quantity."""
        quantities = self.values.quantity[indices]
        largest = np.zeros(len(self.values.quantity))
        np.maximum.at(largest, quantities, sizes)
        return largest[quantities]

    def shifted_ids(self, ids: Indices, steps: int) -> Indices:
        """The ids of these inequalities so many steps later, without any that have passed."""
        count = len(self.values.next_index)
        for _ in range(min(steps, self.horizon)):
            side, index = np.divmod(ids, count)
            next_index = self.values.next_index[index]
            ids = (side * count + next_index)[next_index != _PASSED]
        return ids


def _bounded_values(bounds: tuple[Bound, ...], effect: Plan) -> BoundedValues:
    parts = []
    first = 0
    for bound in bounds:
        parts.append(_values_of(bound, effect, first))
        first += bound.lower.size
    return BoundedValues(
        effect=np.vstack([part.effect for part in parts]),
        reach=np.concatenate([part.reach for part in parts]),
        soft_weight=np.concatenate([part.soft_weight for part in parts]),
        quantity=np.concatenate([part.quantity for part in parts]),
        next_index=np.concatenate([part.next_index for part in parts]),
    )


def _values_of(bound: Bound, effect: Plan, first: int) -> BoundedValues:
    """The values of one bound, whose indices begin at `first`."""
    stages, entries = bound.lower.shape
    on_values = np.moveaxis(bound.quantity.of(effect), 0, 2).copy()  # (stages, entries, z)
    lengths = np.linalg.norm(on_values, axis=2)
    reach = lengths.max(axis=0)
    on_values[lengths <= _NO_EFFECT * reach] = 0

    own = np.arange(stages * entries)
    if bound.rank == "terminal":  # It stays at the end of the horizon.
        next_index = first + own
    else:  # Each value comes one stage nearer.
        next_index = np.where(own < entries, _PASSED, first + own - entries)
    return BoundedValues(
        effect=on_values.reshape(-1, len(effect.inputs)),
        reach=np.tile(reach, stages),
        soft_weight=np.broadcast_to(bound.soft_weight, (stages, entries)).ravel(),
        quantity=first + own % entries,
        next_index=next_index,
    )

"""One subsystem's QP in its inputs alone, built once and reused at every step.

Inputs are written as the LQR law plus a correction, which keeps unstable plants well conditioned.
The corrections z are scaled so that the Hessian is the identity: with z = 0 at the unconstrained
optimum the cost is a constant plus ½‖z‖², and every QP is a projection onto a polytope.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from asyncmpc.errors import ModelError
from asyncmpc.local.statement.terms import Dynamics, Plan, Price, Square, Terms
from asyncmpc.model.arrays import Array, Indices


class Condensed:
    """Of `terms` it keeps what no step changes: the matrices, the weights, and which bounds exist.

    A row is one entry of one bound at one stage.
    """

    def __init__(self, terms: Terms, gain: Array) -> None:
        dynamics = terms.dynamics
        self.horizon, n, m = dynamics.B.shape
        self.size = self.horizon * m
        self._gain = gain
        self._closed_loop = replace(dynamics, A=dynamics.A + dynamics.B @ gain)
        self._squares = [term for term in terms.costs if isinstance(term, Square)]

        # One plan per entry of z, with that entry as the first axis.
        corrections = np.eye(self.size).reshape(self.size, self.horizon, m)
        states = np.zeros((self.size, self.horizon + 1, n))
        for k, (A, B) in enumerate(zip(self._closed_loop.A, dynamics.B, strict=True)):
            states[:, k + 1] = states[:, k] @ A.T + corrections[:, k] @ B.T
        self._effect = self._whitened(Plan(states, states[:, :-1] @ gain.T + corrections))
        self.use_map: Array = terms.use.of(self._effect).reshape(self.size, -1).T.copy()
        self._build_rows(terms)

    def _whitened(self, effect: Plan) -> Plan:
        roots = [term.quantity.of(effect) * np.sqrt(2 * term.weight) for term in self._squares]
        root = np.hstack([each.reshape(self.size, -1) for each in roots])
        try:
            factor = np.linalg.cholesky(root @ root.T)
        except np.linalg.LinAlgError:
            reason = "the weights are too far apart for the QP's conditioning; raise R against Q"
            raise ModelError(reason, "R") from None
        states, inputs = (
            solve_triangular(factor, each.reshape(self.size, -1), lower=True).reshape(each.shape)
            for each in effect
        )
        return Plan(np.ascontiguousarray(states), np.ascontiguousarray(inputs))

    def _build_rows(self, terms: Terms) -> None:
        maps, reaches, weights, earlier, quantities, first = [], [], [], [], [], 0
        for bound in terms.bounds:
            stages, entries = bound.lower.shape
            effect = np.moveaxis(bound.quantity.of(self._effect), 0, 2).copy()
            lengths = np.linalg.norm(effect, axis=2)
            reach = lengths.max(axis=0)
            effect[lengths <= 1e-13 * reach] = 0  # No input has reached this state yet.
            maps.append(effect.reshape(-1, self.size))
            reaches.append(np.tile(reach, stages))
            weights.append(np.broadcast_to(bound.soft_weight, (stages, entries)).ravel())
            own = np.arange(stages * entries)
            moved = np.where(own < entries, -1, first + own - entries)
            earlier.append(first + own if bound.rank == "terminal" else moved)
            quantities.append(first + own % entries)
            first += len(own)
        self.row_map: Array = np.vstack(maps)
        self.row_reach: Array = np.concatenate(reaches)
        self.row_soft_weight: Array = np.concatenate(weights)
        self._row_earlier: Indices = np.concatenate(earlier)
        self._row_quantity: Indices = np.concatenate(quantities)

    def largest_of_each_quantity(self, rows: Indices, sizes: Array) -> Array:
        """For each of `rows`, the largest size among those that bound the same thing."""
        largest, quantities = np.zeros(len(self._row_quantity)), self._row_quantity[rows]
        np.maximum.at(largest, quantities, sizes)
        return largest[quantities]

    def shifted_ids(self, ids: Indices, stages: int) -> Indices:
        """The same constraints as they are numbered `stages` steps later."""
        count = len(self._row_earlier)
        for _ in range(min(stages, self.horizon)):
            side, earlier = ids // count, self._row_earlier[ids % count]
            ids = (side * count + earlier)[earlier >= 0]
        return ids

    def unconstrained(self, state: Array, terms: Terms) -> Plan:
        """The best plan with no bounds and no price on the resources: the point z = 0."""
        loop = Dynamics(self._closed_loop.A, self._closed_loop.B, terms.dynamics.drift)
        states = loop.run(state, np.zeros(self._effect.inputs.shape[1:])).states
        plan = Plan(states, states[:-1] @ self._gain.T)
        # The second pass removes the round-off of a first guess that lay far from the references.
        for _ in range(1 + any(term.ref.any() for term in terms.costs if isinstance(term, Square))):
            plan = self.corrected(plan, -self._gradient(plan, terms))
        return plan

    def _gradient(self, plan: Plan, terms: Terms) -> Array:
        by_state, by_input = np.zeros_like(plan.states), np.zeros_like(plan.inputs)
        for term in terms.costs:
            assert isinstance(term, Square | Price)
            quantity = term.quantity
            slope = (
                term.price
                if isinstance(term, Price)
                else 2 * term.weight * (quantity.of(plan) - term.ref)
            )
            for total, matrix in ((by_state, quantity.C), (by_input, quantity.D)):
                if matrix is not None:
                    total[quantity.stages] += slope if quantity.plain else slope @ matrix
        states, inputs = (each.reshape(self.size, -1) for each in self._effect)
        return states @ by_state.ravel() + inputs @ by_input.ravel()

    def corrected(self, plan: Plan, z: Array) -> Plan:
        states, inputs = (
            part + (z @ effect.reshape(self.size, -1)).reshape(part.shape)
            for part, effect in zip(plan, self._effect, strict=True)
        )
        return Plan(states, inputs)

    def magnitude(self, plan: Plan) -> float:
        """The plan's distance from the origin in the units of z: the scale of its round-off."""
        return math.sqrt(sum((t.weight * t.quantity.of(plan) ** 2).sum() for t in self._squares))

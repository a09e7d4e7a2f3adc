"""One subsystem's QP matrices, built once and reused at every step.

Inputs are written as the LQR law plus a correction, which keeps unstable plants well conditioned.
The corrections z are scaled so that the Hessian is the identity: with z = 0 at the unconstrained
optimum the cost is a constant plus ½‖z‖², and every QP is a projection onto a polytope.
"""

import math
from typing import NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.riccati import spectral_radius
from asyncmpc.local.terminal import ingredients
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.fleet import Fleet, resting_use
from asyncmpc.model.outlook import Outlook
from asyncmpc.model.subsystem import Subsystem, usage_matrices

# An open-loop plan multiplies round-off by ρ(A)^horizon. Up to here that stays below 1e-7.
_MOST_GROWTH = 1e9


class Plan(NamedTuple):
    states: Array  # (horizon + 1, states), from the measured state on
    inputs: Array  # (horizon, inputs)


class _Block(NamedTuple):
    """Constraint rows `facets · v` on the input or the state, at each of some stages."""

    kind: str
    facets: Array
    stages: range


class Condensed:
    def __init__(self, subsystem: Subsystem, fleet: Fleet) -> None:
        self.subsystem = subsystem
        self.horizon = horizon = fleet.horizon
        _require_conditioning(subsystem, horizon)
        self.terminal = ingredients(subsystem, fleet)
        C, D = usage_matrices(subsystem, fleet.shared.rows)
        self.C, self.D = C / fleet.scales[:, None], D / fleet.scales[:, None]

        # Each agent's slack counts from its own use at rest, so it is positive in its terminal set.
        offset = resting_use(subsystem, fleet.shared.rows) - fleet.setpoint_use / fleet.size
        self.share_offset = np.tile(offset / fleet.scales * (fleet.terminal == "set"), horizon)

        self._closed_loop = subsystem.A + subsystem.B @ self.terminal.K
        self._state_weights = np.array([subsystem.Q] * horizon + [self.terminal.P])
        self._state_map, self._input_map = self._whitened_maps()
        self.size = self._input_map.shape[2]
        usage = self.C @ self._state_map[:-1] + self.D @ self._input_map
        self.usage_map: Array = usage.reshape(-1, self.size)
        self._build_rows()

    def _whitened_maps(self) -> tuple[Array, Array]:
        """The effect of z on the states and on the inputs, stage by stage."""
        n, m, horizon = self.subsystem.state_size, self.subsystem.input_size, self.horizon
        corrections = np.eye(horizon * m).reshape(horizon, m, -1)
        states = np.zeros((horizon + 1, n, horizon * m))
        for k in range(horizon):
            states[k + 1] = self._closed_loop @ states[k] + self.subsystem.B @ corrections[k]
        inputs = self.terminal.K @ states[:-1] + corrections
        # Block diagonal in exact arithmetic; forming it anyway absorbs any error in P.
        hessian = 2 * sum(
            np.tensordot(effect, weight @ effect, axes=([0, 1], [0, 1]))
            for effect, weight in ((states, self._state_weights), (inputs, self.subsystem.R))
        )
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(hessian)).T
        except np.linalg.LinAlgError:
            reason = "the weights are too far apart for the QP's conditioning; raise R against Q"
            raise ModelError(reason, "R") from None
        return states @ whitening, inputs @ whitening

    def _build_rows(self) -> None:
        subsystem, horizon = self.subsystem, self.horizon
        moves, outcomes = range(horizon), range(1, horizon + 1)
        self._blocks = [
            _Block("u", np.eye(subsystem.input_size), moves),
            _Block("x", np.eye(subsystem.state_size), outcomes),
        ]
        fixed_bounds = [np.zeros(0)]
        for kind, polytope, stages in (
            ("u_polytope", subsystem.u_polytope, moves),
            ("x_polytope", subsystem.x_polytope, outcomes),
            ("terminal set", self.terminal, outcomes[-1:]),
        ):
            if polytope is not None and len(polytope.h):
                self._blocks.append(_Block(kind, polytope.G, stages))
                fixed_bounds.append(np.tile(polytope.h, len(stages)))
        self._fixed_upper = np.concatenate(fixed_bounds)
        self._fixed_lower = np.full_like(self._fixed_upper, -np.inf)

        maps, reaches, stages_of, earlier, quantities, first = [], [], [], [], [], 0
        for kind, facets, stages in self._blocks:
            effect = facets @ (self._input_map if kind[0] == "u" else self._state_map[1:])
            lengths = np.linalg.norm(effect, axis=2)
            reach = lengths.max(axis=0)
            effect[lengths <= 1e-13 * reach] = 0  # No input has reached this state yet.
            maps.append(effect[-len(stages) :].reshape(-1, self.size))
            reaches.append(np.tile(reach, len(stages)))
            stages_of.append(np.repeat(stages, len(facets)))
            own = np.arange(len(maps[-1]))
            moved = np.where(own < len(facets), -1, first + own - len(facets))
            earlier.append(first + own if kind == "terminal set" else moved)
            quantities.append(first + own % len(facets))
            first += len(own)
        self.row_map: Array = np.vstack(maps)
        self.row_reach: Array = np.concatenate(reaches)
        self.row_stage: Indices = np.concatenate(stages_of)
        self.row_earlier: Indices = np.concatenate(earlier)
        self._row_quantity: Indices = np.concatenate(quantities)
        inputs, states = len(maps[0]), len(maps[1])
        self.soft_rows = np.arange(inputs, inputs + states * bool(subsystem.soft_weight))

    def row_bounds(self, ahead: Outlook) -> tuple[Array, Array]:
        return (
            np.concatenate([ahead.u_min.ravel(), ahead.x_min[1:].ravel(), self._fixed_lower]),
            np.concatenate([ahead.u_max.ravel(), ahead.x_max[1:].ravel(), self._fixed_upper]),
        )

    def row_values(self, plan: Plan) -> Array:
        values = [plan.inputs.ravel(), plan.states[1:].ravel()]
        for kind, facets, stages in self._blocks[2:]:
            source = plan.inputs if kind[0] == "u" else plan.states
            values.append((source[stages.start :] @ facets.T).ravel())
        return np.concatenate(values)

    def largest_of_each_quantity(self, rows: Indices, sizes: Array) -> Array:
        """For each of `rows`, the largest size among those that bound the same thing."""
        largest, quantities = np.zeros(len(self._row_quantity)), self._row_quantity[rows]
        np.maximum.at(largest, quantities, sizes)
        return largest[quantities]

    def row_name(self, row: int, *, upper: bool) -> str:
        """The key that a row comes from, such as `x_max[1]`."""
        for kind, facets, stages in self._blocks:
            if row < len(facets) * len(stages):
                if kind == "terminal set":
                    break
                side = "" if "_" in kind else "_max" if upper else "_min"
                return f"{kind}{side}[{row % len(facets)}]"
            row -= len(facets) * len(stages)
        return "terminal set"

    def unconstrained(self, state: Array, ahead: Outlook) -> Plan:
        """The best plan with no bounds and no price on the resources: the point z = 0."""
        subsystem, K = self.subsystem, self.terminal.K
        feedforward = ahead.u_ref - ahead.x_ref[:-1] @ K.T
        drive = feedforward @ subsystem.B.T
        if subsystem.E is not None:
            drive += ahead.d @ subsystem.E.T
        states = np.empty((self.horizon + 1, len(state)))
        states[0] = state
        for k in range(self.horizon):
            states[k + 1] = state = self._closed_loop.dot(state) + drive[k]
        inputs = states[:-1] @ K.T + feedforward

        by_state = 2 * self._state_weights @ (states - ahead.x_ref)[..., None]
        by_input = 2 * (inputs - ahead.u_ref) @ subsystem.R + ahead.u_price
        gradient = by_state.ravel() @ self._state_map.reshape(-1, self.size)
        gradient += by_input.ravel() @ self._input_map.reshape(-1, self.size)
        return self.corrected(Plan(states, inputs), -gradient)

    def corrected(self, plan: Plan, z: Array) -> Plan:
        return Plan(plan.states + self._state_map @ z, plan.inputs + self._input_map @ z)

    def cost(self, plan: Plan, ahead: Outlook, *, penalties: bool = True) -> float:
        error, effort = (plan.states - ahead.x_ref)[:, None], plan.inputs - ahead.u_ref
        cost = np.vdot(error @ self._state_weights, error)
        cost += np.vdot(effort @ self.subsystem.R, effort) + np.vdot(ahead.u_price, plan.inputs)
        if penalties and self.subsystem.soft_weight:
            excess = (plan.states - np.clip(plan.states, ahead.x_min, ahead.x_max))[1:]
            cost += self.subsystem.soft_weight * np.vdot(excess, excess)
        return float(cost)

    def usage(self, plan: Plan) -> Array:
        """Use of the shared rows by stage, in units of their scales."""
        return plan.states[:-1] @ self.C.T + plan.inputs @ self.D.T

    def magnitude(self, plan: Plan) -> float:
        """The plan's distance from the origin in the units of z: the scale of its round-off."""
        squares = (plan.states**2 @ self.terminal.P.diagonal()).sum()
        return math.sqrt(abs(squares + (plan.inputs**2 @ self.subsystem.R.diagonal()).sum()))


def _require_conditioning(subsystem: Subsystem, horizon: int) -> None:
    radius = spectral_radius(subsystem.A)
    if radius > 1 and horizon > (longest := math.log(_MOST_GROWTH) / math.log(radius)):
        raise ModelError(
            f"with spectral radius {radius:.4g}, round-off would swamp a plan of {horizon} "
            f"stages (bad conditioning); use a horizon of at most {int(longest)}",
            "A",
        )

"""SQP by multiple shooting: where an agent linearises its plant for each of the fleet's QPs.

The states and inputs of all stages are unknowns, and each stage is linearised at its own point of
the last plan. So an unstable plant cannot run away from the plan. As in the real-time iteration
scheme, an MPC step starts from the last step's plan, shifted, and takes full steps.

The loop over iterations is `Solver._sqp` in `protocol/interior/solver.py`, since each of them is a
QP of the whole fleet. `AgentSqp` is what one agent does around each QP:

    begin        choose an initial guess, and linearise along it
    applied_to   hand the agent's part of the QP to the solver, which solves the whole fleet's
    relinearise  linearise along that solution, and say how far it was from having converged
    go_idle      if the last QP has no solution, linearise along the plan that does least

See Bock and Plitt, "A Multiple Shooting Algorithm for Direct Solution of Optimal Control Problems",
and Diehl, Bock and Schlöder, "A Real-Time Iteration Scheme for Nonlinear Optimization in Optimal
Feedback Control". Ours departs from those as follows.

- The real-time iteration solves one QP in each MPC step, and we solve up to `Settings.passes`. The
  user's word for an iteration is a *pass*.
- The plan that is applied is always a QP's solution, since that keeps the shared limits. There is
  no line search, which would need one step length for the whole fleet. The Levenberg-Marquardt
  term of `curvature` keeps the steps short instead.
- The point of linearisation, in contrast, is each agent's own affair. Where Jacobians mislead, it
  is taken from a *rollout*, which puts a plan's inputs through the plant's own function.
- A step tries more than one initial guess, and keeps it away from where an input has no effect.
- An infeasible QP gets a restoration phase before the fleet sees it.
- Each choice of a switched device has a linear model of its own, which is exact for its move.

`docs/explanation/sqp.md` measures what each of these earns.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.ipm.diagnosis import has_no_plan, nearest_to_its_laws
from asyncmpc.local.lqr import prestabilising_gains
from asyncmpc.local.ocp import OCP, Bound, Cost, Dynamics, Plan, Square
from asyncmpc.local.relaxation import idlest_plan, without
from asyncmpc.local.sqp.curvature import Damping, estimated_costates, input_gradients
from asyncmpc.local.sqp.invariance import InvariantBox
from asyncmpc.local.sqp.plant import Linear, Plant, Point, TrueDynamics, Undefined
from asyncmpc.local.switching import Choices
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.subsystem import acting_inputs, augmented_matrices, padded


class Progress(NamedTuple):
    """What an agent has found out about a QP's plan."""

    error: float  # How far it is from having converged.
    breaks_a_bound: bool  # Whether its rollout breaks a hard one, or fails.


class AgentSqp:
    """One agent's, for one run of SQP. Call `begin`, and then `relinearise` each QP's plan."""

    def __init__(self, ocp: OCP, state: Array) -> None:
        assert isinstance(ocp.dynamics, TrueDynamics)
        self._ocp = ocp
        self._truth = ocp.dynamics
        self._plant = self._truth.plant
        self._state = state
        self._damping = Damping(self._plant)
        # These two call the user's function, and so are left to `begin`, which runs in a thread.
        self.invariant_box: InvariantBox
        self._model: _LinearModel

    def begin(self) -> None:
        """Linearise for the first iteration. No QP has given costates yet, so it estimates them."""
        self.invariant_box = InvariantBox.of(self._plant, self._ocp, self._state)
        rollouts, costs = self._rollouts(self._truth), self._ocp.costs
        resting = _resting_plan(self._truth, self._state)
        plan = _initial_guess(self._truth, rollouts, resting)
        self._model = model = _LinearModel(self._plant, self._state, plan, retreat=resting)
        if (nudged := _off_a_saddle(model, costs, plan)) is not None:
            plan = nudged
            model.move_towards(plan)
        _restore_feasibility(model, rollouts, plan.inputs)

        # Costates only steer, so it does no harm if the model has ended up off the plan.
        costates = estimated_costates(costs, model.in_place_of(self._truth), plan)
        self._damping.begin(model.points, model.stages, costates, input_gradients(costs, plan))

    def applied_to(self, ocp: OCP) -> OCP:
        """`ocp` with the present linear model, the bounds that it needs, and its damping."""
        dynamics = self._model.in_place_of(ocp.dynamics)
        costs = (*self._ocp.costs, *self._damping.costs(self._model.points))
        bounds = self.invariant_box.without_implied_bounds(self._ocp).bounds
        if not self._plant.chords:
            return replace(ocp, dynamics=dynamics, costs=costs, bounds=bounds)
        parts = dynamics, costs, bounds, ocp.use, ocp.tube_error, ocp.coupling
        return _SwitchedOCP(*parts, model=self._model)

    def relinearise(self, plan: Plan, costates: Array | None, *, exceeds: bool) -> Progress:
        """Linearise along the last QP's plan.

        Its error is its largest defect, the gap between a stage's true end and the next planned
        state, as a part of the state's size. It is infinite if the plant is undefined on the plan.
        The step of a damped variable counts too, since damping may hold back a plan with no defect.

        `costates` are the QP's multipliers of the dynamics. They are None if a bound had to be
        relaxed, since they then say nothing of the cost, and the damping keeps its weights.
        `exceeds` says that the QP could not keep the shared limits.
        """
        plan = self.invariant_box.clipped(plan)
        model, before = self._model, self._model.points
        truth = self._truth.given(plan.copies)
        rollouts = self._rollouts(truth)
        idle = _idle_rollout(model, rollouts, plan) if exceeds else None
        rollout = rollouts.of(plan.inputs)
        aim = idle or plan
        model.move_towards(aim)

        n = self._plant.subsystem.state_size
        ends = model.stages.next_state + truth.pushes[:, :n]
        defects = np.abs(ends - plan.states[1:, :n]) / self._plant.state_sizes
        defect = float(defects.max()) if model.is_along(aim) else inf
        self.invariant_box = self.invariant_box.not_crossed_by(self._plant, model.stages.next_state)
        _restore_feasibility(model, self._rollouts(truth), aim.inputs)

        step = self._damping.largest_damped_step(before, model.points)
        if costates is not None:
            gradients = input_gradients(self._ocp.costs, aim)
            self._damping.follow(before, model.points, model.stages, costates, gradients)
        return Progress(max(defect, step), rollout is None or bool(rollouts.broken_by(rollout)))

    def go_idle(self, choices: Choices | None, *, exceeds: bool) -> bool:
        """Linearise along the rollout of the inputs nearest 0, if that keeps the agent's bounds.

        The model is exact on that plan, and so has it as a solution, with the least use. If the
        last QP `exceeds` the shared limits, the relaxable bounds have given way and do not count.
        Returns whether it did so.
        """
        rollouts = self._rollouts(self._truth)
        if exceeds:
            rollouts = rollouts._replace(ocp=without(rollouts.ocp, "relaxable"))
        linearised = rollouts.ocp.with_dynamics(self._model.in_place_of(self._truth))
        inputs = idlest_plan(linearised, self._state).inputs
        if choices is not None:
            inputs = choices.nearest(inputs, relaxes_dwell_times=exceeds)
        idle = rollouts.of(inputs)
        if idle is None or rollouts.broken_by(idle):
            return False
        self._model.move_towards(idle)
        return True

    def _rollouts(self, truth: TrueDynamics) -> "_Rollouts":
        ocp = self.invariant_box.without_implied_bounds(self._ocp)
        return _Rollouts(ocp.with_dynamics(truth), self._state)


# --- The linear model

# The parts of the way to a new point that are tried in turn, until the plant is defined there.
_BACKTRACKING = (1.0, 1 / 2, 1 / 4, 1 / 16, 0.0)


class _LinearModel:
    """Each field of its `points` and of its `stages` has a first axis for the stages.

    The plant is defined at every point. One that is sent to where it is not goes part of the way.
    """

    def __init__(self, plant: Plant, state: Array, aim: Plan, retreat: Plan) -> None:
        """Along `aim`. Where the plant is undefined there, it goes back towards `retreat`."""
        self.plant = plant
        self._state = state
        self._upper = acting_inputs(plant.subsystem, state, plant.ahead.u_max)
        self.points = self._points_of(retreat)
        self.move_towards(aim)

    def move_towards(self, plan: Plan) -> None:
        by_stage = (map(Point, *each) for each in (self._points_of(plan), self.points))
        points, stages = zip(*map(self._nearest_defined, count(), *by_stage), strict=True)
        self.points = Point(*map(np.array, zip(*points, strict=True)))
        self.stages = Linear(*map(np.array, zip(*stages, strict=True)))
        self.dynamics = self._dynamics_of(self.points, self.stages)

    def within(self, box: Bound, truth: Dynamics) -> Dynamics:
        """As `in_place_of`, with each input that is outside the box linearised at its edge."""
        lag, horizon = self.plant.subsystem.dead_time, len(box.lower)
        points, stages = deepcopy((self.points, self.stages))
        for stage, lower, upper in zip(range(lag, horizon), box.lower, box.upper, strict=False):
            point = Point(points.x[stage], points.u[stage].clip(lower, upper), points.d[stage])
            if np.array_equal(point.u, points.u[stage]):
                continue
            with suppress(Undefined):  # If the move is made, `with_model_error` reports that.
                linear = self.plant.linear(stage, point, self._upper[stage])
                points.u[stage] = point.u
                stages.next_state[stage], stages.A[stage], stages.B[stage] = linear
        if np.array_equal(points.u, self.points.u):
            return self.in_place_of(truth)
        return replace(self._dynamics_of(points, stages), F=truth.F, copies=truth.copies)

    def _dynamics_of(self, points: Point, stages: Linear) -> Dynamics:
        subsystem, (x, u, _), (next_state, A, B) = self.plant.subsystem, points, stages
        drift = next_state - (A @ x[..., None] + B @ u[..., None])[..., 0]
        A, B = augmented_matrices(subsystem, A, B)
        # An unstable plant needs the feedback, or round-off and estimated costates would explode.
        return Dynamics(A, B, padded(subsystem, drift), gain=prestabilising_gains(A, B))

    def is_along(self, plan: Plan) -> bool:
        return all(map(np.array_equal, self.points, self._points_of(plan)))

    def in_place_of(self, truth: Dynamics) -> Dynamics:
        """As a solver takes it. What the neighbours do is kept from `truth`."""
        return replace(self.dynamics, F=truth.F, copies=truth.copies)

    def _points_of(self, plan: Plan) -> Point:
        """The first state is the measured one, and so are the inputs still in their dead time."""
        subsystem = self.plant.subsystem
        states = np.vstack([self._state, plan.states[1:-1]])[:, : subsystem.state_size]
        acting = acting_inputs(subsystem, self._state, plan.inputs)
        return Point(states, acting, self.plant.ahead.d)

    def _nearest_defined(self, stage: int, aim: Point, last: Point) -> tuple[Point, Linear]:
        """The point nearest to `aim`, on the way from `last`, at which the plant is defined."""
        has_moved = not all(map(np.array_equal, aim, last))
        for part in _BACKTRACKING if has_moved else _BACKTRACKING[:1]:
            back = 1 - part
            point = Point(aim.x + back * (last.x - aim.x), aim.u + back * (last.u - aim.u), aim.d)
            try:
                return point, self.plant.linear(stage, point, self._upper[stage])
            except Undefined as error:
                refusal = error
                if error.took_long:
                    break
        when = "and no shorter move helped" if part == 0 else "where it was linearised"
        raise self.plant.error_for(refusal, when) from refusal.__cause__


@dataclass(frozen=True, eq=False, kw_only=True)
class _SwitchedOCP(OCP):
    """One linear model fits two levels at most. So this one follows the box of each choice."""

    model: _LinearModel

    def with_input_box(self, box: Bound) -> OCP:
        """The damping's centre moves into the box too, so that it does not hold back a switch."""
        costs = []
        for cost in self.costs:
            if isinstance(cost, Square) and cost.key == "damping" and cost.quantity.C is None:
                stages = cost.quantity.stages
                cost = replace(cost, ref=cost.ref.clip(box.lower[stages], box.upper[stages]))
            costs.append(cost)
        dynamics = self.model.within(box, self.dynamics)
        return replace(super().with_input_box(box), dynamics=dynamics, costs=tuple(costs))


# --- Rollouts
#
# A QP sees only the Jacobians along its plan. Linearised when empty, a tank seems to hold nothing,
# so no iteration would start to fill it. A rollout shows what the Jacobians hide. It has no
# defects, so a linear model along it is exact on it, and keeps all the bounds that it keeps.


class _Rollouts(NamedTuple):
    ocp: OCP  # With the true dynamics.
    state: Array  # The measured one, from which each rollout starts.

    def of(self, inputs: Array) -> Plan | None:
        """None if they lead to where the plant is undefined."""
        with suppress(ModelError):
            return self.ocp.dynamics.run(self.state, inputs)
        return None

    def broken_by(self, plan: Plan) -> set[tuple[int, int, bool]]:
        """The position of each bound that it breaks, the entry, and whether on the upper side.

        When and by how much are left out, since a poor model is often wrong about those.
        """
        broken = set()
        for position, bound in enumerate(self.ocp.bounds):
            misses = bound.breaches(plan)
            for stage, entry in np.argwhere(misses).tolist():
                broken.add((position, entry, bool(misses[stage, entry] > 0)))
        return broken

    @np.errstate(all="ignore")  # The rollout of an unstable plant may overflow, and then loses.
    def cheapest(self, plan: Plan, candidates: Iterable[Array], prices: Array) -> Plan:
        """Of the plan, and the rollouts of those candidate inputs that keep all bounds.

        Each pays the shared limits' multipliers, `prices`, for its use. Otherwise an agent that a
        limit holds back would always prefer a greedy rollout, which the fleet cannot grant.
        """

        def lagrangian(each: Plan) -> float:
            return self.ocp.cost(each) + float(np.sum(prices * self.ocp.use.of(each)))

        rollouts = filter(None, map(self.of, candidates))
        feasible = (each for each in rollouts if not self.broken_by(each))
        return min([plan, *feasible], key=lagrangian)


# --- The initial guess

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
# Of an input's range: how far a guess is nudged off a saddle.
_NUDGE = 1e-2
# A gradient counts as 0 below this part of what the states are worth.
_STATIONARY = 1e-6


def _resting_plan(truth: TrueDynamics, state: Array) -> Plan:
    """The inputs are `u_ref`, and the state is taken to stay where it is."""
    ahead = truth.plant.ahead
    states = np.tile(state, (len(ahead.u_ref) + 1, 1))
    return Plan(states, ahead.u_ref.clip(ahead.u_min, ahead.u_max), truth.copies)


def _initial_guess(truth: TrueDynamics, rollouts: _Rollouts, resting: Plan) -> Plan:
    """The last step's plan, shifted by one stage or by two. With no last step, it is `resting`.

    SQP never leaves a local optimum, such as one in which a tank waits too long for its turn at the
    pump. The second shift, which does everything a stage sooner, is a way out.

    The usual shift competes twice. As it was predicted, it is the only fair entry for an unstable
    plant, whose rollouts all stray. As a rollout, it keeps the other from winning by a lucky
    measured state.
    """
    plant, plan = truth.plant, resting
    bounds = plant.ahead.u_min, plant.ahead.u_max
    if (last := truth.last_plan) is not None:
        plan = Plan(last.states, last.inputs.clip(*bounds), truth.copies)
        if truth.last_prices is not None:
            sooner = rows_from(last.inputs, 1, len(last.inputs)).clip(*bounds)
            plan = rollouts.cheapest(plan, [plan.inputs, sooner], truth.last_prices)
    # An input at rest may be dead there, and would never be used again. So it starts cold, and the
    # iterations bring it back if it was right to rest.
    is_at_rest = np.abs(plan.inputs - resting.inputs) < _AT_REST * plant.input_sizes
    if not is_at_rest.any():
        return plan
    cold = _cold_inputs(plant, rollouts.state, resting.inputs)
    return plan._replace(inputs=np.where(is_at_rest, cold, plan.inputs))


def _cold_inputs(plant: Plant, state: Array, inputs: Array) -> Array:
    """These inputs, with any that is on a bound moved just inside, if its slope there is typical.

    Where an input is dead, as a fan is at rest, no plan would ever use it. Where it is steep and
    then levels off, a plan would need many iterations to climb away. Both are moved further in.
    """
    widths = plant.input_widths(inputs)
    inwards = widths * (inputs <= plant.ahead.u_min) - widths * (inputs >= plant.ahead.u_max)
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

    def slopes_at(part: float) -> Array:
        """By state and input, with each state in units of its size."""
        jacobian = plant.caller.jacobian(point._replace(u=point.u + part * inwards))
        return np.asarray(jacobian[:, len(point.x) :] / plant.state_sizes[:, None])

    usual = np.full(len(inwards), _OFF_THE_BOUND)
    if not inwards.any():
        return usual
    try:
        when_near, in_the_middle = slopes_at(_OFF_THE_BOUND), slopes_at(1 / 2)
    except Undefined:
        return usual
    # An effect that has turned round by the middle is a formula used beyond where it holds.
    keeps_direction = (when_near * in_the_middle).sum(axis=0) >= 0
    size_near, size_in_the_middle = np.linalg.norm([when_near, in_the_middle], axis=1)
    is_dead = keeps_direction & (size_near < _DEAD * size_in_the_middle)
    is_steep = keeps_direction & (size_near > _STEEP * size_in_the_middle)
    return np.select([is_dead, is_steep], [_IF_DEAD, _IF_STEEP], default=usual)


def _off_a_saddle(model: _LinearModel, costs: Sequence[Cost], plan: Plan) -> Plan | None:
    """With a nudge to each input on which the cost has no slope at any stage, if there is one.

    A cart that stands abreast of its goal gains nothing by driving, or by turning, but only by
    both. No QP sees that. Iterations lead away from a saddle once they are off it, and back to a
    minimum. The nudge is seeded, so that a step can be repeated.
    """
    plant, dynamics = model.plant, model.dynamics
    costates, widths = estimated_costates(costs, dynamics, plan), plant.input_widths(plan.inputs)
    gradients = input_gradients(costs, plan) + (costates[:, None] @ dynamics.B)[:, 0]
    worth = np.abs(costates[:, : len(plant.state_sizes)]).max(axis=0) @ plant.state_sizes
    is_stationary = (np.abs(gradients) * widths <= _STATIONARY * worth).all(axis=0)
    if not is_stationary.any():
        return None
    nudges = _NUDGE * widths * np.random.default_rng(0).uniform(-1, 1, widths.shape)
    inputs = (plan.inputs + is_stationary * nudges).clip(plant.ahead.u_min, plant.ahead.u_max)
    return plan._replace(inputs=inputs)


# --- When the QP is infeasible, though the true problem may not be
#
# Both remedies only look for a better point of linearisation. If they find none, it is the fleet's
# solve that reports the infeasibility.

# So many times, a model that cannot keep its hard constraints is linearised anew. One is usual.
_MOST_RESTORATIONS = 5
# Of a state's size: this near to an edge of its physical range, it counts as being there.
_AT_EDGE = 1e-3


def _restore_feasibility(model: _LinearModel, rollouts: _Rollouts, inputs: Array) -> None:
    """While the model cannot keep its hard constraints, linearise where an LP violates them least.

    `inputs` are those of the plan that it is along. Relaxable bounds need none of this, since an
    early iteration relaxes them, and so leads to a better model. A physical bound is never relaxed.
    So a pump that is linearised where it is weak would end the step, though it can fill its tank.
    """
    hard, state = without(rollouts.ocp, "relaxable"), rollouts.state
    for _ in range(_MOST_RESTORATIONS):
        ocp = hard.with_dynamics(model.in_place_of(hard.dynamics))
        # If these inputs are feasible, that saves the LP.
        if ocp.breach(ocp.dynamics.run(state, inputs)) is None or not has_no_plan(ocp, state):
            return
        if (nearest := nearest_to_its_laws(ocp, state)) is None:
            return
        inputs = nearest.inputs
        model.move_towards(rollouts.of(inputs) or nearest)


def _idle_rollout(model: _LinearModel, rollouts: _Rollouts, plan: Plan) -> Plan | None:
    """With the inputs nearest to 0, up to the plan's last stage at an edge of a state's range.

    Where `invariance` has had to leave the floor in the QP, an empty tank's model seems to need an
    inflow, which the shared limit may not allow. This rollout shows that it needs none. None if the
    plan is at no edge, or if the rollout fails or breaks a further bound.
    """
    floor, ceiling = model.plant.edges
    states = plan.states[1:, : len(floor)]
    rooms = np.minimum(states - floor, ceiling - states) / model.plant.state_sizes
    stages_at_edge = np.flatnonzero((rooms < _AT_EDGE).any(axis=1))
    if not len(stages_at_edge):
        return None
    linearised = rollouts.ocp.with_dynamics(model.in_place_of(rollouts.ocp.dynamics))
    idle = idlest_plan(linearised, rollouts.state).inputs
    end = stages_at_edge[-1] + 1
    rollout = rollouts.of(np.vstack([idle[:end], plan.inputs[end:]]))
    if rollout is None or not rollouts.broken_by(rollout).issubset(rollouts.broken_by(plan)):
        return None
    return rollout

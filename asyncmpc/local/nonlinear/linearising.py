"""The linear model of a nonlinear plant along a plan, anew for each pass of a step.

Each stage is linearised at its own state and input in the plan, and not at the state to which the
earlier inputs would truly lead. So an unstable plant cannot run away from the plan, and a stage
that goes wrong spoils no other. This is known as multiple shooting. One of the `true_runs`
takes the plan's place only where it shows that the model was too gloomy.

From one pass to the next, each stage's point goes to its new place. It goes only a part of the way
if the plant is undefined there. `damping` keeps the plans from swinging between passes.
"""

from dataclasses import replace
from math import inf

import numpy as np

from asyncmpc.local.block.diagnosis import has_no_plan, nearest_to_its_laws
from asyncmpc.local.design.riccati import steadying_gains
from asyncmpc.local.nonlinear.calling import Point, Undefined
from asyncmpc.local.nonlinear.damping import Damping, Stakes
from asyncmpc.local.nonlinear.dynamics import TrueDynamics
from asyncmpc.local.nonlinear.first_guess import first_guess
from asyncmpc.local.nonlinear.integration import Linear
from asyncmpc.local.nonlinear.true_runs import TrueRuns
from asyncmpc.local.nonlinear.worth import estimated_worth, marginal_costs
from asyncmpc.local.statement.relaxation import idlest_plan, without
from asyncmpc.local.statement.terms import Dynamics, Plan, Terms
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.lifting import acting_inputs, lifted_matrices, padded

# Of an input's size: this near to `u_ref` it counts as being there.
_AT_REST = 1e-4
# Of a state's size: this near to the edge of its range it counts as being there.
_AT_EDGE = 1e-3
# The parts of the way to a new point that are tried in turn, until the plant is defined there.
_SHORTER = (1.0, 1 / 2, 1 / 4, 1 / 16, 0.0)
# So many times, a model that cannot keep its laws is linearised anew. One is usual.
_MOST_RESTORATIONS = 5


class Lineariser:
    """One agent's, for the passes of one negotiation. Call `begin`, and then `follow` each plan."""

    def __init__(self, terms: Terms, state: Array) -> None:
        assert isinstance(terms.dynamics, TrueDynamics)
        self._terms = terms
        self._truth = terms.dynamics
        self._plant = self._truth.plant
        self._state = state
        self._runs = TrueRuns(terms, state)
        self._damping = Damping(self._plant)
        # Each field of these two has a first axis for the stages.
        self._points: Point
        self._model: Linear

    def begin(self, last_worth: Array | None) -> None:
        """For a step's first pass. `last_worth` is the `worth` that the last step found."""
        ahead = self._plant.ahead
        states = np.tile(self._state, (len(ahead.u_ref) + 1, 1))
        resting = Plan(states, self._within_bounds(ahead.u_ref), self._truth.copies)
        self._points = self._points_of(resting)  # If a guess fails, the way leads back here.
        plan = self._first_plan(resting)
        self._move_towards(plan)
        self._rescue(plan.inputs)

        # The worth only steers, so it does no harm if the points have ended a little off the plan.
        worths = [estimated_worth(self._terms.costs, self._steadied_dynamics(), plan)]
        # That estimate knows of new costs and setpoints. The last step knew which bounds held.
        if last_worth is not None:
            worths.append(last_worth)
        stakes = Stakes(worths, marginal_costs(self._terms.costs, plan))
        self._damping.begin(self._points, self._model, stakes)

    def follow(self, plan: Plan, worth: Array | None, *, exceeds: bool) -> float:
        """Along the plan of the last pass. Returns how far that plan was from having settled.

        That is its largest error, as a part of the state's size. If damping held the plan back,
        its change counts too. `worth` is that of each next state in that pass. It is None if a
        bound had to give way, since the multipliers then say nothing of the cost. The damping then
        stays as it is. `exceeds` says that the pass could not keep the shared limits.
        """
        n = self._plant.subsystem.state_size
        self._truth = self._truth.given(plan.copies)
        self._runs = TrueRuns(self._terms.with_dynamics(self._truth), self._state)
        before = self._points
        true_run = (self._idle_run(plan) if exceeds else None) or self._runs.if_better_than(plan)
        aim = true_run or plan
        self._move_towards(aim)
        is_at_aim = all(map(np.array_equal, self._points, self._points_of(aim)))
        truly = self._model.following + self._truth.pushes[:, :n]
        errors = np.abs(truly - plan.states[1:, :n]) / self._plant.state_sizes
        if true_run is None:
            self._rescue(plan.inputs)

        held_back = self._damping.largest_opposed_change(before, self._points)
        if worth is not None:
            stakes = Stakes([worth], marginal_costs(self._terms.costs, aim))
            self._damping.follow(before, self._points, self._model, stakes)
        return max(float(errors.max()), held_back) if is_at_aim else inf

    def applied_to(self, terms: Terms) -> Terms:
        """`terms` with the present linear model, and with its damping in place of any earlier."""
        dynamics = self._steadied_dynamics().given(terms.dynamics.copies)
        costs = (*self._terms.costs, *self._damping.costs(self._points))
        return replace(terms, dynamics=dynamics, costs=costs)

    def _first_plan(self, resting: Plan) -> Plan:
        """The last step's plan or a rival to it, or else `resting`, in which the state stays put.

        Passes alone never leave a local optimum. The two rivals are ways out of one: the last plan
        a stage sooner, as for a tank that waits too long for its turn, and a fresh guess.
        """
        plan, guess = resting, first_guess(self._plant, self._state)
        if (last := self._truth.last_plan) is not None:
            plan = Plan(last.states, self._within_bounds(last.inputs), self._truth.copies)
            if (prices := self._truth.last_prices) is not None:
                sooner = self._within_bounds(rows_from(last.inputs, 1, len(last.inputs)))
                # Its own inputs run too, so that no rival wins just by a luckier measured state.
                rivals = plan.inputs, sooner, guess
                plan = self._runs.cheapest(plan, rivals, prices)
        # An input at rest may seem dead there, and takes the guess in any case.
        is_at_rest = np.abs(plan.inputs - resting.inputs) < _AT_REST * self._plant.input_sizes
        return plan._replace(inputs=np.where(is_at_rest, guess, plan.inputs))

    def _within_bounds(self, inputs: Array) -> Array:
        return inputs.clip(self._plant.ahead.u_min, self._plant.ahead.u_max)

    def _steadied_dynamics(self) -> Dynamics:
        dynamics = self._dynamics()
        return replace(dynamics, gain=steadying_gains(dynamics.A, dynamics.B))

    def _dynamics(self) -> Dynamics:
        subsystem, (x, u, _), (following, A, B) = self._plant.subsystem, self._points, self._model
        drift = following - (A @ x[..., None] + B @ u[..., None])[..., 0]
        A, B = lifted_matrices(subsystem, A, B)
        return Dynamics(A, B, padded(subsystem, drift), F=self._truth.F, copies=self._truth.copies)

    def _points_of(self, plan: Plan) -> Point:
        """The first state is the measured one, and so are the inputs still in their dead time."""
        subsystem = self._plant.subsystem
        states = np.vstack([self._state, plan.states[1:-1]])[:, : subsystem.state_size]
        acting = acting_inputs(subsystem, self._state, plan.inputs)
        return Point(states, acting, self._plant.ahead.d)

    def _idle_run(self, plan: Plan) -> Plan | None:
        """What the plant does with inputs near 0, up to the plan's last stage at one of its edges.

        A tank's linear model drains on below empty, and so seems to need an inflow that the shared
        limit may not allow. This run shows that it needs none. None if it does need some.
        """
        floor, ceiling = self._plant.edges
        states = plan.states[1:, : len(floor)]
        rooms = np.minimum(states - floor, ceiling - states) / self._plant.state_sizes
        stages_at_edge = np.flatnonzero((rooms < _AT_EDGE).any(axis=1))
        if not len(stages_at_edge):
            return None
        idle = idlest_plan(self._terms.with_dynamics(self._dynamics()), self._state).inputs
        count = stages_at_edge[-1] + 1
        run = self._runs.of(np.vstack([idle[:count], plan.inputs[count:]]))
        return (
            run
            if run is not None and self._runs.broken_by(run) <= self._runs.broken_by(plan)
            else None
        )

    def _rescue(self, inputs: Array) -> None:
        """If the model has no plan at all, go over to the true run of `inputs`, should that help.

        A tank's linear model, for one, may drain on below empty. Along the true run a linear model
        is exact, and so keeps all the bounds that the plant keeps.
        """
        dynamics = self._dynamics()
        broken = self._runs.broken_by(dynamics.run(self._state, inputs))
        if not broken or not has_no_plan(self._terms.with_dynamics(dynamics), self._state):
            return
        true_run = self._runs.of(inputs)
        if true_run is not None and broken - self._runs.broken_by(true_run):
            self._move_towards(true_run)
        self._restore_laws()

    def _restore_laws(self) -> None:
        """While the model cannot keep its laws, linearise along the plan that comes nearest.

        A wish gives way in an early pass, and so leads to a better model. A law never does, so one
        poor model would end the step, though other inputs keep the true plant within its laws.
        """
        for _ in range(_MOST_RESTORATIONS):
            terms = without(self._terms, "wish").with_dynamics(self._steadied_dynamics())
            if not has_no_plan(terms, self._state):
                return
            if (nearest := nearest_to_its_laws(terms, self._state)) is None:
                return
            self._move_towards(self._runs.of(nearest.inputs) or nearest)

    def _move_towards(self, plan: Plan) -> None:
        by_stage = (map(Point, *each) for each in (self._points_of(plan), self._points))
        points, models = zip(*map(self._nearest_defined, *by_stage), strict=True)
        self._points = Point(*map(np.array, zip(*points, strict=True)))
        self._model = Linear(*map(np.array, zip(*models, strict=True)))

    def _nearest_defined(self, aim: Point, last: Point) -> tuple[Point, Linear]:
        """The point nearest to `aim`, on the way from `last`, at which the plant is defined."""
        has_moved = not all(map(np.array_equal, aim, last))
        for part in _SHORTER if has_moved else _SHORTER[:1]:
            back = 1 - part
            point = Point(aim.x + back * (last.x - aim.x), aim.u + back * (last.u - aim.u), aim.d)
            try:
                return point, self._plant.integrator.linear(point)
            except Undefined as error:
                refusal = error
                if error.took_long:
                    break
        when = "and nowhere nearer its last plan helped" if part == 0 else "where it was linearised"
        raise self._plant.error_for(refusal, when) from refusal.__cause__
